"""The pictures of a run, drawn without pyplot, so that they need no display and touch no global state."""

import functools
import io
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsamp.errors import InputError
from torchsamp.formats.atomic import write_atomically
from torchsamp.records.profile import Profile
from torchsamp.report.panels import (
    LABELS,
    MAPS,
    Wells,
    draw_curve,
    draw_map,
    draw_traces,
    draw_wells,
    pairs_of,
    plain,
)
from torchsamp.report.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The room that text of 9 points takes.
CHARACTERS_PER_INCH, LINE_INCHES = 14, 0.18


def new_figure(width: float, height: float, **options: Any) -> "Figure":
    from matplotlib.figure import Figure  # half a second, which a run without a folder need not spend

    return Figure((width, height), **options)


def save(path: Path, figure: "Figure") -> None:
    kind = path.suffix[1:].lower() or "png"
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(f"cannot draw to {path}. End the name in .png, .pdf, .svg or .jpg.")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=120)
    write_atomically(path, buffer.getvalue())


class Card:
    """A small picture of a run, redrawn again and again. Keeping its axes halves the time that this takes.

    Args:
        name: one of `LABELS`, "traces" or "wells".
        pair: the two CVs of a map, or None for a curve.
    """

    WIDTH, HEIGHT, DPI = 298, 215, 80  # the size of a card in TensorBoard, which scales crudely

    def __init__(self, name: str, pair: tuple[int, int] | None = None) -> None:
        self.name, self.pair = name, pair

    @functools.cached_property
    def figure(self) -> "Figure":
        return new_figure(self.WIDTH / self.DPI, self.HEIGHT / self.DPI, dpi=self.DPI)

    def draw(self, run: Any, title: str, wells: Sequence[Wells] = ()) -> bytes:
        """As a PNG."""
        axes = self._blank_axes()
        if self.pair:
            draw_map(axes, self.name, run.profile, self.pair, run.boost, self.figure.add_axes((0.77, 0.19, 0.03, 0.7)))
        elif self.name == "wells":
            draw_wells(axes, wells)
        elif self.name == "traces":
            draw_traces(axes, run.traces, run.profile)
        else:
            draw_curve(axes, self.name, run.profile, run.boost)
        axes.locator_params(axis="x", nbins=4)
        axes.set_title(title, fontsize="medium", y=1.0)
        axes.xaxis.set_label_coords(0.5, -0.16)  # or matplotlib would measure every tick to place them
        axes.yaxis.set_label_coords(-0.21, 0.5)
        picture = io.BytesIO()
        self.figure.savefig(picture, format="png", dpi=self.DPI)
        return picture.getvalue()

    def _blank_axes(self) -> "Axes":
        if self.pair or self.name == "wells" or not self.figure.axes:
            self.figure.clear()
            return self.figure.add_axes((0.17, 0.19, 0.58, 0.7) if self.pair else (0.21, 0.19, 0.76, 0.7))
        (axes,) = self.figure.axes
        for artist in (*axes.lines, *axes.collections):
            artist.remove()
        if axes.get_yscale() != "linear":
            axes.set_yscale("linear")
        axes.relim()
        axes.set_prop_cycle(None)
        return axes


def save_free_energy(
    path: Path,
    profile: Profile,
    summary: dict[str, Any] | None = None,
    phase: str | None = None,
    time_left: float | None = None,
) -> None:
    """F, below the verdict, the wells and the warnings if a run's summary or phase is given."""
    pairs = pairs_of(profile)
    statuses = {"": (summary or {}, phase, time_left)} if summary is not None or phase else {}
    figure, body = _under_verdicts(6 if len(pairs) < 2 else 14, 4.5 if pairs else 4, statuses)
    for number, pair in enumerate(pairs):
        draw_map(body.add_subplot(1, len(pairs), number + 1), "free_energy", profile, pair)
    if not pairs:
        draw_curve(axes := body.subplots(), "free_energy", profile)
        axes.set_title("with a band of two standard errors", fontsize="medium")
    save(path, figure)


