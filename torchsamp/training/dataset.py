"""From a run's samples to the features, weights and split that a CV is trained on."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchsamp.cvs import Angles, Concatenate, Dihedrals
from torchsamp.errors import InputError, first_line
from torchsamp.records.samples import Samples

TILE = 1024


def positions_and_weights(samples: Samples) -> tuple[Tensor, Tensor]:
    """Positions ``(frames, replicas, ...)``, and weights ``(frames, replicas)`` that sum to 1."""
    positions, log_weight = samples.positions.detach().cpu(), samples.log_weight.detach().cpu().double()
    if positions.numel() == 0:
        raise InputError("there are no samples to train on. Run with keep_every, so that some are kept.")
    if positions.dim() < 2 or not log_weight.shape == samples.cv.shape[:2] == positions.shape[:2]:
        raise InputError("the samples' positions, cv and log_weight must all start with (frames, replicas).")
    weight = log_weight.flatten().softmax(0).reshape(log_weight.shape)
    if not weight.isfinite().all():
        raise InputError("the samples' log_weight holds NaN or infinity. Leave out those frames.")
    return positions, weight


def seamless(descriptors: nn.Module) -> nn.Module:
    """The same descriptors with angles as cosines and sines, which keeps a network of them smooth."""
    if type(descriptors) is Concatenate:
        return Concatenate(*map(seamless, descriptors.parts))
    if type(descriptors) is Angles:
        return Angles(**{**descriptors.arguments, "cosine": True})
    if type(descriptors) is Dihedrals:
        return Dihedrals(**{**descriptors.arguments, "sincos": True})
    if not isinstance(descriptors, nn.Module):
        raise InputError(f"the descriptors are a {type(descriptors).__name__}. Pass one module, such as Concatenate.")
    return descriptors


def over_frames(function: Callable[[Tensor], Tensor], frames: Tensor, name: str) -> Tensor:
    """Apply a function of replicas to all frames in float64, giving ``(frames, replicas, outputs)``."""
    try:
        with torch.no_grad():
            values = torch.cat([function(tile.double()) for tile in frames.flatten(0, 1).split(TILE)])
        values = values.reshape(*frames.shape[:2], values[0].numel())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the {name} failed on replicas of shape {tuple(frames.shape[2:])}: {first_line(error)}. "
            "Check that it suits the system that was sampled."
        ) from error
    if not values.isfinite().all():
        frame, replica, _ = (~values.isfinite()).nonzero()[0].tolist()
        raise InputError(f"the {name} gave a non-finite value in frame {frame}, replica {replica}. Leave it out.")
    return values.double()


def moments(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and standard deviation of each column of ``(frames, replicas, columns)``."""
    rows, share = values.flatten(0, 1), weight.flatten()
    mean = share @ rows
    return mean, (share @ (rows - mean).square_()).sqrt()


def split(frames: int, replicas: int, lag: int) -> list[tuple[slice, slice | Tensor]]:
    """Indices for training and for validation.

    Frames of one replica are correlated, so whole replicas are held out: every fifth, in case they started in
    order. A lone replica gives up its last fifth.
    """
    needed = lag + 1 if replicas > 1 else 5 * (lag + 2)
    if frames < needed:
        raise InputError(f"training needs {needed} frames or more, not {frames}. Keep more, or shorten the lag.")
    if replicas == 1:
        cut = frames - frames // 5
        return [(slice(cut), slice(None)), (slice(cut, None), slice(None))]
    held_out = torch.arange(replicas) % 5 == 1
    return [(slice(None), ~held_out), (slice(None), held_out)]
