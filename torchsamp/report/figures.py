"""The pictures of a run, drawn without pyplot, so that they need no display and touch no global state."""

import functools
import io
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsamp.errors import InputError
from torchsamp.formats.atomic import write_atomically
from torchsamp.records.profile import Array, Profile
from torchsamp.records.samples import Traces

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LABELS = {
    "free_energy": "free energy F",
    "mean_force": "mean force F′",
    "sigma2": "effective diffusion σ²",
    "drift": "effective drift b",
    "boost": "boost a",
    "count": "samples per bin",
}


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


def draw_curve(axes: "Axes", name: str, profile: Profile, boost: Array | None = None, **style: Any) -> None:
    """One of `LABELS` against z. Unknown bins stay blank, and so do the walls that only warm-up climbed."""
    visited = profile.count >= 2e-3 * profile.count.max()
    between = np.logical_or.accumulate(visited) & np.logical_or.accumulate(visited[::-1])[::-1]
    known = np.isfinite(profile.free_energy) & (between | bool(profile.period))
    values = boost if name == "boost" else getattr(profile, name)
    values = np.where(known, np.nan if values is None else values, np.nan)
    if name in ("boost", "count") and (values > 0).any():
        values[values <= 0] = np.nan
        if np.nanmax(values) > 20 * np.nanmin(values):
            axes.set_yscale("log")
    (line,) = axes.plot(profile.z, values, **style)
    if name == "free_energy":
        band = 2 * profile.free_energy_stderr
        axes.fill_between(profile.z, values - band, values + band, color=line.get_color(), alpha=0.3, linewidth=0)
    elif name in ("sigma2", "boost") and axes.get_yscale() == "linear":
        axes.update_datalim(
            [(profile.z[known.argmax()], 0), (profile.z[known.argmax()], 1.1 * np.nan_to_num(values).max())]
        )
        axes.autoscale_view()
    axes.set(xlabel="CV value z", ylabel=LABELS[name])
    axes.grid(alpha=0.3)


def draw_traces(axes: "Axes", traces: Traces, replicas: int = 2, **style: Any) -> None:
    if len(traces.step):
        axes.plot(traces.step.numpy(), traces.cv[:, :replicas].numpy(), linewidth=0.5, alpha=0.8, **style)
    axes.set(xlabel="step", ylabel="ξ of single replicas")


class Card:
    """A small picture of a run, redrawn again and again. Keeping its axes halves the time that this takes."""

    WIDTH, HEIGHT, DPI = 288, 208, 80  # the size of a card in TensorBoard, which scales crudely

    def __init__(self, name: str) -> None:
        self.name = name  # one of `LABELS`, or "traces"

    @functools.cached_property
    def figure(self) -> "Figure":
        figure = new_figure(self.WIDTH / self.DPI, self.HEIGHT / self.DPI, dpi=self.DPI)
        figure.add_axes((0.21, 0.19, 0.76, 0.7))
        return figure

    def draw(self, run: Any, title: str) -> bytes:
        """As a PNG."""
        (axes,) = self.figure.axes
        for artist in (*axes.lines, *axes.collections):
            artist.remove()
        if axes.get_yscale() != "linear":
            axes.set_yscale("linear")
        axes.relim()
        axes.set_prop_cycle(None)
        if self.name == "traces":
            draw_traces(axes, run.traces)
        else:
            draw_curve(axes, self.name, run.profile, run.boost)
        axes.locator_params(axis="x", nbins=5)
        axes.set_title(title, fontsize="medium", y=1.0)
        axes.xaxis.set_label_coords(0.5, -0.16)  # or matplotlib would measure every tick to place them
        axes.yaxis.set_label_coords(-0.21, 0.5)
        picture = io.BytesIO()
        self.figure.savefig(picture, format="png", dpi=self.DPI)
        return picture.getvalue()


def save_free_energy(path: Path, profile: Profile) -> None:
    figure = new_figure(6, 4, layout="constrained")
    axes = figure.subplots()
    draw_curve(axes, "free_energy", profile)
    axes.set_title("with a band of two standard errors", fontsize="medium")
    save(path, figure)


def save_overview(path: Path, sources: Mapping[str, Any]) -> None:
    """Several runs or bare profiles, by name, with a panel for each thing that any of them has."""
    runs = {f"C{i}": source for i, source in enumerate(sources.values()) if not isinstance(source, Profile)}
    profiles = {f"C{i}": getattr(source, "profile", source) for i, source in enumerate(sources.values())}
    curves = list(LABELS) if runs else [name for name in LABELS if any(_has(p, name) for p in profiles.values())]
    panels = max(len(curves), 1) + 2 * bool(runs)
    columns, rows = min(panels, 4), -(-panels // 4)
    figure = new_figure(max(3.75 * columns, 7), 3.3 * rows + 0.5, layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(panels)]
    for colour, profile in profiles.items():
        for panel, name in zip(axes, curves or ["free_energy"], strict=False):
            draw_curve(panel, name, profile, runs[colour].boost if colour in runs else None, color=colour)
    for number, (colour, run) in enumerate(runs.items()):
        draw_traces(axes[-2], run.traces, replicas=1, color=colour)
        if shares := run.summary.get("rejections"):
            places = np.arange(len(shares)) + 0.8 * (number + 0.5) / len(runs) - 0.4
            axes[-1].barh(places, [share or 0 for share in shares.values()], 0.8 / len(runs), color=colour)
            axes[-1].set_yticks(range(len(shares)), [cause.replace("_", " ") for cause in shares])
        axes[-1].set_xscale("symlog", linthresh=1e-6)
        axes[-1].set(xlabel="share of proposals rejected", xlim=(0, 1), xticks=[0, 1e-6, 1e-4, 1e-2, 1])
    names = [name if len(name) <= 40 else "…" + name[-39:] for name in sources]
    legend = figure.legend(axes[0].lines, names, loc="outside upper center", ncols=max(columns - 1, 2), frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a folder's name is text, even with dollar signs
    save(path, figure)


def _has(profile: Profile, name: str) -> bool:
    return bool(np.nan_to_num(getattr(profile, name, 0)).any())
