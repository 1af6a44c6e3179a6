"""The saved pictures of a run, drawn without pyplot, so that they need no display and touch no global state."""

import io
import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsamp.errors import InputError
from torchsamp.formats.atomic import write_atomically
from torchsamp.records.profile import Profile
from torchsamp.report import panels
from torchsamp.report.charts import COLOURS, GREY, Bars, Chart, Map
from torchsamp.report.panels import LABELS, MAPS, pairs_of
from torchsamp.report.status import Status
from torchsamp.report.text import cv_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CHARACTERS_PER_INCH, LINE_INCHES = 14, 0.18  # the room that text of 9 points takes
MIN_BAR_ROWS = 4  # so that a lone bar does not fill its panel
MAX_CURVES = 48  # of many CVs; the rest are in their tables alone


def plain(text: str) -> str:
    """Text that matplotlib shows as it stands, and not as a formula."""
    return text.replace("$", r"\$")


def new_figure(width: float, height: float, **options: Any) -> "Figure":
    from matplotlib.figure import Figure  # half a second, which a run without a folder need not spend

    return Figure((width, height), **options)


def save(path: Path, figure: "Figure") -> None:
    kind = path.suffix[1:].lower() or "png"
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(f"cannot draw to {path}. End the name in .png, .pdf, .svg or .jpg.")
    write_atomically(path, _rendered(figure, kind))


def shown(figure: "Figure", path: str | os.PathLike[str] | None) -> "Figure":
    """The figure, saved if there is a `path`, and such that a notebook shows it although pyplot never saw it."""
    if path is not None:
        save(Path(path), figure)
    vars(figure)["_repr_png_"] = lambda: _rendered(figure, "png")
    return figure


def draw(axes: "Axes", drawing: Chart | Map | Bars) -> None:
    if isinstance(drawing, Bars):
        axes.barh(range(len(drawing.names)), drawing.values, tick_label=list(map(plain, drawing.names)))
        axes.set_ylim(max(len(drawing.names), MIN_BAR_ROWS) - 0.5, -0.5)
        axes.set_xlabel(plain(drawing.xlabel))
        return
    axes.set(xlabel=plain(drawing.xlabel), ylabel=plain(drawing.ylabel))
    if isinstance(drawing, Map):
        return _draw_map(axes, drawing)
    for curve in drawing.curves:
        y, width = drawing.drawable(curve.y), 0.6 if curve.thin else 1.5
        axes.plot(curve.x, y, alpha=curve.opacity, linewidth=width, color=curve.colour, label=plain(curve.label))
        if curve.band is not None:
            axes.fill_between(curve.x, y - curve.band, y + curve.band, color=curve.colour, alpha=0.3, linewidth=0)
    if drawing.logarithmic:
        axes.set_yscale("log")
    if drawing.ylim:
        axes.set_ylim(drawing.ylim)
    if any(curve.label for curve in drawing.curves):
        axes.legend(fontsize="small", handlelength=1)
    axes.text(0.5, 0.5, drawing.note, ha="center", color=GREY, transform=axes.transAxes)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.3)
    return None


def free_energy_figure(
    profile: Profile,
    summary: dict[str, Any] | None = None,
    phase: str | None = None,
    time_left: float | None = None,
    marginals: Mapping[str, Profile] | None = None,
) -> "Figure":
    """F, below the verdict, the wells and the warnings if a run's summary or phase is given."""
    labels = dict(zip((summary or {}).get("cv_names") or (), cv_labels(summary or {}), strict=False))
    profile, *along = (panels.labelled(each, labels) for each in (profile, *(marginals or {}).values()))
    drawings: list[Chart | Map] = [panels.contours("free_energy", profile, pair) for pair in pairs_of(profile)]
    curves = [] if drawings else along[:MAX_CURVES] or [profile]
    drawings += [panels.curve("free_energy", each) for each in curves]
    statuses = {"": (summary or {}, phase, time_left)} if summary is not None or phase else {}
    size = (6, 4) if len(drawings) == 1 else (3.2, 2.4) if curves else (4.7, 4)
    figure, body = _of_panels(drawings, size, 3 if len(drawings) < 10 and len(drawings) != 4 else 4, statuses)
    if curves:
        body.suptitle("with a band of two standard errors", fontsize="medium")
    return figure


def save_free_energy(path: Path, profile: Profile, *given: Any, **named: Any) -> None:
    save(path, free_energy_figure(profile, *given, **named))


def save_panels(path: Path, drawings: Sequence[Chart | Map | Bars], columns: int) -> None:
    save(path, _of_panels(drawings, (4.5, 3), columns, {})[0])


