"""Whether replicas that were prepared in another way stay different from the controls."""

from typing import NamedTuple

import numpy as np

from torchsamp.records.profile import Array

#: A stray's means lie this many times their noise from those of every control, in both halves of the time.
FAR = 4.0
#: Fewer strays than this may have crossed a barrier far above the reach of the check, by luck.
FEWEST_STRAYS = 5
#: A state whose V or F lies this many kT above every control's has too little weight to matter.
TOO_HIGH = 8.0
#: Or all the means together are shifted, by this many standard errors and that share of the feature's spread, in both
#: halves. In the second, this share of it must be left, since what fades by itself is no barrier.
ERRORS, LEAST_SHIFT, LASTING = 5.0, 0.1, 0.6


class Difference(NamedTuple):
    replicas: int  #: that differ: 0, the strays, or all
    shifts: Array  #: of each feature's mean among those


def compare(others: Array, controls: Array, wells: int, beta: float) -> Difference:
    """Each has the shape (replicas, 2 halves of the time, 3, features): the count, the sum and the sum of squares.

    The features are the indicators of the wells, βF, V, and any others.
    """
    sums = np.concatenate([others, controls])
    means, squares = (sums[:, :, moment] / sums[:, :, 0].clip(1) for moment in (1, 2))
    whole, control = means.mean(1), np.arange(len(sums)) >= len(others)
    energies = whole[:, wells : wells + 2] * [1, beta]
    kept = control | (energies < energies[control].max(0) + TOO_HIGH).all(1)
    means, squares, whole, control = means[kept], squares[kept], whole[kept], control[kept]
    spread = np.sqrt((squares.mean((0, 1)) - whole.mean(0) ** 2).clip(0))
    noise = np.sqrt(((means[:, 0] - means[:, 1]) ** 2).mean(0) / 2) + 1e-3 * spread + 1e-300

    apart = (means[~control, None] - whole[control][:, None])[..., wells:] / noise[wells:]
    stray = (np.abs(apart).max(3).min(1) > FAR).all(1)
    if stray.sum() >= FEWEST_STRAYS:
        return Difference(int(stray.sum()), whole[~control][stray].mean(0) - whole[control].mean(0))

    # Without a bias, the two groups need not fill the wells alike. So the time spent in each is fitted too.
    (early, early_error), (late, late_error) = (_group_effect(means[:, half], ~control, wells) for half in (0, 1))
    significant = (np.abs(early) > ERRORS * early_error) & (np.abs(late) > ERRORS * late_error)
    lasting = (np.abs(late) > LEAST_SHIFT * spread) & (late * np.sign(early) > LASTING * np.abs(early))
    shifted = (significant & lasting)[wells:].any()
    return Difference(
        int((~control).sum() * shifted), whole[~control].sum(0) / max((~control).sum(), 1) - whole[control].mean(0)
    )


def _group_effect(means: Array, group: Array, wells: int) -> tuple[Array, Array]:
    """The least-squares effect of being in the group on each feature, and its error, whatever the variances."""
    design = np.column_stack([group, np.ones(len(group)), means[:, 1:wells]])
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ means
    return coefficients[0], np.sqrt(inverse[0] ** 2 @ (means - design @ coefficients) ** 2)
