"""Where the bins belong, after a search along a long tail of F has made them too wide for the wells."""

import numpy as np

from torchsamp.learning.terrain import Terrain

#: The wells are resolved if this many bins lie within that many kT of the lowest.
FEWEST_BINS, BOTTOM = 8, 2.0
#: The new range leaves out this much probability at either end, and then takes in that many of the old bins more.
TAIL, MARGIN = 1e-3, 2
#: A well that is narrower than a bin leaves no trace in the mean force. It catches replicas, though, so that its bin
#: has this many times the usual count.
CROWDED = 5.0
#: Narrowing must at least gain this factor, to be worth a new search.
LEAST_GAIN = 4


def narrower_range(terrain: Terrain, axis: int) -> tuple[float, float] | None:
    """All that has weight along one CV, or None if the bins resolve the wells or could not do much better."""
    others = tuple(other for other in range(terrain.known.ndim) if other != axis)
    bottom = (terrain.known & (terrain.free_energy < BOTTOM)).any(others)
    if not 0 < bottom.sum() < FEWEST_BINS:
        return None
    mass, count = (
        (table * terrain.known).sum(others) for table in (np.exp(-terrain.free_energy), terrain.profile.count)
    )
    needed = [
        *np.searchsorted(mass.cumsum() / mass.sum(), [TAIL, 1 - TAIL]),
        *np.unravel_index(terrain.wells.cells, terrain.grid.shape)[axis],
        *np.flatnonzero(count > CROWDED * np.median(count[count > 0])),
    ]
    first, last = min(needed) - MARGIN, max(needed) + 1 + MARGIN
    lower, width = terrain.grid.lower[axis], terrain.grid.width[axis]
    return (lower + first * width, lower + last * width) if LEAST_GAIN * (last - first) <= len(mass) else None
