"""Training a CV on the samples that a run kept."""

import contextlib
import copy
import math
import os
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torchsamp.cvs import Coordinates
from torchsamp.cvs.network import Head, NeuralCV
from torchsamp.errors import InputError, warn
from torchsamp.intake.copying import private_copy
from torchsamp.intake.modes import plain_torch
from torchsamp.intake.prepare import prepare
from torchsamp.records.profile import MAX_GRID_CVS
from torchsamp.records.samples import Samples, labels_of
from torchsamp.training.dataset import moments, over_frames, positions_and_weights, seamless, split
from torchsamp.training.objectives import LeastSquares, Objective, SlowAngles, SlowMode, linear_fit, two_states

METHODS = ("tica", "discriminant", "regression")
BATCH = 1024
LARGE_BATCH = 2**15  # for validation and linear fits
BATCHES_PER_EPOCH = 100
LEARNING_RATE = 1e-2
WEIGHT_DECAY = 1e-4
VARIMAX_STEPS = 50


class Report(NamedTuple):
    """How a CV does on the replicas that its training never saw."""

    method: str
    score: float  #: for tica the modes' mean autocorrelation at the lag, and else the share of the variance explained
    timescales: list[float]  #: of those modes, in steps of the run that was learned from

    def __str__(self) -> str:
        if not self.timescales:
            return f"on held-out replicas, it explains {self.score:.1%} of the variance of its target"
        times = ", ".join(f"{time:,.0f}" for time in self.timescales)
        return f"on held-out replicas, its timescale{'s are' if len(self.timescales) > 1 else ' is'} {times} steps"


@plain_torch()
def train_cv(
    samples: Samples,
    *,
    descriptors: nn.Module | None = None,
    method: str = "tica",
    lag: int = 1,
    hidden: tuple[int, ...] = (12, 12),
    target: Callable[[Tensor], Tensor] | None = None,
    threshold: float | None = None,
    linearity: float = 0.5,
    epochs: int = 40,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    outputs: int = 1,
    progress: bool = False,
) -> NeuralCV:
    """Train a float64 CV on the CPU, and keep the epoch that does best on a fifth of the replicas, held out.

    A regression has its target's units. The other methods give mean 0 and variance 1 over the weighted
    samples. They rise with the labels or, if unrelated to those, with the descriptor they follow most.

    Args:
        descriptors: the network's inputs; by default the flattened positions, which do not suit
            a periodic box. Angles enter as cosines, and dihedrals as sines and cosines.
        method: "tica" finds the slowest mode and needs no labels; "discriminant" separates the samples
            above and below ``threshold``; "regression" reproduces the target.
        lag: for "tica", in frames.
        hidden: the widths of the tanh layers.
        target: the CV that gives the labels; by default ``samples.cv``, or the first of several.
        threshold: by default midway between the target's ``transition_sets``, or else the best split in two.
        linearity: from 0 to 1. A slow mode or a discriminant is flat in the wells, where a sampler
            still needs a direction, so this share of it is replaced by its best linear fit.
        epochs: each is 100 batches, drawn by the samples' weights.
        out: a directory for TensorBoard, which gets the losses.
        outputs: for "tica", the number of slow modes, up to three. Each is turned to rest on few descriptors.
        progress: whether to show a bar, with the time left.
    """
    check_options(method, lag, epochs, linearity, target, threshold)
    if outputs not in (range(1, MAX_GRID_CVS + 1) if method == "tica" else [1]):
        raise InputError(f"outputs is {outputs!r}. Give 1 to {MAX_GRID_CVS} for tica, and 1 for the other methods.")
    positions, weight = positions_and_weights(samples)
    inputs = Coordinates() if descriptors is None else seamless(descriptors)
    inputs = private_copy(inputs, torch.zeros((), dtype=torch.float64), "descriptor")
    features = over_frames(inputs, positions, "descriptors")
    cv = NeuralCV(inputs, shape=positions.shape[2:], hidden=hidden, seed=seed, outputs=outputs)
    mean, scale = moments(features, weight)
    varies = scale > 1e-6 * mean.abs()
    if not varies.any():
        raise InputError("the descriptors are constant over the samples. Choose others, or sample for longer.")
    if varies.sum() < outputs:
        raise InputError(f"{outputs} outputs need as many descriptors that vary. Give more, or ask for fewer outputs.")
    inverse_scale = torch.where(varies, 1 / scale, 0.0)
    features = features.sub_(mean).mul_(inverse_scale).float()

    labels = samples.cv.detach().cpu().double().reshape(*weight.shape, -1)[..., 0]
    if target is not None:
        function = prepare(target, like=positions[0].double(), role="target")
        labels = over_frames(function, positions, "target")[..., 0]
        if threshold is None and hasattr(function, "transition_sets"):
            threshold = sum(function.transition_sets) / 2
    label_mean, label_scale = moments(labels[..., None], weight)
    if method != "tica" and not label_scale > 1e-12 * label_mean.abs():
        raise InputError(f"{method} needs labels that are finite and vary. Pass such a CV as the target.")

    parts = split(len(weight), weight.shape[1], lag if method == "tica" else 0)
    objectives: list[Objective]
    if method == "tica":
        which = labels_of(samples)
        objectives = [
            SlowMode(features[part], weight[part], lag, which if which is None else which[part], outputs)
            for part in parts
        ]
    else:
        goal, share = (labels - label_mean) / label_scale, weight
        if method == "discriminant":
            goal, share = two_states(labels, weight, threshold)
        objectives = [LeastSquares(features[part], share[part], goal[part]) for part in parts]

    generator = torch.Generator().manual_seed(seed)
    head = cv.head.float()
    head.skip.weight.data = objectives[0].linear_solution(objectives[0].draw(LARGE_BATCH, generator)).float()
    with torch.enable_grad(), losses_in(out) as log:
        loss = fit(head, objectives[0], objectives[1], epochs, generator, log, progress)
    if method == "tica" and loss > 0.9:
        warn(f"the slowest mode found has an autocorrelation of {1 - loss:.2f}. Shorten the lag, or keep more frames.")
    head.requires_grad_(False)
    cv.report = _report(method, head, objectives[1], samples, lag)
    if method == "regression":
        _transform(head.double(), label_scale.view(1, 1), label_mean)
    else:
        _finish(head, features, weight, labels, linearity, generator)
    head.mean.copy_(mean)
    head.inverse_scale.copy_(inverse_scale)
    return cv.eval()


