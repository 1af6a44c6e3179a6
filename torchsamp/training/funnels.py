"""A CV with an output for each of some narrow states, which leads there from far away."""

import os

import torch
from torch import Tensor, nn

from torchsamp.cvs.network import NeuralCV
from torchsamp.intake.copying import private_copy
from torchsamp.records.samples import Samples
from torchsamp.training.dataset import over_frames, seamless, split
from torchsamp.training.fitting import check_options, fit, losses_in
from torchsamp.training.objectives import LeastSquares

#: Of each output. A network alone rests on the few inputs that best tell its state, and a bias would make only those.
LINEARITY = 0.75
STATE_SHARE = 0.3  # of the examples, for each state


def train_funnels(
    frames: Samples,
    inside: Tensor,
    descriptors: nn.Module,
    lag: int,
    *,
    hidden: tuple[int, ...] = (12, 12),
    linearity: float = LINEARITY,
    epochs: int = 40,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> NeuralCV:
    """Each output is near 0 in the hotter half of the frames, and near 1 in its state.

    Its linear part is the sum of all inputs, each by how much it differs between the two, as in a Gō model. The rest is
    a network that foretells the share of the frames within the `lag` that are in the state.

    Args:
        inside: (frames, replicas, states).
    """
    check_options("regression", 1, epochs, linearity, None, None)
    inputs = private_copy(seamless(descriptors), torch.zeros((), dtype=torch.float64), "descriptor")
    features, inside = over_frames(inputs, frames.positions, "descriptors"), inside.double()
    mean = features[frames.potential >= frames.potential.median()].mean(0)
    # By their ranges and not their spreads, so that an input that hardly ever changes gains nothing by that.
    inverse_scale = 1 / (features.amax((0, 1)) - features.amin((0, 1))).clamp(min=1)
    features = (features - mean) * inverse_scale
    weight = frames.log_weight.double().flatten().softmax(0).sqrt()[:, None] * inside.flatten(0, 1)
    centres = (weight / weight.sum(0)).T @ features.flatten(0, 1)

    nearby = nn.functional.avg_pool1d(inside.permute(1, 2, 0), 2 * lag + 1, 1, lag, count_include_pad=False)
    goal = nearby.permute(2, 0, 1)
    share = 1 + STATE_SHARE * (goal / goal.mean((0, 1))).sum(2)
    parts = split(len(share), share.shape[1], 0)
    training, held_out = (LeastSquares(features[x].float(), share[x], goal[x]) for x in parts)
    cv = NeuralCV(inputs, shape=frames.positions.shape[2:], hidden=hidden, seed=seed, outputs=len(centres))
    head, slopes = cv.head.float(), centres / centres.square().sum(1, keepdim=True)
    head.skip.weight.requires_grad_(False).copy_(slopes)
    with torch.enable_grad(), losses_in(out) as log:
        fit(head, training, held_out, epochs, torch.Generator().manual_seed(seed), log, progress)
    for part in (head.requires_grad_(False).skip.bias, *([] if head.last is None else [head.last.weight])):
        part *= 1 - linearity
    head.double().mean.copy_(mean)
    head.inverse_scale.copy_(inverse_scale)
    return cv.eval()
