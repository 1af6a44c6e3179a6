"""Estimates from many short chains. The replicas are independent, so their spread gives every error."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsamp.engine.tally import NON_FINITE, OUTCOMES
from torchsamp.records.profile import Array
from torchsamp.samplers.base import Outcome

SUPERCHAINS = 8
CAUSES = [outcome.name.lower() for outcome in Outcome if outcome > Outcome.ACCEPTED]


def ratio(numerator: Array, denominator: Array) -> tuple[float, float]:
    """Σ numerator / Σ denominator over replicas, and its standard error. NaN where there is none."""
    total, replicas = float(denominator.sum()), len(numerator)
    if not total > 0:
        return math.nan, math.nan
    mean = float(numerator.sum()) / total
    if replicas < 2:
        return mean, math.nan
    return mean, math.sqrt(((numerator - mean * denominator) ** 2).sum() * replicas / (replicas - 1)) / total


def describe(weight: Array, first: Array, second: Array, centre: float, start: Array) -> dict[str, float]:
    """An observable's mean, errors and R-hat, from each replica's weighted moments about `centre`.

    R-hat is the nested one of Margossian et al. (arXiv:2110.13017), which does not punish chains for being
    short. A superchain is the replicas that began production at like values `start` of the judge, so R-hat
    is 1 once they have forgotten where they began.
    """
    mean, stderr = ratio(first, weight)
    variance = max(ratio(second, weight)[0] - mean**2, 0.0)
    rhat = math.nan
    if len(weight) >= 4 and variance > 0:
        parts = np.array_split(np.argsort(start, kind="stable"), min(SUPERCHAINS, len(weight) // 2))
        between = sum(weight[part].sum() * (ratio(first[part], weight[part])[0] - mean) ** 2 for part in parts)
        rhat = (1 - min(between / weight.sum() / variance, 1 - 1e-6)) ** -0.5
    ess = variance / stderr**2 if stderr > 0 else math.nan
    return {"mean": centre + mean, "stderr": stderr, "sd": math.sqrt(variance), "ess": ess, "rhat": rhat}


class Change(NamedTuple):
    """From the early steps of production to the late ones. NaN where it cannot be told."""

    size: float  #: of the mean
    errors: float  #: the same in standard errors
    memory: float  #: the correlation between a replica's early and late means
    memory_errors: float


def change(weight: Array, first: Array, early_weight: Array, early_first: Array) -> Change:
    influences, means = [], []
    for sums, weights in ((early_first, early_weight), (first - early_first, weight - early_weight)):
        means.append(ratio(sums, weights)[0])
        influences.append((sums - means[-1] * weights) / max(weights.sum(), 1e-300))
    (early, late), size = influences, abs(means[0] - means[1])

    def over(value: float, scale: Any) -> float:
        return value / float(scale) if scale > 0 else math.nan

    norm, together = np.linalg.norm, float(early @ late)
    return Change(
        size,
        over(size, norm(early - late)),
        over(together, norm(early) * norm(late)),
        over(together, norm(early * late)),
    )


def rates(sums: Array) -> dict[str, Any]:
    """The shares of all proposals, from a tally summed over replicas."""
    proposals = sums[OUTCOMES].sum() or math.nan
    accepted, *rejected = (sums[OUTCOMES] / proposals).tolist()
    rejections = dict(zip(CAUSES, rejected, strict=True))
    return {
        "acceptance": accepted,
        "rejections": rejections,
        "non_finite": float(sums[NON_FINITE] / proposals),
    }
