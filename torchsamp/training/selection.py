"""Which replicas and which descriptors a slow mode should be learned from, and which it came to rest on."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.cvs.descriptors import names_of
from torchsamp.cvs.network import NeuralCV
from torchsamp.intake.copying import private_copy
from torchsamp.learning.comparison import MIN_OUTLIERS
from torchsamp.training.dataset import over_frames, seamless
from torchsamp.training.objectives import SlowMode

#: Descriptors are added until their slowest mode decays at most this much faster than that of all together.
ENOUGH = 1.5
#: A replica carries a mode if its mean square of it is this many times the mean replica's.
CARRIES = 5.0
MAX_DECAY, MIN_LAGS = 0.25, 8  # of the slowest mode in a lag; and the lags that a trajectory must hold
GAP = 4.0  # between the rates of two modes, beyond which the second counts as fast
PAIRS = 2**15


def standard_features(descriptors: nn.Module, positions: Tensor) -> Tensor:
    """(frames, replicas, features), each with mean 0 and, unless it is constant, variance 1."""
    features = over_frames(seamless(descriptors), positions, "descriptors")
    return ((features - features.mean((0, 1))) / features.std((0, 1))).nan_to_num(0, 0, 0)


def slowest(features: Tensor, lag: int = 1, labels: Tensor | None = None, count: int = 1) -> tuple[Tensor, Tensor]:
    """The slowest linear modes, (frames, replicas, count) with variance 1, and each one's decay in a lag."""
    objective = SlowMode(features, torch.ones(features.shape[:2], dtype=torch.float64), lag, labels, count)
    batch = objective.draw(PAIRS, torch.Generator().manual_seed(0))
    slopes = objective.linear_solution(batch)
    modes = features @ slopes.T
    decays = objective.decays(lambda pairs: pairs @ slopes.T, batch)  # type: ignore[arg-type]
    decays = torch.nn.functional.pad(torch.where(decays > 0, decays, 1), (0, count - len(decays)), value=1)
    return (modes - modes.mean((0, 1))) / modes.std((0, 1)).clamp(min=1e-300), decays


def informative_lag(features: Tensor, labels: Tensor | None) -> int:
    """In frames: long enough for the fast motions to be forgotten, while most of the slowest is still there."""
    lag = 1
    while 2 * lag <= len(features) // MIN_LAGS and slowest(features, 2 * lag, labels)[1][0] < MAX_DECAY:
        lag *= 2
    return lag


def slow_count(features: Tensor, lag: int, labels: Tensor | None, most: int) -> int:
    """The number of modes before the first wide gap in the rates, up to `most`."""
    rates = -(-slowest(features, lag, labels, most + 1)[1].clamp(max=1 - 1e-9)).log1p().numpy()
    return next((count for count in range(1, most) if rates[count] > min(GAP * rates[count - 1], 1)), most)


def typical_replicas(features: Tensor, labels: Tensor | None = None) -> Tensor:
    """Leave out the very few that crossed some barrier by luck. Theirs would be the slowest mode, at any height."""
    kept = torch.arange(features.shape[1])
    for _ in range(features.shape[2]):
        squares = (
            slowest(features[:, kept], 1, labels if labels is None else labels[:, kept])[0][..., 0].square().mean(0)
        )
        carriers = squares > CARRIES
        if carriers.sum() >= MIN_OUTLIERS or squares[carriers].sum() < squares.sum() / 2:
            break
        kept = kept[~carriers]
    return kept


def fewest_descriptors(columns: Sequence[Tensor], lag: int, labels: Tensor | None, count: int) -> list[int]:
    """Those that the slowest modes need. The rest would cost time, and a bias would push them where no sample was.

    Args:
        columns: the `standard_features` of each candidate.
    """

    def decay(chosen: list[int]) -> float:
        return float(slowest(torch.cat([columns[index] for index in chosen], 2), lag, labels, count)[1].sum())

    chosen, best = list[int](), decay(list(range(len(columns))))
    while len(chosen) < min(count, len(columns)) or (decay(chosen) > ENOUGH * best and len(chosen) < len(columns)):
        chosen.append(min(set(range(len(columns))) - set(chosen), key=lambda index: (decay([*chosen, index]), index)))
    return sorted(chosen)


def as_its_own_cv(descriptor: nn.Module, shape: Sequence[int]) -> NeuralCV | None:
    """A lone periodic descriptor, unchanged. A network would fold the circle, and give two places one value."""
    period, cv = getattr(descriptor, "periodic_range", None), NeuralCV(descriptor, shape=shape, hidden=())
    if period is None or cv.features > 1:
        return None
    cv.double().requires_grad_(False)
    cv.head.skip.weight.fill_(1)
    cv.head.skip.bias.zero_()
    cv.periodic_range = period
    return cv.eval()


def reliance(cv: NeuralCV, positions: Tensor, torsions: Any = None) -> list[dict[str, float]]:
    """For each output, each descriptor's share of its squared slope, in units of its spread; the greatest first.

    Args:
        torsions: what a molecule's `torsion_sets` gives, which names them.
    """
    cv = private_copy(cv, torch.zeros((), dtype=torch.float64), "CV")
    stride = max(1, positions.shape[0] * positions.shape[1] // PAIRS)
    features = over_frames(cv.descriptors, positions[::stride], "descriptors").flatten(0, 1).requires_grad_()
    names = feature_names(cv.descriptors, torsions)
    names = names if len(names) == features.shape[1] else [f"feature {index}" for index in range(features.shape[1])]
    found = []
    for output in range(cv.outputs):
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(cv.head(features)[:, output].sum(), features)
        squares, shares = (
            (slope * features.detach().std(0, correction=0)).square().mean(0),
            defaultdict[str, float](float),
        )
        for name, share in zip(names, (squares / (squares.sum() or 1)).tolist(), strict=True):
            shares[name] += share
        found.append(dict(sorted(shares.items(), key=lambda item: -item[1])))
    return found


def feature_names(descriptors: nn.Module, torsions: Any) -> list[str]:
    known = {
        f"dihedrals:{'-'.join(map(str, chain))}": name
        for name, atoms in (torsions or {}).get("torsions", {}).items()
        for chain in (atoms, atoms[::-1])
    }
    return [known.get(name, name) for name in names_of(descriptors)]


def in_words(shares: dict[str, float]) -> str:
    return ", ".join([f"{name} ({share:.0%})" for name, share in shares.items() if share >= 0.01][:8])
