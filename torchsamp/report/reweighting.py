"""Averages, free-energy differences and profiles from weighted frames, at any temperature that they cover."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsamp.errors import InputError, warn
from torchsamp.learning.marginals import histogram_profile
from torchsamp.records.profile import Array, Profile
from torchsamp.report.statistics import Estimate, Moments, circular_mean, estimate
from torchsamp.report.text import with_error

MIN_WEIGHT_ESS = 100  # of all frames, at another temperature; weights that miss their target leave a handful
MAX_TAIL_INDEX = 0.6  # of those weights, as in Pareto smoothing; from ½ on they have no variance
MIN_REPLICAS_INSIDE = 5  # effective ones on either side of a region's border, or its error is itself a guess
MAX_GROUPS, MIN_COUNT = 64, 10  # of replicas, for a profile's errors; and of frames, for a bin to be known
DEFAULT_BINS = 72, 36  # along one coordinate, and along each of two
OUTLYING = 2e-4  # of the frames at either end, which a profile's range leaves out


class Average(NamedTuple):
    """A value and its standard error, which is infinite where the frames cannot vouch for the value."""

    mean: float
    stderr: float

    def __repr__(self) -> str:
        mean, stderr = (value if math.isfinite(value) else None for value in self)
        return with_error(mean, stderr)


class Ensemble(NamedTuple):
    """The weights of some frames, (frames, replicas), at the temperature that is asked about."""

    weight: Array
    beta: float
    doubted: bool  #: whether the errors are withheld, of which the user has been told

    @classmethod
    def at(cls, log_weight: Array, potential: Array, own_beta: float, beta: float, doubted: bool) -> "Ensemble":
        log_weight = log_weight - (beta - own_beta) * potential
        weight = np.exp(log_weight - log_weight.max())
        if not math.isclose(beta, own_beta, rel_tol=1e-4) and (cause := _poor_coverage(weight, log_weight)):
            warn(
                f"the frames do not cover {own_beta / beta:.3g} times the run's temperature: {cause}. The errors are "
                "withheld. Run at that temperature, or with a ladder that reaches it (--tempering)."
            )
            doubted = True
        return cls(weight, beta, doubted)

    def average(self, values: Array, circle: tuple[float, float] | None = None) -> Average:
        if circle:
            angle = values * (2 * math.pi / (circle[1] - circle[0]))
            mean, stderr, *_ = circular_mean(self.estimate(np.cos(angle)), self.estimate(np.sin(angle)), circle)
            if math.isnan(mean):
                warn("this periodic quantity has no mean direction. Average its cosine and its sine, or a region.")
            return self._vouched(mean, stderr, True)
        found, covered = self.estimate(values), True
        if (is_region := bool(np.isin(values, (0, 1)).all())) or np.ptp(values) == 0:
            covered = self._covers(values == 1, "the region" if is_region else "any other value", strict=False)
            covered = covered and self._covers(values == 0, "the outside of the region", strict=False)
        return self._vouched(found.mean, found.stderr, covered)

    def delta_f(self, state: Any, reference: Any) -> Average:
        covered = [self._covers(inside, name) for inside, name in ((state, "the state"), (reference, "the reference"))]
        mean, stderr = free_energy_difference(self.estimate(1.0 * state), self.estimate(1.0 * reference), self.beta)
        return self._vouched(mean, stderr, all(covered))

    def profile(self, columns: Sequence[Array], circles: Sequence[Any], bins: Sequence[int] | None) -> Profile:
        bins = bins or [DEFAULT_BINS[len(columns) - 1]] * len(columns)
        axes, cell, inside = [], np.zeros(self.weight.shape, int), np.ones(self.weight.shape, bool)
        for values, circle, count in zip(columns, circles, bins, strict=True):
            low, high = circle or np.quantile(values, [OUTLYING, 1 - OUTLYING])
            if not high > low:
                raise InputError("this coordinate has the same value in all frames, so it has no free energy.")
            place = np.floor((values - low) / (high - low) * count).astype(int)
            place = place % count if circle else np.where(values == high, count - 1, place)
            cell, inside = cell * count + place, inside & (place >= 0) & (place < count)
            axes.append(low + (np.arange(count) + 0.5) * (high - low) / count)
        size, replicas = math.prod(bins) + 1, self.weight.shape[1]
        groups = min(replicas, MAX_GROUPS)
        index = (np.arange(replicas) % groups * size + np.where(inside, cell, size - 1)).ravel()
        counts, weights = (
            np.bincount(index, x, groups * size).reshape(groups, size) for x in (None, self.weight.ravel())
        )
        periods = [circle and circle[1] - circle[0] for circle in circles]
        z: Any = tuple(axes) if len(axes) > 1 else axes[0]
        profile = histogram_profile(z, periods, counts, weights, self.beta, MIN_COUNT)
        if self.doubted:
            profile.free_energy_stderr[...] = np.nan
        return profile

    def estimate(self, values: Array) -> Estimate:
        centre = float(values.mean()) * (not np.isin(values, (0, 1)).all())
        whole = Moments(*((self.weight * (values - centre) ** power).sum(0) for power in range(3)))
        return estimate(whole, whole, np.zeros(self.weight.shape[1]), centre)

    def _covers(self, inside: Any, name: str, strict: bool = True) -> bool:
        weight = (self.weight * inside).sum(0)
        cure = "Run for longer, or with a CV that leads there."
        if strict and not weight.any():
            raise InputError(f"no frame lies in {name}. Check its bounds and their unit. {cure}")
        if (replicas := weight.sum() ** 2 / ((weight**2).sum() or 1)) < MIN_REPLICAS_INSIDE:
            warn(f"only {replicas:.0f} replica(s) bring weight to {name}, so the error is withheld. {cure}")
        return bool(replicas >= MIN_REPLICAS_INSIDE)

    def _vouched(self, mean: float, stderr: float, covered: bool) -> Average:
        return Average(float(mean), float(stderr) if covered and not self.doubted and stderr >= 0 else math.inf)


def free_energy_difference(state: Estimate, reference: Estimate, beta: float) -> tuple[float, float]:
    """Of two probabilities, with its standard error."""
    influence, replicas = state.influence / state.mean - reference.influence / reference.mean, len(state.influence)
    stderr = math.sqrt((influence**2).sum() * replicas / (replicas - 1)) if replicas > 1 else math.nan
    return math.log(reference.mean / state.mean) / beta, stderr / beta


def _poor_coverage(weight: Array, log_weight: Array) -> str | None:
    if (ess := weight.sum() ** 2 / (weight**2).sum()) < MIN_WEIGHT_ESS:
        return f"their weights leave {ess:.0f} effective frames"
    tail = np.sort(log_weight.ravel())[-round(3 * math.sqrt(log_weight.size)) :]
    return "the few of most extreme energy would decide" if (tail - tail[0]).mean() > MAX_TAIL_INDEX else None
