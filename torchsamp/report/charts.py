"""Pictures as plain data. `cards.py` paints them for TensorBoard, and `figures.py` for files and notebooks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsamp.records.profile import Array

#: Matplotlib's usual ones.
COLOURS = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #7f7f7f #bcbd22 #17becf".split()
GREY = "#5f6368"
LEVELS = 12  # of a map's colours, about


class Curve(NamedTuple):
    x: Any
    y: Array  #: NaN leaves a gap
    colour: str = COLOURS[0]
    band: Array | None = None  #: its half width
    label: str = ""
    opacity: float = 1.0  #: a faint curve is an earlier estimate, and does not set the limits of the axes
    thin: bool = False


class Chart(NamedTuple):
    curves: Sequence[Curve]
    xlabel: str
    ylabel: str
    logarithmic: bool = False
    ylim: tuple[float, float] | None = None
    note: str = ""  #: shown in the middle, where there are no curves yet

    def limits(self) -> tuple[tuple[float, float], tuple[float, float]]:
        shown = [(np.asarray(c.x, dtype=float), self.drawable(c.y)) for c in self.curves if c.opacity == 1]
        x, y = (np.concatenate([[], *(pair[axis][np.isfinite(pair[1])] for pair in shown)]) for axis in (0, 1))
        if self.logarithmic:
            low, high = np.exp(_padded(np.log(y), 0.06))
            return _padded(x, 0.02), self.ylim or (float(low), float(high))
        return _padded(x, 0.02), self.ylim or _padded(y, 0.06)

    def drawable(self, y: Array) -> Array:
        y = np.asarray(y, dtype=float)
        return np.where(np.isfinite(y) & ((y > 0) | (not self.logarithmic)), y, np.nan)


class Map(NamedTuple):
    x: Array
    y: Array
    values: Array  #: (x, y), with NaN where nothing is known
    xlabel: str
    ylabel: str
    label: str
    xlim: tuple[float, float]
    ylim: tuple[float, float]
    levels: Array  #: empty if there is nothing to show
    outlined: bool = False
    earlier: Sequence["Map"] = ()  #: whose contours are drawn faintly


class Bars(NamedTuple):
    names: Sequence[str]
    values: Sequence[float]  #: shares, from 0 to 1
    xlabel: str
    errors: Sequence[float | None] = ()  #: of the values, if they have any


class Sheet(NamedTuple):
    """Small charts side by side, each under its `xlabel`."""

    charts: Sequence[Chart]
    caption: str


Drawing = Chart | Map | Bars | Sheet


def ticks(low: float, high: float, most: int, logarithmic: bool = False) -> Array:
    """Round numbers that cover this range, in about so many steps."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    if logarithmic and high > 5 * low:
        locator = LogLocator(
            subs=[1] if high > 300 * low else [1, 3] if high > 30 * low else [1, 2, 5], numticks=most + 1
        )
        return np.asarray(locator.tick_values(low, high))
    return np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))


def _padded(values: Array, share: float) -> tuple[float, float]:
    if not len(values):
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    margin = max(share * (high - low), 1e-3 * abs(high) * (high - low < 1e-6 * abs(high))) or 0.5
    return low - margin, high + margin
