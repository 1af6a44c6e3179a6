"""A run at first sight: its phase, the time left, the verdict and the warnings, as words and as pictures."""

import functools
import importlib.util
import io
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchsamp.report.text import distrust, measured

GOOD, UNDECIDED, BAD = "#1b7837", "#5f6368", "#b2182b"
_FONT_SIZE, _LINE_HEIGHT, _MARGIN = 12, 15, 4  # in pixels
#: The verdict and the progress take the room of this many lines.
_HEAD_LINES = 3
#: The group of the cards for what does not fit on the first. They stay for good, so they are kept off the first screen.
FURTHER_WARNINGS = "9_warnings"


class Status(NamedTuple):
    verdict: str
    colour: str
    progress: str
    warnings: list[str]
    wells: list[str]
    wells_title: str = "Probability of the well"
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, summary: dict[str, Any], phase: str | None = None, time_left: float | None = None) -> "Status":
        """The summary is empty in warm-up, and ``time_left`` is in seconds."""
        finished, warnings = summary.get("finished"), list(summary.get("warnings", []))
        if finished:
            progress = f"finished after {summary['steps']:,} steps"
        else:
            phase = phase or ("production" if summary else "warm-up")
            phase = phase if phase == "production" or phase.startswith("warm-up") else f"warm-up: {phase}"
            known = time_left is not None and math.isfinite(time_left)
            about = "" if phase == "production" and not summary.get("precision") else "about "
            progress = f"{phase}, " + (f"{about}{_duration(time_left or 0)} left" if known else "time left unknown")
        if not summary.get("observables"):
            verdict, colour = "Too early to judge", UNDECIDED
        elif not distrust(summary):
            verdict, colour = "Converged" if finished else "Converged so far", GOOD
        else:
            verdict, colour = "Do not trust this run" if finished else "Not to be trusted yet", BAD
        measured = [x for x in summary.get("wells") or [] if x.get("unwidened_stderr", x["stderr"]) is not None]
        names = summary.get("cv_names") or []
        title = (
            f"Probability of {names[0]}'s well"
            if len(summary.get("wells_by_cv") or ()) > 1
            else "Probability of the well"
        )
        wells = [] if names == ["V"] else list(map(describe_well, measured))
        return cls(verdict, colour, progress, warnings, wells, title, summary.get("notes", ()))

    def ended(self, verdict: str, advice: str) -> "Status":
        """Of a run that has ended before its time."""
        where = self.progress.partition(",")[0]
        return self._replace(
            verdict=verdict, colour=UNDECIDED, progress=f"in {where}", warnings=[advice, *self.warnings]
        )

    def lines(self, width: int) -> list[str]:
        """The warnings and the notes, in lines of at most ``width`` characters."""

        def wrapped(texts: Sequence[str], mark: str) -> list[str]:
            options: dict[str, Any] = {"initial_indent": mark, "subsequent_indent": "   ", "break_on_hyphens": False}
            return [line for text in texts for line in textwrap.wrap(text, width, **options)]

        return (wrapped(self.warnings, "• ") or ["No warnings."]) + wrapped(self.notes, "Note: ")

    def pictures(self, width: int, height: int, at_least: int = 1) -> list[bytes]:
        """PNGs, as many as the warnings need. Pillow draws them ten times faster than matplotlib would."""
        from PIL import Image, ImageDraw

        letters = font(_FONT_SIZE)
        characters = width // 5
        while max(map(letters.getlength, self.lines(characters))) > width - 2 * _MARGIN and characters > 10:
            characters -= 2
        lines, room = [""] * _HEAD_LINES + self.lines(characters), height // _LINE_HEIGHT
        if self.wells and len(lines) + 2 + len(self.wells) <= room:  # their own picture may be older
            lines += ["", self.wells_title, *(f"   {well}" for well in self.wells)]
        if len(lines) > room:
            lines.insert(room - 1, f"(This goes on under {FURTHER_WARNINGS}.)")
        pictures = []
        for page in range(max(at_least, math.ceil(len(lines) / room))):
            image = Image.new("RGB", (width, height), "white")
            pen = ImageDraw.Draw(image)
            if page == 0:
                pen.rectangle((0, 0, width, 23), self.colour)
                pen.text((_MARGIN, 3), self.verdict, "white", font(_FONT_SIZE + 3, "DejaVuSans-Bold"))
                pen.text((_MARGIN, 27), self.progress, self.colour, letters)
            for row, line in enumerate(lines[page * room : (page + 1) * room] or ["No further warnings or notes."]):
                pen.text((_MARGIN, row * _LINE_HEIGHT), line, "black", letters)
            image.save(buffer := io.BytesIO(), "png", compress_level=1)
            pictures.append(buffer.getvalue())
        return pictures


def describe_well(well: dict[str, Any]) -> str:
    place = ", ".join(f"{z:.2g}" for z in well["place"])
    return f"at {place}: {measured(well, digits=1)}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


@functools.cache
def font(size: int, name: str = "DejaVuSans") -> Any:
    """One of Matplotlib's, found without the time that importing it takes."""
    from PIL import ImageFont

    package = importlib.util.find_spec("matplotlib")
    assert package and package.origin
    path = Path(package.origin).parent / "mpl-data/fonts/ttf" / f"{name}.ttf"
    if not path.exists():  # a distribution may keep them elsewhere
        path = Path(importlib.import_module("matplotlib").get_data_path(), "fonts/ttf", path.name)
    return ImageFont.truetype(str(path), size, layout_engine=ImageFont.Layout.BASIC)
