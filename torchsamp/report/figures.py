"""The pictures of a run, drawn without pyplot, so that they need no display and touch no global state."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsamp.errors import InputError
from torchsamp.formats.atomic import write_atomically
from torchsamp.profile import Array, Profile
from torchsamp.samples import Traces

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


def save_free_energy(path: Path, profile: Profile) -> None:
    figure = new_figure(6, 4, layout="constrained")
    axes = figure.subplots()
    draw_curve(axes, "free_energy", profile)
    axes.set_title("with a band of two standard errors", fontsize="medium")
    save(path, figure)


def save_overview(path: Path, runs: Mapping[str, Any]) -> None:
    """All curves of several runs or bare profiles, by name."""
    figure = new_figure(15, 7, layout="constrained")
    *curves, traces, rejections = figure.subplots(2, 4).flat
    for number, run in enumerate(runs.values()):
        colour, profile = f"C{number % 10}", getattr(run, "profile", run)
        for axes, name in zip(curves, LABELS, strict=True):
            draw_curve(axes, name, profile, getattr(run, "boost", None), color=colour)
        if not isinstance(run, Profile):
            draw_traces(traces, run.traces, replicas=1, color=colour)
            shares = run.summary.get("rejections", {})
            places = np.arange(len(shares)) + 0.8 * (number + 0.5) / len(runs) - 0.4
            rejections.barh(places, [share or 0 for share in shares.values()], 0.8 / len(runs), color=colour)
            if shares:
                rejections.set_yticks(range(len(shares)), [cause.replace("_", " ") for cause in shares])
    rejections.set_xscale("symlog", linthresh=1e-6)
    rejections.set(xlabel="share of proposals rejected", xlim=(0, 1), xticks=[0, 1e-6, 1e-4, 1e-2, 1])
    for axes in (*curves[1:], traces, rejections):
        if not axes.patches and not any(np.isfinite(np.asarray(line.get_ydata())).any() for line in axes.lines):
            axes.set_visible(False)
    legend = figure.legend(curves[0].lines, list(runs), loc="outside upper center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a folder's name is text, even with dollar signs
    save(path, figure)
