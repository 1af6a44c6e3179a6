"""The run, live in TensorBoard."""

import functools
import math
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsamp.formats.tables.cells import numbered
from torchsamp.learning.grid import resampled
from torchsamp.records.profile import MAX_GRID_CVS, PER_CV, Array, Profile
from torchsamp.records.settings import Settings
from torchsamp.report import cards
from torchsamp.report.charts import Chart
from torchsamp.report.events import Events
from torchsamp.report.film import FREE_ENERGY, Film
from torchsamp.report.panels import shown_factor
from torchsamp.report.status import BAD, Status
from torchsamp.report.text import shown_observables, used_tuning

if TYPE_CHECKING:
    from torchsamp.report.result import Result

VERDICT = "1_overview/0_verdict"
CHANGE = "1_overview/3_F_change"
RHAT = "1_overview/4_worst_rhat"
WAIT = "1_overview/5_longest_wait"
SPEED = "1_overview/6_steps_per_second"
COST = "3_mixing/steps_per_effective_sample"
TRANSITION_TIME = "3_mixing/transition_time"
ACCEPTANCE = "4_moves/acceptance"
#: The summary's own figures, over all of production so far, by which HParams compares runs.
RESULTS = {
    f"8_result/{number}_{path[-1] if path[-1] != 'mean' else path[-2]}": path
    for number, path in enumerate(
        [
            ("trusted",),
            ("observables", "upper_state", "mean"),
            ("steps_per_effective_sample",),
            ("transition_time", "mean"),
            ("acceptance",),
            ("replica_steps_per_second",),
            ("tuning", "step_size"),
            ("steps",),
        ],
        1,
    )
}
#: HParams sorts the settings by name and shows the first five, so these come first.
FIRST_SETTINGS = "system", "cv", "sampler", "replicas", "bias"
OTHER_SETTINGS = [
    *Settings.names(),
    *"smiles solvent forcefield barrier density particles width length wall dtype device".split(),
]
VERDICT_SECONDS = 5  # between pictures of one verdict; TensorBoard looks for events no more often
#: Between its milestones, production is drawn at this share of the run's age, and no more often than the verdict.
PICTURE_SHARE = 0.05
#: TensorBoard keeps ten pictures of a card, and drops others at random. So those of this group get so many in warm-up
#: and so many before the last, and what is drawn in between goes to the second group.
FILM, LATEST, FILM_LENGTHS = "2_profile/", "2_profile_latest/", (5, 9)


class Snapshot(NamedTuple):
    step: int
    phase: str
    result: "Result | None"  #: None for news between two estimates
    recent: dict[str, Any]  #: rates since the last snapshot
    tuning: dict[str, Any]
    cv: Array  #: of the replicas now, with a last axis over several CVs
    time_left: float | None = None  #: in seconds
    notes: Sequence[str] = ()  #: of a run that has no summary yet
    rests_on: Mapping[str, Mapping[str, float]] = {}  #: for each neural CV, the share of each of its inputs
    labels: Mapping[str, str] = {}  #: what people are shown for each CV
    units: Sequence[str | None] = (None,) * MAX_GRID_CVS  #: of the CVs


