"""The free energy along the CVs and its companions, as a table."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[np.float64]
COLUMNS = ("z", "free_energy", "mean_force", "sigma2", "drift", "count", "free_energy_stderr", "probability")
#: With several CVs, these have a last axis with an entry for each.
PER_CV = ("mean_force", "sigma2", "drift")
MAX_GRID_CVS = 3  # a grid over more would have too many cells to fill
MAX_CVS = 256  # with a bias to each; a module with more outputs is most likely a list of descriptors


class Views:
    """The functions that show a profile, which `report/display.py` supplies."""

    figure: Any
    dataframe: Any
    html: Any


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Functions of the CV's value at the ascending points ``z``, as NumPy arrays.

    NaN marks what is not known: an unvisited bin, or a column that a file lacks. Columns left out are filled so.

    With several CVs, ``z``, ``period``, ``z_unit`` and ``z_name`` are tuples with an entry for each, and every column
    has an axis to each. `mean_force`, `sigma2` and `drift` then end in one more axis, which runs over the CVs.

    Attributes:
        free_energy: F, in the potential's units.
        mean_force: F′.
        sigma2: σ², the mean of |∇ξ|² at fixed ξ.
        drift: b, the mean of −∇V·∇ξ + Δξ/β at fixed ξ.
        count: the samples behind each point, as integers; 0 where unknown.
        free_energy_stderr: the standard error of F.
        probability: the share of the production samples in each bin, reweighted if the run was biased.
        period: the CV's period, or None. A periodic table leaves out the point ``z[0] + period``.
        unit: of F, such as "kJ/mol", or None if it is not known.
        z_unit: of the CV, such as "rad", or None.
        z_name: of the CV, such as "phi:2", or None.
    """

    z: Any
    free_energy: Array
    mean_force: Array = None  # type: ignore[assignment]
    sigma2: Array = None  # type: ignore[assignment]
    drift: Array = None  # type: ignore[assignment]
    count: NDArray[np.int64] = None  # type: ignore[assignment]
    free_energy_stderr: Array = None  # type: ignore[assignment]
    probability: Array = None  # type: ignore[assignment]
    period: Any = None
    unit: str | None = None
    z_unit: Any = None
    z_name: Any = None

    def __post_init__(self) -> None:
        nested = len(self.z) > 0 and np.ndim(self.z[0]) == 1
        axes = tuple(np.array(axis, dtype=np.float64) for axis in (self.z if nested else [self.z]))
        periods = [None if period is None else float(period) for period in _each(self.period, len(axes))]
        texts = ((name, _each(getattr(self, name), len(axes))) for name in ("z_unit", "z_name"))
        for name, values in (("z", axes), ("period", periods), *texts):
            object.__setattr__(self, name, tuple(values) if len(axes) > 1 else values[0])
        for name in COLUMNS[1:]:
            given, shape = getattr(self, name), self.shape + (len(axes),) * (len(axes) > 1 and name in PER_CV)
            dtype, unknown = (np.int64, 0) if name == "count" else (np.float64, np.nan)
            column = np.full(shape, unknown) if given is None else np.asarray(given)
            object.__setattr__(self, name, column.astype(dtype))

    @property
    def axes(self) -> tuple[Array, ...]:
        """``z`` as a tuple, for one CV too."""
        return self.z if isinstance(self.z, tuple) else (self.z,)

    @property
    def periods(self) -> tuple[float | None, ...]:
        return _each(self.period, len(self.axes))

    @property
    def z_units(self) -> tuple[str | None, ...]:
        return _each(self.z_unit, len(self.axes))

    @property
    def z_names(self) -> tuple[str, ...]:
        """With z, or z₁ to z₃, for a CV that has no name."""
        names = _each(self.z_name, len(self.axes))
        return tuple(name or "z" + "₁₂₃"[axis] * (len(names) > 1) for axis, name in enumerate(names))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def plot(self, path: Any = None) -> Any:
        """F as a Matplotlib figure. Given a `path`, it is saved there too."""
        return Views.figure(self, path)

    def to_dataframe(self) -> Any:
        """For pandas, with a row to each point."""
        return Views.dataframe(self)

    def __repr__(self) -> str:
        known = self.free_energy[np.isfinite(self.free_energy)]
        height = f"F spans {np.ptp(known):.3g} {self.unit or ''}".strip() if known.size else "F is unknown"
        return f"<Profile along {', '.join(self.z_names)}: {' × '.join(map(str, self.shape))} points, {height}>"

    def _repr_html_(self) -> str:
        return Views.html(self)

    def state_dict(self) -> dict[str, Any]:
        saved = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        saved |= {name: torch.tensor(saved[name]) for name in COLUMNS[1:]}
        return saved | {"z": [torch.tensor(axis) for axis in self.axes]}

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any]) -> "Profile":
        axes = saved["z"] if isinstance(saved["z"], list) else [saved["z"]]
        fields: dict[str, Any] = saved | {"z": [axis.numpy() for axis in axes]}
        return cls(**fields)


def _each(value: Any, count: int) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, tuple | list) else (value,) * count
