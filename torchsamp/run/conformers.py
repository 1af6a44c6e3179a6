"""A molecule's most probable conformers: the combinations of its CVs' wells that the frames show."""

import math
from typing import Any

import numpy as np

from torchsamp.records.profile import Array
from torchsamp.records.samples import Samples
from torchsamp.report.evidence import Evidence
from torchsamp.report.reweighting import MIN_REPLICAS_INSIDE, Ensemble, free_energy_difference
from torchsamp.run.evidence import Surface

MAX_CONFORMERS, MIN_PROBABILITY = 12, 1e-4
HEAVIEST_SHARE = 0.25  # of a conformer's frames, among which its structure is chosen, so that it is not a hot one


def conformers(
    frames: Samples, surfaces: list[Surface], wells: list[list[dict[str, Any]]], evidence: Evidence, trusted: bool
) -> list[dict[str, Any]]:
    """The most probable first, each with its free energy above that one. `wells` are the summary's, of each surface."""
    shape = frames.potential.shape
    cv = frames.cv.double().view(math.prod(shape), len(surfaces), -1)
    basins = [each.basin[each.tracker.grid.locate(part)[0]] for each, part in zip(surfaces, cv.unbind(1), strict=True)]
    combinations, which = np.unique(np.column_stack(basins), axis=0, return_inverse=True)
    log_weight, which = frames.log_weight.double().numpy(), which.reshape(shape)
    ensemble = Ensemble(np.exp(log_weight - log_weight.max()), evidence.beta, False)
    likeliest = np.argsort(-np.bincount(which.ravel(), ensemble.weight.ravel()), kind="stable")[:MAX_CONFORMERS]
    if len(surfaces) == 1:  # its wells are the conformers, and production has summed them over more frames
        estimates = {number: evidence.estimates[surfaces[0].names[combinations[number, 0]]] for number in likeliest}
    else:
        estimates = {number: ensemble.estimate(1.0 * (which == number)) for number in likeliest}
    ranked = sorted((item for item in estimates.items() if item[1].mean >= MIN_PROBABILITY), key=lambda x: -x[1].mean)
    grids, values = [each.tracker.grid for each in surfaces], cv.flatten(1).numpy()
    lower, widths = (np.concatenate([getattr(grid, name) for grid in grids]) for name in ("lower", "width"))
    periods = np.array([period or 0.0 for grid in grids for period in grid.periods])
    found = []
    for number, estimate in ranked:
        place = np.array([z for own, well in zip(wells, combinations[number], strict=True) for z in own[well]["place"]])
        members, weight = np.flatnonzero(which == number), (ensemble.weight * (which == number)).sum(0)
        if len(surfaces) > 1:  # a CV's well is a sum over all conformers, each of which lies elsewhere within it
            shares = np.exp(log_weight.flat[members] - log_weight.flat[members].max())
            place = place + np.average(_wrapped(values[members] - place, -periods / 2, periods), 0, shares)
            place = _wrapped(place, lower, periods)
        members = members[
            np.argsort(-log_weight.flat[members], stable=True)[: math.ceil(HEAVIEST_SHARE * len(members))]
        ]
        gap = _wrapped(values[members] - place, -periods / 2, periods)
        nearest = members[((gap / widths) ** 2).sum(1).argmin()]
        delta_f, error = free_energy_difference(estimate, ranked[0][1], evidence.beta)
        vouched = trusted and weight.sum() ** 2 >= MIN_REPLICAS_INSIDE * (weight**2).sum()
        found.append(
            {
                "place": place.tolist(),
                "probability": estimate.mean,
                "stderr": estimate.stderr if vouched else None,
                "unwidened_stderr": estimate.stderr,
                "delta_f": delta_f,
                "delta_f_stderr": error if vouched else None,
                "frame": list(divmod(int(nearest), shape[1])),
            }
        )
    return found


def _wrapped(values: Array, lower: Array, periods: Array) -> Array:
    """Each column within one period above its `lower` end. A period of 0 leaves it as it is."""
    return values - periods * np.floor((values - lower) / np.where(periods > 0, periods, 1))