class Dashboard(Events):
    """Logs ever more rarely as a run goes on, which keeps a day's events under 100 MB.

    Args:
        summary, phase: those that the run begins with, or is resumed with.
    """

    def __init__(
        self,
        folder: Path,
        step: int,
        settings: dict[str, Any],
        history: Sequence[Any] = (),
        summary: dict[str, Any] | None = None,
        phase: str | None = None,
    ) -> None:
        super().__init__(folder, step + 1)
        self.started = self.next_log = self.next_verdict = self.next_pictures = time.monotonic()
        self.film, self.latest, self.words = Film(list(history), settings.get("precision")), summary or {}, ""
        self.previous: Profile | None = None
        self.tuned: set[str] = set()
        status = Status.of(self.latest, phase)
        # Before all else, since a page that is opened now stays on the first tab that has anything.
        self._verdict(step + 1, status._replace(stage="compiling the kernel", outlook=""), True)
        self.shown = step + 1, status
        # Every run has the same columns, all as text, since TensorBoard takes them from whichever run it reads first.
        compared = {
            f"{FIRST_SETTINGS.index(name) + 1}_{name}" if name in FIRST_SETTINGS else name: _as_setting(
                settings.get(name)
            )
            for name in (*FIRST_SETTINGS, *OTHER_SETTINGS)
        }
        experiment, session, _ = self.summary.hparams(compared, dict.fromkeys(RESULTS, 0))
        for part in (experiment, session):
            self.write(step + 1, summary=part)

    def due(self) -> bool:
        return time.monotonic() >= self.next_log

    def log(self, snapshot: Snapshot, draw: bool = False) -> None:
        """`draw` is for a step at which the estimates are due, such as the end of one of warm-up's windows."""
        started, step, result = time.monotonic(), snapshot.step, snapshot.result
        summary = self.latest = result.summary if result else self.latest
        recent = _recent(snapshot) | self._tuning(snapshot.tuning)
        for tag, value in (recent | (self._estimates(result) if result else {})).items():
            self.scalar(step, tag, value)
        self._histograms(snapshot)
        status = Status.of(summary, snapshot.phase, snapshot.time_left)
        self._verdict(step, status if summary else status._replace(notes=snapshot.notes), draw)
        if result:
            self.film.note(step, summary)
        if result and (draw or self.wants_pictures()):
            self._pictures(snapshot, result, draw, status.colour == BAD)
            self.next_pictures = started + max(VERDICT_SECONDS, PICTURE_SHARE * (started - self.started))
        self.next_log = time.monotonic() + max(1, (started - self.started) / 100)

    def wants_pictures(self) -> bool:
        return time.monotonic() >= self.next_pictures

    def _pictures(self, snapshot: Snapshot, result: "Result", is_scene: bool, in_doubt: bool) -> None:
        step, finished = snapshot.step, result.summary.get("finished")
        title = f"{'final' if finished else snapshot.phase}, step {step:,}" + ", in doubt" * in_doubt
        most = math.inf if finished else FILM_LENGTHS[snapshot.phase == "production"] * is_scene
        for tag, drawing in self.film.drawings(result, snapshot.rests_on, snapshot.labels).items():
            if isinstance(drawing, Chart) and not drawing.curves and self.pictures[tag]:
                continue  # it has said already that it waits for production
            if in_doubt and isinstance(drawing, Chart) and (tag == FREE_ENERGY or tag.startswith(FILM)):
                curves = [
                    each if each.opacity < 1 or each.label else each._replace(colour=BAD) for each in drawing.curves
                ]
                drawing = drawing._replace(curves=curves)
            tags = [tag] * (not tag.startswith(FILM) or self.pictures[tag] < most)
            tags += [tag.replace(FILM, LATEST)] * tag.startswith(tuple(FILM + name for name in PER_CV))
            picture = cards.paint(drawing, title, BAD if in_doubt else "black") if tags else b""
            for each in tags:
                self.picture(step, each, picture)

    def end(self, step: int, verdict: str, advice: str) -> None:
        """Say that the run is no longer alive. A resumed one drops this, as it does all beyond its checkpoint."""
        self._verdict(max(step + 1, self.shown[0]), self.shown[1].ended(verdict, advice), True)

    def _histograms(self, snapshot: Snapshot) -> None:
        columns = snapshot.cv.reshape(len(snapshot.cv), -1).T[:MAX_GRID_CVS]
        tags = numbered("3_mixing/cv_histogram", len(columns))
        for tag, values, unit in zip(tags, columns, snapshot.units, strict=False):
            if len(cv := shown_factor(unit) * values[np.abs(values) < 1e30].astype(float)):
                margin = 1e-6 * np.abs(cv).max() + 1e-30
                edges = np.linspace(cv.min() - margin, cv.max() + margin, 49)
                self.write(snapshot.step, summary=self.summary.histogram(tag, cv, edges))

    def _verdict(self, step: int, status: Status, draw: bool) -> None:
        self.shown = step, status
        lines = [status.stage, status.verdict, *status.warnings, *(f"Note: {x}" for x in status.notes)]
        if (words := re.sub(r"[\d.,]+", "", str(lines))) != self.words:  # more than figures changed
            self.words, draw = words, True
            verbatim = "\n".join("    " + part for line in lines for part in line.splitlines())
            self.write(step, summary=self.summary.text("status", verbatim))
        if draw or time.monotonic() >= self.next_verdict:
            # A card cannot be taken away, so one that warnings once needed is redrawn when they are gone.
            pages = 1 + sum(tag.startswith(cards.FURTHER_WARNINGS) for tag in self.pictures)
            pictures, self.next_verdict = cards.verdict(status, at_least=pages), time.monotonic() + VERDICT_SECONDS
            for page, picture in enumerate(pictures):
                self.picture(step, f"{cards.FURTHER_WARNINGS}/page_{page + 1}" if page else VERDICT, picture)

    def _tuning(self, tuning: dict[str, Any]) -> dict[str, float | None]:
        """A card that has shown a trial goes on, so that it ends with what the run chose."""
        self.tuned |= used_tuning(tuning).keys()
        return {f"5_tuning/{name}": value for name, value in tuning.items() if name in self.tuned}

    def _estimates(self, result: "Result") -> dict[str, float | None]:
        summary, scalars = result.summary, {CHANGE: self._change(result.profile)}
        if not (observables := summary.get("observables")):
            return scalars
        shown, upper = shown_observables(summary), observables.get("upper_state")
        scalars[RHAT] = max((entry["rhat"] or 0 for entry in observables.values()), default=0) or None
        scalars[TRANSITION_TIME] = summary["transition_time"]["mean"]
        scalars["3_mixing/outside_range"] = summary["outside_range"]
        scalars["3_mixing/ladder_round_trips"] = (summary.get("tempering") or {}).get("round_trips")
        for tag, path in RESULTS.items():
            scalars[tag] = functools.reduce(lambda entry, key: (entry or {}).get(key), path, summary)  # type: ignore[arg-type, assignment, return-value]
            if "upper_state" not in shown and path[-2:] in (("upper_state", "mean"), ("steps_per_effective_sample",)):
                del scalars[tag]
        # An error that doubt has widened gives a cost that would swamp the chart.
        if upper and "upper_state" in shown and upper["stderr"] == upper.get("unwidened_stderr", upper["stderr"]):
            scalars[COST] = summary["steps_per_effective_sample"]
        elif not summary["finished"]:
            scalars = {tag: value for tag, value in scalars.items() if "effective_sample" not in tag}
        if summary.get("molecule"):  # its torsions have their wells, and their means would be in radians
            shown = {name: x for name, x in shown.items() if not (name in summary["cv_names"] and "period" in x)}
        wells = () if summary.get("molecule") else summary.get("wells") or ()
        for number, well in enumerate(wells, start=1):
            name = f"well_{number}"
            while name in observables:
                name += "_probability"
            shown[name] = well | {"mean": well["probability"]}
        if found := summary.get("solvation"):
            scalars["1_overview/2_solvation"], shown["solvation"] = found["mean"], found
        for name, entry in shown.items():
            scalars |= {f"6_averages/{name}": entry["mean"], f"7_errors/{name}": entry["stderr"]}
        return scalars

    def _change(self, profile: Profile) -> float | None:
        """The root-mean-square change of F since the last snapshot, over the samples that were binned by then."""
        before, self.previous = self.previous, profile
        if before is None:
            return None
        change = resampled(profile.free_energy, profile, before.axes) - before.free_energy
        if not (known := np.isfinite(change) & (before.count > 0)).any():
            return None
        return float(np.cov(change[known], aweights=before.count[known], bias=True)) ** 0.5


def _recent(snapshot: Snapshot) -> dict[str, float | None]:
    """Warm-up's transitions are those under a bias that production may not have."""
    recent, is_plain = snapshot.recent, "alpha" not in used_tuning(snapshot.tuning)
    return {
        WAIT: recent["longest_wait"],
        SPEED: recent["replica_steps_per_second"],
        f"{TRANSITION_TIME}_in_warmup": None if snapshot.phase == "production" else recent["transition_time"],
        ACCEPTANCE: recent["acceptance"],
        **{
            f"{ACCEPTANCE}_of_{name}": x["acceptance"]
            for name, x in recent.get("moves", {}).items()
            if name != "dynamics"
        },
        "4_moves/non_finite": recent["non_finite"],
        **{f"4_moves/rejected_{cause}": x for cause, x in recent["rejections"].items() if not is_plain},
    }


def _as_setting(value: Any) -> str:
    text = "auto" if value is None else ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    text = text.encode(errors="replace").decode()
    return text if len(text) <= 200 else text[:99] + "…" + text[-100:]
