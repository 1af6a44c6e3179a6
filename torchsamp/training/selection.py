"""Which replicas and which descriptors a slow mode should be learned from, and which it came to rest on."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsamp.cvs.descriptors import names_of
from torchsamp.cvs.network import NeuralCV
from torchsamp.learning.comparison import FEWEST_STRAYS
from torchsamp.training.dataset import over_frames, seamless
from torchsamp.training.objectives import SlowMode

#: Descriptors are added until their slowest mode decays at most this much faster than that of all together.
ENOUGH = 1.5
#: A replica carries a mode if its mean square of it is this many times the mean replica's.
CARRIES = 5.0
PAIRS = 2**15


def standard_features(descriptors: nn.Module, positions: Tensor) -> Tensor:
    """(frames, replicas, features), each with mean 0 and, unless it is constant, variance 1."""
    features = over_frames(seamless(descriptors), positions, "descriptors")
    return ((features - features.mean((0, 1))) / features.std((0, 1))).nan_to_num(0, 0, 0)


def slowest(features: Tensor) -> tuple[Tensor, float]:
    """The slowest linear mode, (frames, replicas) with variance 1, and the share of it that decays in a frame."""
    objective = SlowMode(features, torch.ones(features.shape[:2], dtype=torch.float64), 1)
    mode = features @ objective.linear_solution(objective.draw(PAIRS, torch.Generator().manual_seed(0)))
    mode = (mode - mode.mean()) / mode.std().clamp(min=1e-300)
    return mode, float(mode.diff(dim=0).square().mean() / 2) or 1.0


def typical_replicas(features: Tensor) -> Tensor:
    """Leave out the very few that crossed some barrier by luck. Theirs would be the slowest mode, at any height."""
    kept = torch.arange(features.shape[1])
    for _ in range(features.shape[2]):
        squares = slowest(features[:, kept])[0].square().mean(0)
        carriers = squares > CARRIES
        if carriers.sum() >= FEWEST_STRAYS or squares[carriers].sum() < squares.sum() / 2:
            break
        kept = kept[~carriers]
    return kept


def fewest_descriptors(candidates: Sequence[nn.Module], positions: Tensor) -> list[nn.Module]:
    """Those that the slowest mode needs. The rest would cost time, and a bias would push them where no sample was."""
    columns = [standard_features(candidate, positions) for candidate in candidates]

    def decay(chosen: list[int]) -> float:
        return slowest(torch.cat([columns[index] for index in chosen], 2))[1]

    chosen, best = list[int](), decay(list(range(len(columns))))
    while not chosen or decay(chosen) > ENOUGH * best:
        chosen.append(min(set(range(len(columns))) - set(chosen), key=lambda index: (decay([*chosen, index]), index)))
    return [candidates[index] for index in sorted(chosen)]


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


def reliance(cv: NeuralCV, positions: Tensor) -> dict[str, float]:
    """Each descriptor's share of the CV's squared slope, in units of its spread over the frames; the greatest first."""
    features = over_frames(cv.descriptors, positions, "descriptors").flatten(0, 1)
    features = features[:: max(1, len(features) // PAIRS)]
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(cv.head(features.requires_grad_()).sum(), features)
    squares = (slope * features.detach().std(0)).square().mean(0)
    names = names_of(cv.descriptors)
    names = names if len(names) == len(squares) else [f"feature {index}" for index in range(len(squares))]
    shares: dict[str, float] = defaultdict(float)
    for name, share in zip(names, (squares / squares.sum()).tolist(), strict=True):
        shares[name] += share
    return dict(sorted(shares.items(), key=lambda item: -item[1]))
