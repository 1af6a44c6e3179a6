"""Whether replicas differ for long in a way that their wells do not explain."""

import math
from typing import NamedTuple

import numpy as np

from torchsamp.records.profile import Array

#: A stray's means lie this many times their noise from those of every control, in both looks.
FAR = 4.0
#: Fewer strays than this may have crossed a barrier far above the reach of the check, by luck.
FEWEST_STRAYS = 5
#: A state whose V or F lies this many kT above every control's has too little weight to matter.
TOO_HIGH = 8.0
#: Or what sets replicas apart in the first look still does in the second, by this many standard errors,
ERRORS = 4.0
#: and by at least this share of the feature's spread.
LEAST_SHARE = 0.05


class Difference(NamedTuple):
    replicas: int  #: that differ from the others, or 0
    survival: float  #: the share of the difference that lasts from the first look to the second
    shifts: Array  #: of each feature's mean among them


def compare(sums: Array, heated: int, wells: int, beta: float) -> Difference:
    """The first `heated` replicas were prepared in another way than the rest, the controls.

    Args:
        sums: (replicas, 2 looks, 2 halves of each, 3, features): the count, the sum and the sum of squares. The
            features are the indicators of the wells, βF, V, and any others.
    """
    halves, squares = (sums[..., moment, :] / sums[..., 0, :].clip(1) for moment in (1, 2))
    control = np.arange(len(sums)) >= heated
    energies = halves.mean((1, 2))[:, wells : wells + 2] * [1, beta]
    kept = control | (energies < energies[control].max(0) + TOO_HIGH).all(1)
    halves, control = halves[kept], control[kept]
    looks, whole = halves.mean(2), halves.mean((1, 2))
    spread = np.sqrt((squares[kept].mean((0, 1, 2)) - whole.mean(0) ** 2).clip(0))

    def of(group: Array, survival: float) -> Difference:
        return Difference(int(group.sum()), survival, whole[group > 0].mean(0) - whole[group == 0].mean(0))

    noise = np.sqrt((np.diff(halves, axis=2) ** 2).mean((0, 1, 2)) / 2) + 1e-3 * spread + 1e-300
    apart = ((looks[:, None] - looks[control]) / noise)[..., wells:]
    stray = (np.abs(apart).max(3).min(1) > FAR).all(1)
    if stray.sum() >= FEWEST_STRAYS:
        return of(stray, 1.0)

    # The bias itself may have let some controls into a hidden state, though too slowly to give it its weight.
    rest = np.stack([_unexplained(part, wells) for part in halves.reshape(len(halves), 4, -1).swapaxes(0, 1)])
    early, late = rest[:2].mean(0), rest[2:].mean(0)
    lasting, within = (early * late).mean(0), (rest[0] * rest[1] + rest[2] * rest[3]).mean(0) / 2
    errors = lasting * len(early) / (np.linalg.norm(early * late, axis=0) + 1e-300)
    errors = np.where(lasting > (LEAST_SHARE * spread[wells:]) ** 2, errors, 0)
    if errors.max() < ERRORS:
        return Difference(0, 0.0, 0 * spread)
    best = int(errors.argmax())
    mode = early[:, best] + late[:, best]
    mode *= math.copysign(1, (mode**3).sum())  # the smaller group is on the side of the longer tail
    return of(mode > mode.std() / 2, float(lasting[best] / max(within[best], lasting[best])))


def _unexplained(means: Array, wells: int) -> Array:
    """The other features, less what the time spent in each well accounts for."""
    design = np.column_stack([np.ones(len(means)), means[:, 1:wells]])
    return means[:, wells:] - design @ np.linalg.lstsq(design, means[:, wells:])[0]
