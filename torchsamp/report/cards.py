"""Paints TensorBoard's cards, with Pillow. Matplotlib takes ten times as long, which would be a fifth of a run."""

import functools
import io
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from torchsamp.learning.grid import resampled
from torchsamp.records.profile import Array, Profile
from torchsamp.report.charts import COLOURS, GREY, Bars, Chart, Drawing, Map, Sheet, ticks
from torchsamp.report.status import Status
from torchsamp.report.text import with_error

WIDTH, HEIGHT = 298, 215  # the size of a card in TensorBoard, which scales crudely
FINE = 2  # lines are drawn this many times as large and then shrunk, which smooths them
TOP, BOTTOM, LINE = 18, 32, 13  # pixels: for the title, for an axis with its label, and for a line of text
SHEET_COLUMNS, SHEET_SIZE = 3, 6
MAX_POINTS = 600  # of a curve; a card has no pixels for more
GRID = "#e4e4e4"
#: The group of the cards for what does not fit on the first. They stay for good, so they are kept off the first screen.
FURTHER_WARNINGS = "9_warnings"


class Frame(NamedTuple):
    """A rectangle of pixels, and the ranges that it shows."""

    left: int
    top: int
    right: int
    bottom: int
    xlim: tuple[float, float] = (0, 1)
    ylim: tuple[float, float] = (0, 1)
    logarithmic: bool = False

    def across(self, x: Any) -> Any:
        return (np.asarray(x, dtype=float) - self.xlim[0]) / (self.xlim[1] - self.xlim[0]) * (self.right - self.left)

    def down(self, y: Any) -> Any:
        y, low, high = (
            np.log(np.clip(v, 1e-300, None)) if self.logarithmic else np.asarray(v) for v in (y, *self.ylim)
        )
        return ((high - y) / (high - low)).clip(-50, 50) * (self.bottom - self.top)

    def points(self, x: Any, y: Any) -> list[float]:
        """On the fine image of this rectangle."""
        return (FINE * np.column_stack([self.across(x).clip(-1e4, 1e4), self.down(y)])).ravel().tolist()

    def blank(self) -> Image.Image:
        return Image.new("RGB", (FINE * (self.right - self.left), FINE * (self.bottom - self.top)), "white")


def paint(drawing: Drawing, title: str, colour: str = "black") -> bytes:
    """As a PNG."""
    card = _Card()
    card.text(WIDTH / 2, 2, title, "ma", colour, room=WIDTH - 4)
    match drawing:
        case Chart():
            card.chart(drawing)
        case Map():
            card.map(drawing)
        case Bars():
            card.bars(drawing)
        case Sheet():
            card.sheet(drawing)
    card.image = card.image.quantize(method=Image.Quantize.FASTOCTREE)  # half the bytes, whose checksum is slow
    return card.png()


def verdict(status: Status, at_least: int = 1) -> list[bytes]:
    """As many PNGs as the warnings need."""
    size, pitch, margin, characters = 12, 15, 4, WIDTH // 5
    while max(map(font(size).getlength, status.lines(characters))) > WIDTH - 2 * margin and characters > 10:
        characters -= 2
    lines, room = ["", "", "", *status.lines(characters)], HEIGHT // pitch  # the heading takes three
    if status.wells and len(lines) + 2 + len(status.wells) <= room:  # their own picture may be older
        lines += ["", status.wells_title, *(f"   {well}" for well in status.wells)]
    if len(lines) > room:
        lines.insert(room - 1, f"(This goes on under {FURTHER_WARNINGS}.)")
    pages = [_Card() for _ in range(max(at_least, math.ceil(len(lines) / room)))]
    pages[0].pen.rectangle((0, 0, WIDTH, 23), status.colour)
    pages[0].pen.text((margin, 3), status.verdict, "white", font(size + 3, "DejaVuSans-Bold"))
    pages[0].pen.text((margin, 27), status.progress, status.colour, font(size))
    for number, page in enumerate(pages):
        for row, line in enumerate(lines[number * room : (number + 1) * room] or ["No further warnings or notes."]):
            page.pen.text((margin, row * pitch), line, "black", font(size))
    return [page.png() for page in pages]


