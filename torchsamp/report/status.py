"""A run at first sight: its phase, the time left, the verdict and the warnings, as words and as pictures."""

import functools
import io
import math
import textwrap
from typing import Any, NamedTuple

from torchsamp.report.text import distrust, measured

GOOD, UNDECIDED, BAD = "#1b7837", "#5f6368", "#b2182b"
_FONT_SIZE, _LINE_HEIGHT, _MARGIN = 12, 15, 4  # in pixels
#: The verdict and the progress take the room of this many lines.
_HEAD_LINES = 3


class Status(NamedTuple):
    verdict: str
    colour: str
    progress: str
    warnings: list[str]
    wells: list[str]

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
            progress = f"{phase}, " + (f"{_duration(time_left or 0)} left" if known else "time left unknown")
        if not summary.get("observables"):
            verdict, colour = "Too early to judge", UNDECIDED
        elif not distrust(summary):
            verdict, colour = "Converged" if finished else "Converged so far", GOOD
        else:
            verdict, colour = "Do not trust this run" if finished else "Not to be trusted yet", BAD
        return cls(verdict, colour, progress, warnings, list(map(describe_well, summary.get("wells") or [])))

    def lines(self, width: int) -> list[str]:
        """The warnings, in lines of at most ``width`` characters."""
        wrapped = (textwrap.wrap(text, width, initial_indent="• ", subsequent_indent="   ") for text in self.warnings)
        return [line for lines in wrapped for line in lines] or ["No warnings."]

    def pictures(self, width: int, height: int, at_least: int = 1) -> list[bytes]:
        """PNGs, as many as the warnings need. Pillow draws them ten times faster than matplotlib would."""
        from PIL import Image, ImageDraw

        font = _font("DejaVuSans", _FONT_SIZE)
        characters = width // 5
        while max(map(font.getlength, self.lines(characters))) > width - 2 * _MARGIN and characters > 10:
            characters -= 2
        lines, room = [""] * _HEAD_LINES + self.lines(characters), height // _LINE_HEIGHT
        if self.wells and len(lines) + 2 + len(self.wells) <= room:  # their own picture may be older
            lines += ["", "Probability of the well", *(f"   {well}" for well in self.wells)]
        pictures = []
        for page in range(max(at_least, math.ceil(len(lines) / room))):
            image = Image.new("RGB", (width, height), "white")
            pen = ImageDraw.Draw(image)
            if page == 0:
                pen.rectangle((0, 0, width, 23), self.colour)
                pen.text((_MARGIN, 3), self.verdict, "white", _font("DejaVuSans-Bold", _FONT_SIZE + 3))
                pen.text((_MARGIN, 27), self.progress, self.colour, font)
            for row, line in enumerate(lines[page * room : (page + 1) * room] or ["No further warnings."]):
                pen.text((_MARGIN, row * _LINE_HEIGHT), line, "black", font)
            image.save(buffer := io.BytesIO(), "png")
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
def _font(name: str, size: int) -> Any:
    import matplotlib
    from PIL import ImageFont

    return ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/{name}.ttf", size)
