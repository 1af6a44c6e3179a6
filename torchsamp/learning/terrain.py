"""Reads a profile as a terrain: its wells, its barriers, and the tables that the diffusion and bias follow."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from torchsamp.records.profile import Array, Profile

#: A dip counts as a well if it is this many kT deep, and lies no more than this many above the lowest.
LEAST_DEPTH, MOST_HEIGHT = 0.5, 12.0


class Terrain:
    """A profile on evenly spaced points, with its gaps filled.

    Attributes:
        known: where the profile has an F.
        free_energy: βF, least at 0.
        log_sigma2: ln σ², or 0 if none is known.
        height: βF − ln σ, least at 0. This is the free energy along the arc length ∫dz/σ, so it does not
            change when the CV is rescaled or warped.
    """

    def __init__(self, profile: Profile, beta: float) -> None:
        self.profile, self.z, self.period = profile, profile.z, profile.period
        self.known = np.isfinite(profile.free_energy)
        self.free_energy = self._filled(beta * profile.free_energy)
        self.free_energy -= self.free_energy.min()
        self.log_sigma2 = self._filled(np.log(np.where(profile.sigma2 > 0, profile.sigma2, np.nan)))
        self.height = self.free_energy - 0.5 * self.log_sigma2
        self.height -= self.height.min()

    @functools.cached_property
    def barriers(self) -> Array:
        """`height` between the outermost wells, and level beyond them: the walls need no help."""
        if self.period and len(self.wells) > 1:
            return self.height
        return self.height[np.arange(len(self.z)).clip(min(self.wells), max(self.wells))]

    def transition_sets(self) -> tuple[float, float]:
        """A tenth of the way in from each of the two deepest wells, or the flanks of a single well."""
        if len(self.wells) == 1:
            mass = np.cumsum(np.exp(-self.free_energy) * self.known + 1e-300)
            low, high = np.interp([0.16, 0.84], mass / mass[-1], self.z + (self.z[1] - self.z[0]) / 2)
        else:
            step = np.exp(-0.5 * self.log_sigma2)
            arc = np.cumsum(step) - step / 2
            start, end = sorted(arc[self.wells[:2]])
            low, high = np.interp([0.9 * start + 0.1 * end, 0.1 * start + 0.9 * end], arc, self.z)
        return float(low), float(high)

    def resembles(self, earlier: "Terrain", depth: float) -> bool:
        """Whether, below `depth`, this reaches hardly further than an earlier one and has the same shape."""
        mine, theirs = (terrain.known & (terrain.height < depth) for terrain in (self, earlier))
        if mine.sum() < 2 or theirs.sum() < 2:
            return depth == 0
        change = np.interp(earlier.z[theirs], self.z, self.height) - earlier.height[theirs]
        reach, earlier_reach = (used.sum() * (z[1] - z[0]) for used, z in ((mine, self.z), (theirs, earlier.z)))
        return bool(reach < 1.02 * earlier_reach and change.std() < 0.15)

    def paper_scale(self, alpha: ArrayLike, dimension: int) -> Array:
        """The paper's κ for a = e^{αβF}/σ², summed over the visited bins.

        Those that are not known yet count too: over the first known bin alone, κ would be huge and stop the chain.
        """
        used = self.known | (self.profile.count > 0) if self.known.any() else ~self.known
        log_boost = np.multiply.outer(alpha, self.free_energy[used]) - self.log_sigma2[used]
        log_norm = 0.5 * np.logaddexp(np.log(max(dimension - 1, 1e-300)), 2 * log_boost)
        return 1 / ((self.z[1] - self.z[0]) * np.exp(log_norm - self.free_energy[used]).sum(-1))

    def _filled(self, values: Array) -> Array:
        known = np.isfinite(values)
        if not known.any():
            return np.zeros_like(values)
        return np.interp(self.z, self.z[known], values[known], period=self.period)

    @functools.cached_property
    def wells(self) -> list[int]:
        """The indices of the wells of `height`, deepest first."""
        size, height = len(self.z), np.where(self.known, self.height, self.height + 1e-9)
        beyond = height if self.period else np.full(size, np.inf)
        line = np.concatenate([beyond, height, beyond])
        dips = np.flatnonzero((height < line[size - 1 : 2 * size - 1]) & (height <= line[size + 1 : 2 * size + 1]))
        wells = [int(height.argmin())]
        for dip in sorted(set(dips.tolist()) - set(wells), key=height.__getitem__):
            passes = [
                np.maximum.accumulate(way)[way < height[dip]].min(initial=np.inf)
                for way in (line[size + dip :], line[size + dip :: -1])
            ]
            if min(passes) - height[dip] > LEAST_DEPTH and height[dip] < MOST_HEIGHT:
                wells.append(dip)
        return wells


def on_even_grid(profile: Profile, bins: int, measured: Profile) -> Profile:
    """A stored profile on `bins` even points over its known range, with σ² from `measured` if it has none."""
    known = np.isfinite(profile.free_energy)
    z = profile.z[known]
    even = z[0] + profile.period * np.arange(bins) / bins if profile.period else np.linspace(z[0], z[-1], bins)
    source = profile if (profile.sigma2 > 0).any() else measured
    has = source.sigma2 > 0
    sigma2 = np.interp(even, source.z[has], source.sigma2[has], period=profile.period) if has.any() else even * np.nan
    free_energy = np.interp(even, z, profile.free_energy[known], period=profile.period)
    return Profile(even, free_energy, sigma2=sigma2, period=profile.period)