class _Card:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH, HEIGHT), "white")
        self.pen = ImageDraw.Draw(self.image)

    def png(self) -> bytes:
        self.image.save(buffer := io.BytesIO(), "png", compress_level=1)
        return buffer.getvalue()

    def text(
        self, x: float, y: float, text: str, anchor: str, colour: str = "black", size: int = 11, room: float = WIDTH
    ) -> None:
        mask, left, top = _lettering(_fitted(text, size, int(room)), size, anchor)
        self.image.paste(colour, (round(x + left), round(y + top)), mask)

    def upright(self, x: int, middle: float, text: str) -> None:
        mask = _lettering(_fitted(text, 11, HEIGHT - 4), 11, "la")[0].rotate(90, expand=True)
        self.image.paste("black", (x, min(max(round(middle - mask.height / 2), 1), HEIGHT - mask.height)), mask)

    def chart(self, chart: Chart) -> None:
        named = [curve for curve in chart.curves if curve.label]
        widest = max((font(10).getlength(curve.label) for curve in named), default=0) + 20
        columns = max(min(int(WIDTH // widest), len(named)), 1)
        for number, curve in enumerate(named):  # above the curves, which it would otherwise hide
            x, y = (WIDTH - columns * widest) / 2 + number % columns * widest, TOP + number // columns * (LINE - 1) + 4
            self.pen.line([max(x, 2), y, max(x, 2) + 10, y], curve.colour, 2)
            self.text(max(x, 2) + 13, y, curve.label, "lm", size=10, room=WIDTH - 16)
        top = TOP + math.ceil(len(named) / columns) * (LINE - 1)
        frame = self._axes(
            *chart.limits(), chart.logarithmic, top, WIDTH - 8, chart.xlabel, chart.ylabel, bool(chart.note)
        )
        self._curves(frame, chart)
        self.text((frame.left + frame.right) / 2, (frame.top + frame.bottom) / 2, chart.note, "mm", GREY)

    def sheet(self, sheet: Sheet) -> None:
        columns = min(len(sheet.charts), SHEET_COLUMNS if len(sheet.charts) != 4 else 2)
        width, height = (WIDTH - 14) // columns, (HEIGHT - TOP) // math.ceil(len(sheet.charts) / columns)
        self.upright(0, (TOP + HEIGHT) / 2, sheet.caption)
        for number, chart in enumerate(sheet.charts):
            left, top = 14 + number % columns * width, TOP + number // columns * height
            frame = Frame(left + 19, top + LINE, left + width - 3, top + height - LINE, *chart.limits())
            self.text(left + width / 2 + 4, top, chart.xlabel, "ma", size=10, room=width - 4)
            self._ticks(frame, 4, 9, chart.note)
            self._curves(frame, chart, 4)

    def map(self, drawn: Map) -> None:
        frame = self._axes(drawn.xlim, drawn.ylim, False, TOP, WIDTH - 62, drawn.xlabel, drawn.ylabel, False)
        picture, levels = frame.blank(), drawn.levels
        if len(levels) > 1:
            shades, pen = _shades(len(levels) - 1), ImageDraw.Draw(picture, "RGBA")
            band = np.searchsorted(levels, values := _on_pixels(drawn, frame), "right").clip(1, len(shades) + 1) - 1
            colours = np.vstack([shades, shades[-1:]])[band]
            colours[np.isnan(values)] = 255
            picture.paste(Image.fromarray(colours).resize(picture.size, Image.Resampling.NEAREST))
            for each, colour in [*((past, (255, 255, 255, 120)) for past in drawn.earlier), (drawn, (0, 0, 0, 110))]:
                for line in _contour_lines(each, levels[1:-1:2]) if drawn.outlined else ():
                    pen.line(frame.points(*line.T), colour, FINE)
            bar = Frame(frame.right + 6, frame.top, frame.right + 14, frame.bottom, ylim=(0, len(levels) - 1))
            strip = Image.fromarray(shades[::-1, None].copy()).resize(
                (8, bar.bottom - bar.top), Image.Resampling.NEAREST
            )
            self.image.paste(strip, bar[:2])
            for number, (_, label) in list(enumerate(_labelled(levels)))[:: 1 + (len(levels) > 8)]:
                self.text(bar.right + 2, bar.top + bar.down(number), label, "lm", size=10, room=32)
        self.upright(WIDTH - 14, (frame.top + frame.bottom) / 2, drawn.label)
        self._place(frame, picture)

    def bars(self, bars: Bars) -> None:
        left = round(min(max((font(10).getlength(name) for name in bars.names), default=0), 150)) + 8
        pitch, longest = min((HEIGHT - TOP - 20) / max(len(bars.names), 1), 26), max([*bars.values, 1e-9])
        room = WIDTH - left - (80 if bars.errors else 36)
        for row, (name, value, error) in enumerate(itertools.zip_longest(*bars[:2], bars.errors)):
            y, end = TOP + (row + 0.5) * pitch, left + room * value / longest
            self.pen.rectangle((left, y - 0.35 * pitch, end, y + 0.35 * pitch), COLOURS[0])
            self.text(left - 4, y, name, "rm", size=10, room=left - 6)
            self.text(end + 3, y, with_error(value, error, digits=1) if bars.errors else f"{value:.0%}", "lm", size=10)
        self.text(WIDTH / 2, HEIGHT - 2, bars.xlabel, "md", room=WIDTH - 4)

    def _axes(
        self, xlim: Any, ylim: Any, logarithmic: bool, top: int, right: int, xlabel: str, ylabel: str, empty: bool
    ) -> Frame:
        frame = Frame(0, top + 3, right, HEIGHT - BOTTOM, xlim, ylim, logarithmic)
        frame = frame._replace(
            left=20
            + round(max((font(10).getlength(x) for _, x in _labelled(_within(*frame.ylim, 5, logarithmic))), default=0))
        )
        self._ticks(frame, 5, 10, empty)
        self.text(
            (frame.left + frame.right) / 2, HEIGHT - 2, xlabel, "md", room=2 * (WIDTH - (frame.left + frame.right) / 2)
        )
        self.upright(1, (frame.top + frame.bottom) / 2, ylabel)
        return frame

    def _ticks(self, frame: Frame, most: int, size: int, empty: object) -> None:
        taken = -math.inf
        for value, label in () if empty else _labelled(_within(*frame.xlim, most)):
            half = font(size).getlength(label) / 2
            if (x := frame.left + frame.across(value)) - half > taken and x + half < WIDTH:
                self.text(x, frame.bottom + 2, label, "ma", size=size)
                taken = x + half + 4
        for value, label in () if empty else _labelled(_within(*frame.ylim, most, frame.logarithmic)):
            self.text(frame.left - 2, frame.top + frame.down(value), label, "rm", size=size)

    def _curves(self, frame: Frame, chart: Chart, most: int = 5) -> None:
        picture = frame.blank()
        pen = ImageDraw.Draw(picture, "RGBA")
        for x in () if chart.note else FINE * frame.across(_within(*frame.xlim, most)):
            pen.line([x, 0, x, picture.height], GRID, FINE)
        for y in () if chart.note else FINE * frame.down(_within(*frame.ylim, most, frame.logarithmic)):
            pen.line([0, y, picture.width, y], GRID, FINE)
        for curve in chart.curves:
            rgb, x, y = ImageColor.getrgb(curve.colour)[:3], np.asarray(curve.x), chart.drawable(curve.y)
            band = np.nan if curve.band is None else curve.band
            for run in _runs(np.isfinite(y + band), 2):
                outline = np.r_[x[run], x[run][::-1]], np.r_[(y - band)[run], (y + band)[run][::-1]]
                pen.polygon(frame.points(*outline), (*rgb, 70))
            for run in _runs(np.isfinite(y), 1):
                line, colour = frame.points(x[run], y[run]), (*rgb, round(255 * curve.opacity))
                pen.line(line, colour, FINE if curve.thin else 2 * FINE - 1)
                if len(line) == 2:
                    pen.ellipse([line[0] - 3, line[1] - 3, line[0] + 3, line[1] + 3], colour)
        self._place(frame, picture)

    def _place(self, frame: Frame, picture: Image.Image) -> None:
        self.image.paste(picture.reduce(FINE), frame[:2])
        self.pen.rectangle(frame[:4], outline=GREY)


@functools.cache
def font(size: int, name: str = "DejaVuSans") -> Any:
    import matplotlib

    path = Path(matplotlib.get_data_path(), "fonts/ttf", f"{name}.ttf")
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


@functools.lru_cache(4096)
def _lettering(text: str, size: int, anchor: str) -> tuple[Image.Image, int, int]:
    """A mask, and its offset from the anchor. Shaping a text takes longer than all else, and most texts come again."""
    left, top, right, bottom = font(size).getbbox(text, anchor=anchor)
    mask = Image.new("L", (max(right - left, 1), max(bottom - top, 1)))
    ImageDraw.Draw(mask).text((-left, -top), text, 255, font(size), anchor)
    return mask, left, top


@functools.lru_cache(4096)
def _fitted(text: str, size: int, room: int) -> str:
    text = " ".join(text.split())[:200]
    while font(size).getlength(text) > room and len(text) > 2:
        text = text[:-2] + "…"
    return text


@functools.lru_cache(256)
def _within(low: float, high: float, most: int, logarithmic: bool = False) -> Array:
    found = ticks(low, high, most, logarithmic)
    return found[(found >= low) & (found <= high)]


def _labelled(values: Array) -> list[tuple[float, str]]:
    """With k and M for large numbers, and with the digits that tell them apart."""
    size = np.abs(values).max(initial=0)
    factor, suffix = (1e6, "M") if 1e6 <= size < 1e10 else (1e3, "k") if 1e4 <= size < 1e6 else (1, "")
    return [(value, f"{value / factor:.6g}{suffix * bool(value)}".replace("-", "−")) for value in values]


def _runs(known: Any, least: int) -> Iterator[slice]:
    """The stretches without a gap, thinned to what a card can show."""
    edges, stride = np.flatnonzero(np.diff(np.r_[0, known, 0])).reshape(-1, 2), len(known) // MAX_POINTS + 1
    return (slice(start, end, stride) for start, end in edges if len(range(start, end, stride)) >= least)


def _on_pixels(drawn: Map, frame: Frame) -> Array:
    """The values, interpolated, with rows from the top down."""
    across, down = (
        np.linspace(*frame.xlim, frame.right - frame.left),
        np.linspace(*frame.ylim, frame.bottom - frame.top),
    )
    return resampled(drawn.values, Profile((drawn.x, drawn.y), drawn.values), (across, down[::-1])).T


def _contour_lines(drawn: Map, levels: Sequence[float] | Array) -> Iterator[Array]:
    import contourpy  # which Matplotlib brings

    if len(drawn.levels):
        generator = contourpy.contour_generator(drawn.x, drawn.y, np.ma.masked_invalid(drawn.values.T))
        yield from (line for level in levels for line in generator.lines(level))  # type: ignore[misc]


@functools.cache
def _shades(count: int) -> Any:
    import matplotlib

    return matplotlib.colormaps["viridis"]((np.arange(count) + 0.5) / count, bytes=True)[:, :3]