def save_overview(path: Path, sources: Mapping[str, Any]) -> None:
    """Several runs or bare profiles, by name, with a panel for each thing that any of them has.

    Curves share their panels, and each map has its own.
    """
    names = {f"C{i}": plain(name if len(name) <= 40 else "…" + name[-39:]) for i, name in enumerate(sources)}
    colours = dict(zip(names, sources.values(), strict=True))
    runs = {colour: source for colour, source in colours.items() if not isinstance(source, Profile)}
    profiles = {colour: getattr(source, "profile", source) for colour, source in colours.items()}
    boosts = {colour: run.boost for colour, run in runs.items()}
    lines = {colour: profile for colour, profile in profiles.items() if len(profile.axes) == 1}

    def shows(colour: str, name: str) -> bool:
        return name == "free_energy" or colour in runs or np.nan_to_num(getattr(profiles[colour], name, 0)).any()

    curves = [name for name in LABELS if any(shows(colour, name) for colour in lines)]
    maps = [(c, name, pair) for name in MAPS for c in profiles if shows(c, name) for pair in pairs_of(profiles[c])]
    count = len(curves) + len(maps) + 2 * bool(runs)
    columns = min(count, 3 if maps else 4)
    rows = -(-count // columns)
    statuses = {f"{names[colour]}: ": (run.summary, None, None) for colour, run in runs.items()}
    figure, body = _under_verdicts(max((4.5 if maps else 3.75) * columns, 7), 3.3 * rows + 0.5, statuses)
    panels = (body.add_subplot(rows, columns, number + 1) for number in range(count))
    for name, axes in zip(curves, panels, strict=False):
        for colour, profile in lines.items():
            draw_curve(axes, name, profile, boosts.get(colour), color=colour)
    for (colour, name, pair), axes in zip(maps, panels, strict=False):
        draw_map(axes, name, profiles[colour], pair, boosts.get(colour))
        axes.set_title(names[colour], fontsize="medium", color=colour)
    if runs:
        _draw_moves(*panels, runs=runs)
    if lines:
        handles, labels = body.axes[0].lines, [names[colour] for colour in lines]
        body.legend(handles, labels, loc="outside upper center", ncols=max(columns - 1, 2), frameon=False)
    save(path, figure)


def _draw_moves(traces: "Axes", rejections: "Axes", *, runs: Mapping[str, Any]) -> None:
    for number, (colour, run) in enumerate(runs.items()):
        draw_traces(traces, run.traces, run.profile, replicas=1, color=colour)
        if shares := run.summary.get("rejections"):
            places = np.arange(len(shares)) + 0.8 * (number + 0.5) / len(runs) - 0.4
            rejections.barh(places, [share or 0 for share in shares.values()], 0.8 / len(runs), color=colour)
            rejections.set_yticks(range(len(shares)), [cause.replace("_", " ") for cause in shares])
    rejections.set_xscale("symlog", linthresh=1e-6)
    rejections.set(xlabel="share of proposals rejected", xlim=(0, 1), xticks=[0, 1e-6, 1e-4, 1e-2, 1])


def _under_verdicts(width: float, height: float, runs: Mapping[str, tuple[Any, ...]]) -> tuple["Figure", Any]:
    """A figure that opens with each run's verdict, wells and warnings, and the part of it that is left to draw in.

    Args:
        runs: the arguments of `Status.of`, under the words that name the run.
    """
    characters = int(CHARACTERS_PER_INCH * width)
    rows: list[tuple[str, dict[str, Any]]] = []
    for name, (summary, *moment) in runs.items():
        status = Status.of(summary, *moment)
        rows.append((f"{name}{status.verdict} ({status.progress})", {"color": status.colour, "weight": "bold"}))
        wells = ";  ".join(well.replace(" ", "\xa0") for well in status.wells)
        body = textwrap.wrap(wells and f"Probability of the well {wells}", characters) + status.lines(characters)
        rows += [(plain(line), {}) for line in body]
    top = LINE_INCHES * (len(rows) + 0.5) if rows else 0
    figure = new_figure(width, height + top, layout="constrained")
    if not rows:
        return figure, figure
    grid = figure.add_gridspec(2, height_ratios=[top, height])
    head, rest = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for number, (text, style) in enumerate(rows):
        head.text(0.1 / width, 1 - LINE_INCHES * (number + 1) / top, text, fontsize=9, **style)
    return figure, rest