def save_overview(path: Path, sources: Mapping[str, Any]) -> None:
    """Several runs or bare profiles, by name, with a panel for each thing that any of them has.

    Curves share their panels, and each map has its own. A run with many CVs has F along each, and a ladder its rungs.
    """
    names = [name if len(name) <= 40 else "…" + name[-39:] for name in sources]
    shared: dict[str, Chart] = {}
    own: list[tuple[Chart | Map | Bars, int]] = []
    for number, source in enumerate(sources.values()):
        run = None if isinstance(source, Profile) else source
        profile, diffusion_factor = getattr(source, "profile", source), getattr(source, "diffusion_factor", None)
        marginals = list(run.profiles.values()) if run and len(run.profiles) > len(profile.axes) else []
        columns = {name: getattr(profile, name, 0 if diffusion_factor is None else diffusion_factor) for name in LABELS}
        shown = [name for name, column in columns.items() if name == "free_energy" or np.nan_to_num(column).any()]
        charts = {f"F {each.z_names[0]}": panels.curve("free_energy", each) for each in marginals[:MAX_CURVES]}
        if not (marginals or pairs_of(profile)):
            charts = {name: panels.curve(name, profile, diffusion_factor) for name in shown}
        own += [
            (panels.contours(x, profile, pair, diffusion_factor), number)
            for x in MAPS
            if x in shown
            for pair in pairs_of(profile)
        ]
        if run and run.traces.cv.ndim == 3:
            own.append((panels.traces(run.traces, marginals or [profile]), number))
        elif run:
            charts["traces"] = panels.traces(run.traces, [profile], replicas=1)
        if run and run.summary.get("tempering"):
            own.append((panels.ladder(run.summary), number))
        for key, chart in charts.items():
            curves = [
                *(shared[key].curves if key in shared else ()),
                *(c._replace(colour=_colour(number)) for c in chart.curves),
            ]
            shared[key] = chart._replace(curves=curves, ylim=None if key in shared else chart.ylim, note="")
    runs = {number: source for number, source in enumerate(sources.values()) if not isinstance(source, Profile)}
    statuses = {f"{names[number]}: ": (run.summary, None, None) for number, run in runs.items()}
    drawings = [*shared.values(), *(drawing for drawing, _ in own)]
    figure, body = _of_panels(drawings, (4.5, 3.3) if own else (3.75, 3.3), 3 if own else 4, statuses, spare=bool(runs))
    panel_axes = [axes for axes in body.axes if axes.get_label() != "<colorbar>"]
    for axes, (_, number) in zip(panel_axes[len(shared) :], own, strict=False):
        axes.set_title(plain(names[number]), fontsize="medium", color=_colour(number))
    if runs:
        _draw_rejections(panel_axes[-1], runs)
    handles = [panel_axes[0].plot([], [], color=_colour(number))[0] for number in range(len(names))]
    body.legend(handles, list(map(plain, names)), loc="outside upper center", ncols=3, frameon=False)
    save(path, figure)


def _colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def _rendered(figure: "Figure", kind: str) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=120)
    return buffer.getvalue()


def _draw_map(axes: "Axes", drawn: Map) -> None:
    from matplotlib.colors import BoundaryNorm

    axes.set(xlim=drawn.xlim, ylim=drawn.ylim)
    if len(drawn.levels) > 1:
        above = "max" if np.nanmax(drawn.values) > drawn.levels[-1] else "neither"
        even = BoundaryNorm(drawn.levels, 256, extend=above)  # type: ignore[arg-type]
        filled = axes.contourf(drawn.x, drawn.y, drawn.values.T, drawn.levels, extend=above, norm=even)
        if drawn.outlined and np.nanmax(drawn.values) > np.nanmin(drawn.values):
            axes.contour(filled, colors="black", linewidths=0.3, linestyles="solid")
        axes.figure.colorbar(filled, ax=axes, label=plain(drawn.label))


def _draw_rejections(axes: "Axes", runs: Mapping[int, Any]) -> None:
    for row, (number, run) in enumerate(runs.items()):
        if shares := run.summary.get("rejections"):
            places = np.arange(len(shares)) + 0.8 * (row + 0.5) / len(runs) - 0.4
            axes.barh(places, [share or 0 for share in shares.values()], 0.8 / len(runs), color=_colour(number))
            axes.set_yticks(range(len(shares)), [cause.replace("_", " ") for cause in shares])
    axes.set_xscale("symlog", linthresh=1e-6)
    axes.set(xlabel="share of proposals rejected", xlim=(0, 1), xticks=[0, 1e-6, 1e-4, 1e-2, 1])


def _of_panels(
    drawings: Sequence[Chart | Map | Bars],
    size: tuple[float, float],
    columns: int,
    runs: Mapping[str, tuple[Any, ...]],
    spare: bool = False,
) -> tuple["Figure", Any]:
    """With `spare`, one more panel is left empty."""
    columns = min(count := len(drawings) + spare, columns)
    rows = math.ceil(count / columns)
    figure, body = _under_verdicts(max(size[0] * columns, 6), size[1] * rows + 0.4, runs)
    for drawing, axes in zip(drawings, [body.add_subplot(rows, columns, n + 1) for n in range(count)], strict=False):
        draw(axes, drawing)
    return figure, body


def _under_verdicts(width: float, height: float, runs: Mapping[str, tuple[Any, ...]]) -> tuple["Figure", Any]:
    """A figure that opens with each run's verdict, wells and warnings, and the part of it that is left to draw in.

    Args:
        runs: the arguments of `Status.of`, under the words that name the run.
    """
    characters = int(CHARACTERS_PER_INCH * width)
    rows: list[tuple[str, dict[str, Any]]] = []
    for name, (summary, *moment) in runs.items():
        status = Status.of(summary, *moment)
        rows.append((plain(f"{name}{status.verdict} ({status.progress})"), {"color": status.colour, "weight": "bold"}))
        wells = ";  ".join(well.replace(" ", "\xa0") for well in status.wells)
        body = textwrap.wrap(wells and f"{status.wells_title} {wells}", characters) + status.lines(characters)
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
