"""The binned estimators of F′, σ² and b, shared by all replicas."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.batch import dot
from torchsamp.method.diffusion import direction
from torchsamp.method.noise import Noise
from torchsamp.method.target import FEW_COORDINATES, Point, Target
from torchsamp.records.profile import Array, Profile

#: Replicas are dealt into this many groups, whose spread gives F's error bars.
GROUPS = 16


class Observation(NamedTuple):
    """What one sample of each replica adds to its bin."""

    used: Tensor  #: 1, or 0 for a sample that cannot be used
    cv: Tensor
    mean_force: Tensor  #: the local mean force f
    sigma2: Tensor  #: |∇ξ|²
    drift: Tensor  #: −∇V·∇ξ + Δξ/β
    norm: Tensor  #: |∇ξ|
    normal_force: Tensor  #: n·∇V − div n/β
    weight: Tensor  #: for the histogram alone: a bias along ξ changes no average at fixed ξ


_COUNT, _CV, _WEIGHT = 0, 1, 7


def observe(target: Target, point: Point, beta: float | Tensor, noise: Noise) -> Observation:
    """`noise` gives the random probe for the Laplacian of a CV that reads many coordinates."""
    k = target.cv_dimension
    _, along, across = target.curvature(point, noise.normal[:, :k].sign() if k > FEW_COORDINATES else None)
    normal, norm, defined = direction(point.cv_gradient)
    force = dot(normal, point.gradient[:, :k])
    mean_force = force / norm - (across - along) / (beta * norm**2)
    terms = (
        point.cv,
        mean_force,
        norm**2,
        (across + along) / beta - force * norm,
        norm,
        force - across / (beta * norm),
    )
    usable = defined & torch.stack(terms, 1).sum(1).isfinite()
    count = usable.to(norm.dtype)
    return Observation._make([count, *(torch.where(usable, term, 0) for term in terms), count])


class Estimator:
    """Sums observations in equal bins of the CV, in float64 and without waiting for the device.

    Args:
        cv_range: the first and the last edge.
        min_count: N_min. A bin with fewer samples counts as unknown.
        periodic: whether `cv_range` is one period of the CV.
    """

    def __init__(
        self,
        cv_range: tuple[float, float],
        *,
        beta: float = 1.0,
        bins: int = 100,
        min_count: int = 100,
        periodic: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        self.beta, self.bins, self.min_count, self.periodic = beta, bins, min_count, periodic
        self.lower, self.width = cv_range[0], (cv_range[1] - cv_range[0]) / bins
        # The last row of each group takes the samples beyond the range.
        self.sums = torch.zeros(GROUPS, bins + 1, len(Observation._fields), dtype=torch.float64, device=device)
        self._group_starts = torch.zeros(0, dtype=torch.int64)  # each replica's first row in the flattened sums
        #: Sums a tensor over ranks, onto the CPU.
        self.reduce: Callable[[Tensor], Tensor] = lambda sums: sums.to("cpu", copy=True)

    @property
    def z(self) -> Array:
        return self.lower + self.width * (np.arange(self.bins) + 0.5)

    def add(self, observation: Observation) -> None:
        rows = torch.stack(observation).to(self.sums.device).double()
        place = (rows[_CV] - self.lower).div_(self.width)
        if self.periodic:
            place = place % self.bins
            rows[_CV] = rows[_COUNT] * (self.lower + place * self.width)
        inside = place.clamp(0, self.bins) == place
        index = torch.where(inside, place.clamp_(max=self.bins - 1), self.bins).long()
        if len(self._group_starts) != len(index):
            self._group_starts = torch.arange(len(index), device=index.device) % GROUPS * (self.bins + 1)
        self.sums.view(-1, len(rows)).T.index_add_(1, index.add_(self._group_starts), rows)

    def cover(self, low: float, high: float) -> None:
        """Move the grid by whole bins, and merge bins in pairs, until it reaches from `low` to `high`."""
        first, last = (math.floor((z - self.lower) / self.width) for z in (low, high))
        if first >= 0 and last < self.bins:
            return
        filled = self._totals()[:-1, _COUNT].nonzero()[0]
        first, last = int(filled.min(initial=first)), int(filled.max(initial=last))
        factor = 1
        while last - first + 1 > 0.9 * self.bins * factor:
            factor *= 2
        start = (first + last + 1 - self.bins * factor) // 2
        index = torch.tensor([min(max((i - start) // factor, 0), self.bins - 1) for i in range(self.bins)])
        index = torch.cat([index, torch.tensor([self.bins])]).to(self.sums.device)
        self.sums = torch.zeros_like(self.sums).index_add_(1, index, self.sums)
        self.lower, self.width = self.lower + start * self.width, self.width * factor

    def fade(self) -> None:
        """Keep each bin's estimate, but with so little weight that new samples soon replace it."""
        count = torch.from_numpy(self._totals()[:, _COUNT])
        self.sums *= (2 * self.min_count / count.clamp(min=1)).clamp(max=1).to(self.sums.device)[:, None]

    def clear_histogram(self) -> None:
        self.sums[..., _WEIGHT] = 0

    def share_outside(self) -> float:
        weight = self._totals()[:, _WEIGHT]
        return float(weight[-1] / weight.sum()) if weight.any() else 0.0

    def profile(self, errors: bool = True) -> Profile:
        """The current estimates, with F's least value at 0. Unknown bins hold NaN."""
        totals = self._totals()
        known = totals[:-1, _COUNT] >= self.min_count
        columns = {"free_energy": np.full(self.bins, np.nan)}
        if known.any():
            columns = self._estimates(totals[:-1], known)
            reference = np.nanargmin(columns["free_energy"])
            columns["free_energy"] -= columns["free_energy"][reference]
            if errors:
                columns["free_energy_stderr"] = self._jackknife(known, int(reference))
        weight = totals[:, _WEIGHT]
        return Profile(
            self.z,
            count=np.rint(totals[:-1, _COUNT]).astype(np.int64),
            probability=weight[:-1] / weight.sum() if weight.any() else np.full(self.bins, np.nan),
            period=self.bins * self.width if self.periodic else None,
            **columns,
        )

    def state_dict(self) -> dict[str, Any]:
        return {"lower": float(self.lower), "width": float(self.width), "sums": self.reduce(self.sums)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.lower, self.width, self.sums = saved["lower"], saved["width"], saved["sums"].to(self.sums.device)

    def _totals(self) -> Array:
        return self.reduce(self.sums.sum(0)).numpy()

    def _estimates(self, totals: Array, known: Any) -> dict[str, Array]:
        """F integrates ⟨n·∇V − div n/β⟩/⟨|∇ξ|⟩ and adds ln⟨|∇ξ|⟩/β.

        That equals the integral of ⟨f⟩, but stays well behaved where ∇ξ nearly vanishes and f does not.
        """
        means = dict(zip(Observation._fields, totals[known].T / totals[known, _COUNT], strict=True))
        period = self.bins * self.width if self.periodic else None

        def at_centres(values: Array) -> Array:  # a bin's mean belongs at the mean of its samples
            return np.interp(self.z, means["cv"], values, period=period)

        slope = at_centres(means["normal_force"] / means["norm"])
        start = 0
        if self.periodic and known.all():
            slope -= slope.mean()  # so that F closes on itself
        elif self.periodic:  # integrate from the end of the widest gap, across which nothing is known
            filled = known.nonzero()[0]
            start = filled[np.diff(filled, prepend=filled[-1] - self.bins).argmax()]
        slope = np.roll(slope, -start)
        integral = np.roll(self.width * (slope.cumsum() - slope / 2), start)
        estimates = {
            "free_energy": integral + at_centres(np.log(means["norm"])) / self.beta,
            "mean_force": at_centres(means["mean_force"]),
            "sigma2": np.exp(at_centres(np.log(means["sigma2"]))),
            "drift": at_centres(means["drift"]),
        }
        return {name: np.where(known, column, np.nan) for name, column in estimates.items()}

    def _jackknife(self, known: Any, reference: int) -> Array:
        groups = self.reduce(self.sums).numpy()[:, :-1]
        groups = groups[groups[..., _COUNT].any(1)]
        if len(groups) < 2:
            return np.full(self.bins, np.nan)
        curves = []
        for left_out in range(len(groups)):
            rest = np.delete(groups, left_out, 0).sum(0)
            rest = np.where(rest[:, :1] > 0, rest, groups[left_out])  # a bin that only this group has seen
            curve = self._estimates(rest, known)["free_energy"]
            curves.append(curve - curve[reference])
        return np.sqrt((len(groups) - 1) * np.var(curves, axis=0))
