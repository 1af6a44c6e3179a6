"""A run at first sight: its phase, the time left, the verdict and the warnings."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchsamp.report.text import cv_labels, distrust, measured, place_text

GOOD, UNDECIDED, BAD = "#1b7837", "#5f6368", "#b2182b"


class Status(NamedTuple):
    verdict: str
    colour: str
    stage: str
    outlook: str = ""  #: the time left
    warnings: Sequence[str] = ()
    wells: Sequence[str] = ()
    wells_title: str = "Probability of the well"
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, summary: dict[str, Any], phase: str | None = None, time_left: float | None = None) -> "Status":
        """The summary is empty in warm-up, and ``time_left`` is in seconds."""
        finished, warnings = summary.get("finished"), list(summary.get("warnings", []))
        if finished:
            stage, outlook = f"finished after {summary['steps']:,} steps", ""
        else:
            stage = stage_text(phase or ("production" if summary else "warm-up"))
            outlook = time_left_text(time_left, rough=stage != "production" or bool(summary.get("precision")))
        if not summary.get("observables"):
            verdict, colour = "Too early to judge", UNDECIDED
        elif not distrust(summary):
            verdict, colour = "Converged" if finished else "Converged so far", GOOD
        elif _is_on_its_way(summary):
            verdict, colour, warnings = "On its way", UNDECIDED, _while_on_its_way(summary)
        else:
            verdict, colour = "Do not trust this run" if finished else "Not to be trusted yet", BAD
        return cls(verdict, colour, stage, outlook, warnings, *_wells(summary), summary.get("notes", ()))

    @property
    def progress(self) -> str:
        return ", ".join(filter(None, (self.stage, self.outlook)))

    def ended(self, verdict: str, advice: str) -> "Status":
        """Of a run that has ended before its time. It keeps the verdict that it had."""
        return self._replace(
            verdict=verdict,
            colour=UNDECIDED,
            stage=f"in {self.stage}" if not self.stage.startswith("finished") else self.stage,
            outlook="",
            warnings=[f"Its verdict until then: {self.verdict.lower()}.", advice, *self.warnings],
        )

    def lines(self, width: int) -> list[str]:
        """The warnings and the notes, in lines of at most ``width`` characters."""

        def wrapped(texts: Sequence[str], mark: str) -> list[str]:
            options: dict[str, Any] = {"initial_indent": mark, "subsequent_indent": "   ", "break_on_hyphens": False}
            return [line for text in texts for line in textwrap.wrap(text, width, **options)]

        return (wrapped(self.warnings, "• ") or ["No warnings."]) + wrapped(self.notes, "Note: ")


def stage_text(phase: str) -> str:
    return phase if phase in ("production", "warm-up") else f"warm-up: {phase}"


def time_left_text(seconds: float | None, rough: bool) -> str:
    if seconds is None or not math.isfinite(seconds):
        return "time left not known yet"
    units = ("days", 86_400), ("h", 3600), ("min", 60)
    unit, length = next((each for each in units if seconds >= 2 * each[1]), ("s", 1))
    return f"{'about ' * rough}{seconds / length:,.0f} {unit} left"


def describe_well(well: Mapping[str, Any], units: Sequence[str | None] = ()) -> str:
    return f"at {place_text(well['place'], units, 2)}: {measured(well, digits=1)}"


def _is_on_its_way(summary: Mapping[str, Any]) -> bool:
    """A run with a precision goes on by itself until all that more steps can cure is cured."""
    errors = [found for found in summary.get("diagnostics", ()) if found["severity"] == "error"]
    return bool(summary.get("precision") and not summary["finished"] and all(x.get("transient") for x in errors))


def _while_on_its_way(summary: Mapping[str, Any]) -> list[str]:
    target, worst = (summary["precision"][key] for key in ("target", "worst"))
    so_far = f" Its worst is {worst:.2g} so far." if worst else ""
    lasting = (x for x in summary["diagnostics"] if x["severity"] == "warning" and not x.get("transient"))
    going_on = f"It goes on until its errors are below {target:g}, and its checks have enough samples.{so_far}"
    return [going_on, *(f"{found['message']} {found['cure']}".strip() for found in lasting)]


def _wells(summary: Mapping[str, Any]) -> tuple[list[str], str]:
    """What a run is chiefly asked for, and the title of that."""
    if found := summary.get("solvation"):
        return [f"{measured(found)} kJ/mol"], "Solvation free energy"
    names, units = cv_labels(summary), (summary.get("units") or {}).get("cv", ())
    wells = [x for x in summary.get("wells") or [] if x.get("unwidened_stderr", x["stderr"]) is not None]
    if names == ["V"] or (len(summary.get("wells_by_cv") or ()) > 1 and summary.get("molecule")):
        wells = []
    whose = f"{names[0]}'s" if len(summary.get("wells_by_cv") or ()) > 1 else "the"
    return [describe_well(well, units) for well in wells], f"Probability of {whose} well"
