"""Masses, as lengths L = M^(−½) in which every coordinate is about as stiff as every other."""

from typing import Any

import numpy as np

from torchsamp.errors import InputError
from torchsamp.records.profile import Array

#: A replica whose squared forces exceed the median replica's by this factor is still on a wall, and is left out.
OUTLIER = 100.0
#: A length is at most this many times the coordinate's spread so far, which for a soft one grows window by window.
MOST_SPREADS = 4.0
#: A coordinate that feels no force gets at most this many times the longest other length: it may have no bound.
MOST_UNFORCED = 30.0


def are_particles(shape: tuple[int, ...]) -> bool:
    """Whether one replica's positions look like those of particles in two or three dimensions."""
    return len(shape) == 2 and shape[1] in (2, 3)


def share_among_axes(values: Array, shape: tuple[int, ...]) -> Array:
    """The mean over each particle's axes, if there are particles."""
    return np.repeat(values.reshape(shape).mean(1), shape[1]) if are_particles(shape) else values


def thermal_lengths(force2: Array, first: Array, second: Array, shape: tuple[int, ...]) -> Array:
    """How far each coordinate moves for 1 kT, or NaN if it did not move.

    At equilibrium ⟨(β ∂V)²⟩ = β ⟨∂²V⟩, which is local, and so known soon whatever the wells. A soft coordinate that
    has not spread yet feels too little force. The geometric mean with its spread (Seyboldt et al., nutpie) is then
    right for a Gaussian, and at equilibrium it is never the shorter.

    Args:
        force2: each replica's mean of (β ∂V)², (replicas, coordinates), in the user's order.
        first, second: the same of the positions and their squares, about any one point.
    """
    total = (force2 / np.median(force2, 0).clip(1e-300)).clip(max=1e30).mean(1)
    calm = total <= OUTLIER * np.median(total)
    force = np.sqrt(share_among_axes(force2[calm].mean(0), shape))
    spread = np.sqrt(share_among_axes((second[calm].mean(0) - first[calm].mean(0) ** 2).clip(0), shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = np.fmin(np.fmin(1 / force, np.sqrt(spread / force)), MOST_SPREADS * spread)
    if (force > 0).any():
        lengths = np.where(force > 0, lengths, np.minimum(spread, MOST_UNFORCED * lengths[force > 0].max()))
    return np.where(spread > 0, lengths, np.nan)


def given_lengths(masses: Any, shape: tuple[int, ...]) -> Array:
    """From the user's masses: one for each coordinate, or for each particle."""
    values = np.asarray(masses, dtype=float)
    if values.shape == shape[:-1] and values.shape != shape:
        values = values[..., None]
    elif values.size == np.prod(shape):
        values = values.reshape(shape)
    # Broadcasting alone would hand three masses to the three axes of any number of particles.
    if values.size > 1 and values.shape not in (shape, (*shape[:-1], 1)):
        raise InputError(
            f"masses has shape {values.shape}, and a replica {shape}. Give one for each coordinate or each particle."
        )
    return np.broadcast_to(values.item() if values.size == 1 else values, shape).ravel() ** -0.5