@plain_torch()
def train_angles(
    samples: Samples,
    torsions: nn.Module,
    *,
    lag: int = 1,
    hidden: tuple[int, ...] = (12, 12),
    linearity: float = 0.5,
    epochs: int = 40,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> NeuralCV:
    """A network with an output for each of a few slow `torsions`: that angle, corrected so that it is slower still.

    A mode of their sines and cosines would fold each circle at its wells, where a sampler then has no direction.
    The correction is scaled down until the outputs keep a slope of `linearity` in every direction. Left alone it would
    make steps and folds, at which the mean force has no bound. The rest is as for `train_cv`.
    """
    check_options("tica", lag, epochs, linearity, None, None)
    (positions, weight), which = positions_and_weights(samples), labels_of(samples)
    inputs = private_copy(torsions, torch.zeros((), dtype=torch.float64), "descriptor")
    angles = over_frames(inputs, positions, "descriptors").float()
    cv = NeuralCV(inputs, shape=positions.shape[2:], hidden=hidden, seed=seed, outputs=angles.shape[2], periodic=True)
    training, held_out = (
        SlowAngles(angles[part], weight[part], lag, which if which is None else which[part])
        for part in split(len(weight), weight.shape[1], lag)
    )
    head = cv.head.float()
    head.skip.requires_grad_(False).weight.copy_(torch.eye(cv.outputs))
    with torch.enable_grad(), losses_in(out) as log:
        fit(head, training, held_out, epochs if hidden else 0, torch.Generator().manual_seed(seed), log, progress)
    if head.requires_grad_(False).last is not None:
        head.last.weight *= (1 - linearity) / max(_steepest_correction(head), 1)  # type: ignore[union-attr]
    cv.report = _report("tica", head, held_out, samples, lag)
    return cv.double().eval()


def _steepest_correction(head: Head) -> float:
    """The largest spectral norm of its Jacobian, over angles from all round each circle."""
    angles = math.tau * torch.rand(LARGE_BATCH, len(head.mean), generator=torch.Generator().manual_seed(0))
    jacobian = torch.func.vmap(torch.func.jacrev(head))(angles) - head.skip.weight
    return float(torch.linalg.matrix_norm(jacobian, 2).max())


def fit(
    head: Head,
    training: Objective,
    validation: Objective,
    epochs: int,
    generator: torch.Generator,
    log: Callable[[str, float, int], None],
    progress: bool,
) -> float:
    """Start from the skip path nearly alone, leave the best weights in ``head``, and return their validation loss."""
    with torch.no_grad():
        head.skip.bias.zero_()
        if head.last is not None:
            head.last.weight.mul_(0.1)
    nonlinear = [weight for name, weight in head.named_parameters() if not name.startswith("skip")]
    groups = [{"params": head.skip.parameters()}, {"params": nonlinear, "weight_decay": WEIGHT_DECAY}]
    optimiser = torch.optim.Adam(groups, LEARNING_RATE, fused=True)  # type: ignore[arg-type]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    held_out = validation.draw(LARGE_BATCH, generator)
    best_loss, best = validation.loss(head, held_out).item(), copy.deepcopy(head.state_dict())
    log("loss/validation", best_loss, 0)
    for epoch in tqdm(range(1, epochs + 1), "training", disable=not progress, unit=" epochs", mininterval=1):
        total = 0.0
        for _ in range(BATCHES_PER_EPOCH):
            loss = training.loss(head, training.draw(BATCH, generator))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            total += loss.item()
        schedule.step()
        score = validation.loss(head, held_out).item()
        log("loss/training", total / BATCHES_PER_EPOCH, epoch)
        log("loss/validation", score, epoch)
        if score < best_loss:
            best_loss, best = score, copy.deepcopy(head.state_dict())
    head.load_state_dict(best)
    return best_loss


def _finish(
    head: Head, features: Tensor, weight: Tensor, labels: Tensor, linearity: float, generator: torch.Generator
) -> None:
    """Give the wells a slope, then fix the origin, the scale and the sign."""
    head.double()
    batch = Objective(features, weight).draw(LARGE_BATCH, generator)
    drawn = features.flatten(0, 1)[batch].double()
    identity, zero = torch.eye(len(head.skip.bias), dtype=torch.float64), torch.zeros_like(head.skip.bias)
    if len(identity) > 1:
        _transform(head, _localising(head(drawn), drawn), zero)
    slopes = linear_fit(drawn, head(drawn)).T
    _transform(head, (1 - linearity) * identity, zero)
    head.skip.weight += linearity * slopes

    values = over_frames(head, features, "network")
    mean, scale = moments(values, weight)
    signs = []
    for standard in ((values.flatten(0, 1)[batch] - mean) / scale).T:
        lean = torch.corrcoef(torch.stack([standard, labels.flatten()[batch]]))[0, 1]
        signs.append(math.copysign(1, lean if lean.abs() > 0.1 else max(standard @ drawn, key=abs)))
    factor = torch.tensor(signs) / scale
    _transform(head, factor.diag(), -mean * factor)


def _localising(values: Tensor, features: Tensor) -> Tensor:
    """The matrix that makes the outputs uncorrelated, and turns them by varimax (Kaiser, 1958) to few features each."""
    values = values - values.mean(0)
    variances, axes = torch.linalg.eigh(values.T @ values / len(values))
    whiten = axes * variances.clamp(min=1e-12).rsqrt()
    loadings, turn = features.T @ values @ whiten / len(values), torch.eye(len(axes), dtype=axes.dtype)
    for _ in range(VARIMAX_STEPS):
        turned = loadings @ turn
        left, _, right = torch.linalg.svd(loadings.T @ (turned**3 - turned * turned.square().mean(0)))
        turn = left @ right
    return (whiten @ turn[:, (loadings @ turn).abs().argmax(0).argsort()]).T


def _transform(head: Head, matrix: Tensor, shift: Tensor) -> None:
    """Fold ξ → matrix·ξ + shift into the weights, where it costs a sampler nothing."""
    head.skip.bias.copy_(matrix @ head.skip.bias + shift)
    for layer in filter(None, (head.skip, head.last)):
        layer.weight.copy_(matrix @ layer.weight)


def _report(method: str, head: Head, held_out: Objective, samples: Samples, lag: int) -> Report:
    batch = held_out.draw(LARGE_BATCH, torch.Generator().manual_seed(0))
    loss = float(held_out.loss(head, batch))
    if isinstance(held_out, LeastSquares):
        return Report(method, 1 - loss / (float(held_out.target[batch].var()) or math.nan), [])
    assert isinstance(held_out, SlowMode)
    steps = lag * samples.spacing
    decays = held_out.decays(head, batch).clamp(1e-9, 1 - 1e-9)
    return Report(method, 1 - loss, (-steps / (-decays).log1p()).tolist())


@contextlib.contextmanager
def losses_in(out: str | os.PathLike[str] | None) -> Iterator[Callable[[str, float, int], None]]:
    if out is None:
        yield lambda tag, value, step: None
        return
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    try:
        writer = SummaryWriter(os.fspath(out))
    except OSError as error:
        raise InputError(f"cannot write the losses to {out} ({error.strerror}). Choose another directory.") from error
    with writer:
        yield writer.add_scalar


def check_options(method: str, lag: int, epochs: int, linearity: float, target: Any, threshold: Any) -> None:
    if method not in METHODS:
        raise InputError(f"there is no training method {method!r}. Choose from {', '.join(METHODS)}.")
    for name, value in (("lag", lag), ("epochs", epochs)):
        if not isinstance(value, Integral) or value < 1:
            raise InputError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    if not 0 <= linearity <= 1:
        raise InputError(f"linearity must lie between 0 and 1, not {linearity}.")
    if threshold is not None and method != "discriminant":
        raise InputError(f"{method} takes no threshold. Leave it out, or choose the discriminant method.")
    if method == "regression" and getattr(target, "periodic_range", None) is not None:
        raise InputError("a smooth network cannot follow a periodic target over its seam. Use the target itself.")
