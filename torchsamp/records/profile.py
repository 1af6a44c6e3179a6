"""The free energy along the CV and its companions, as a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Profile:
    """Functions of the CV's value at the ascending points ``z``, as NumPy arrays.

    NaN marks what is not known: an unvisited bin, or a column that a file lacks.
    Columns left out are filled so.

    Attributes:
        free_energy: F, in the potential's units.
        mean_force: F′.
        sigma2: σ², the mean of |∇ξ|² at fixed ξ.
        drift: b, the mean of −∇V·∇ξ + Δξ/β at fixed ξ.
        count: the samples behind each point, as integers; 0 where unknown.
        free_energy_stderr: the standard error of F.
        probability: the share of the production samples in each bin, reweighted if the run was biased.
        period: the CV's period, or None. A periodic table leaves out the point ``z[0] + period``.
    """

    z: Array
    free_energy: Array
    mean_force: Array = None  # type: ignore[assignment]
    sigma2: Array = None  # type: ignore[assignment]
    drift: Array = None  # type: ignore[assignment]
    count: NDArray[np.int64] = None  # type: ignore[assignment]
    free_energy_stderr: Array = None  # type: ignore[assignment]
    probability: Array = None  # type: ignore[assignment]
    period: float | None = None

    def __post_init__(self) -> None:
        for name in COLUMNS:
            given = getattr(self, name)
            dtype, unknown = (np.int64, 0) if name == "count" else (np.float64, np.nan)
            column = np.full(len(self.z), unknown) if given is None else np.asarray(given)
            object.__setattr__(self, name, column.astype(dtype))

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.tensor(getattr(self, name)) for name in COLUMNS} | {
            "period": self.period and float(self.period)
        }  # type: ignore[operator]

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any]) -> "Profile":
        return cls(**saved)


COLUMNS = ("z", "free_energy", "mean_force", "sigma2", "drift", "count", "free_energy_stderr", "probability")
