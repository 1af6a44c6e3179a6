"""Numerical experiments on a function of the positions, which assume nothing about its units."""

import re
from typing import Any

import torch
from torch import Tensor

from torchsamp.intake.copying import Function

# A right derivative matches finite differences at one of these relative steps, whatever the length scale.
STEPS = (1e-5, 1e-3, 1e-7, 1e-4, 1e-2, 1e-6, 1e-8)
TOLERANCE = 1e-3
#: A step at which rounding or noise exceeds this share of the derivative can tell nothing.
MAX_NOISE = 0.05


class DetachedError(Exception):
    """Autograd has no path from the positions to the value."""


def tiles(positions: Tensor) -> tuple[Tensor, ...]:
    """Batches that stay small in memory even if a function forms all pairs of coordinates."""
    return positions.split(min(4096, max(1, 2**22 // positions.shape[1:].numel() ** 2)))


def evaluate(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    """Values ``(points,)`` and flattened gradients ``(points, coordinates)``."""
    if len(points) > (tile := getattr(function, "tile", len(points))):  # so that autograd holds one tile at a time
        values, gradients = zip(*(evaluate(function, part) for part in points.split(tile)), strict=True)
        return torch.cat(values), torch.cat(gradients)
    points = points.detach().requires_grad_()
    value = function(points)
    gradient = _derivative(value, points)
    if gradient is None:
        raise DetachedError
    return value.detach(), gradient.reshape(len(points), -1)


def length_scale(points: Tensor) -> float:
    """A rough size of the system: the extent of a replica, or else its distance from the origin."""
    sizes = float(points[0].max() - points[0].min()), float(points[0].abs().max())
    return next((size for size in sizes if size > 1e-12), 1.0)


def directions(points: Tensor, seed: int) -> Tensor:
    """A random unit vector for each point."""
    noise = torch.randn(len(points), points[0].numel(), generator=torch.Generator().manual_seed(seed))
    # In one dimension unit vectors would coincide.
    noise = noise if noise.shape[1] == 1 else noise / noise.norm(dim=1, keepdim=True)
    return noise.reshape(points.shape).to(points)


def gradient_agrees(function: Function, points: Tensor) -> bool:
    direction = directions(points, seed=1)
    gradient = evaluate(function, points)[1]
    slope = (gradient * direction.reshape(len(points), -1)).sum(1, keepdim=True)
    typical = gradient.square().mean(1).sqrt()
    return _agrees(lambda shifted: function(shifted)[:, None], points, direction, slope, typical)


def curvature_agrees(function: Function, points: Tensor) -> bool:
    direction = directions(points, seed=2)
    variable = points.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(function(variable).sum(), variable, create_graph=True)
    product = _derivative(gradient * direction, variable)
    product = (torch.zeros_like(points) if product is None else product).reshape(len(points), -1)
    return _agrees(lambda shifted: evaluate(function, shifted)[1], points, direction, product, product.norm(dim=1))


def operations(function: Function, points: Tensor) -> set[str]:
    """The names in the autograd graph: "Relu" for ReluBackward0."""
    pending: list[Any] = [function(points.detach().requires_grad_()).grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
    return {re.sub(r"Backward\d*$", "", node.name()) for node in seen}


def finds_kink(function: Function, points: Tensor) -> bool:
    """Zoom in on the roughest spot of a few lines. Only a jump of the gradient keeps its size."""
    for seed, reach in enumerate((0.03, 0.3, 1.0, 3.0)):
        direction = directions(points[:1], seed) * length_scale(points)
        centre, jump = 0.0, 0.0
        for _ in range(4):
            offsets = centre + reach * torch.linspace(-1, 1, 33, dtype=points.dtype, device=points.device)
            line = points[:1] + offsets.reshape(-1, *[1] * (points.dim() - 1)) * direction
            try:
                gradient = torch.cat([evaluate(function, tile)[1] for tile in tiles(line)])
            except Exception:  # the line may leave the function's domain
                break
            roughness = gradient.diff(n=2, dim=0).norm(dim=1).nan_to_num(0, 0)
            previous, jump = jump, float(roughness.max())
            centre, reach = float(offsets[roughness.argmax() + 1]), reach / 16
        else:
            if jump > 0.3 * previous and jump > 1e-4 * gradient.norm(dim=1).nan_to_num(0, 0).max():
                return True
    return False


def _derivative(value: Tensor, points: Tensor) -> Tensor | None:
    return torch.autograd.grad(value.sum(), points, allow_unused=True)[0] if value.requires_grad else None


def _agrees(function: Function, points: Tensor, direction: Tensor, claimed: Tensor, size: Tensor) -> bool:
    """Whether ``claimed`` is the derivative along ``direction`` at most points; one may sit on a kink."""
    agrees = torch.zeros_like(size, dtype=torch.bool)
    decided, centre = agrees.clone(), function(points.clone())
    # A function may compute in single precision, whatever it is given and whatever it returns.
    precision = torch.finfo(torch.float32 if centre.float().to(centre).equal(centre) else points.dtype).eps
    for relative in STEPS:
        step = relative * length_scale(points)
        far_behind, behind, ahead, far_ahead = (function(points + n * step * direction) for n in (-2, -1, 1, 2))
        estimate = (ahead - behind) / (2 * step)
        # A smooth function's fourth difference is far smaller than this, so it measures the values' noise.
        noise = (far_behind + far_ahead - 4 * (behind + ahead) + 6 * centre).norm(dim=1).nan_to_num(0, 0).max() / step
        rounding = 10 * precision * ahead.norm(dim=1) / step
        informative = rounding < MAX_NOISE * size.maximum(estimate.norm(dim=1))
        # A derivative of zero has no size of its own, so the function's stands in.
        informative |= (size == 0) & (10 * precision / relative < TOLERANCE)
        allowed = TOLERANCE * size + rounding + noise.minimum(MAX_NOISE * size)
        decided |= informative
        agrees |= informative & ((estimate - claimed).norm(dim=1) <= allowed)
        if 2 * agrees.sum() > len(points):
            return True
    return bool(2 * agrees.sum() >= decided.sum())
