"""The checks that a potential and a CV pass before a run."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp.errors import InputError, first_line
from torchsamp.intake import probes
from torchsamp.intake.copying import Function
from torchsamp.intake.prepare import prepare

# Far above any thermal energy in the usual units; two Lennard-Jones particles reach it 0.15 σ apart.
ABSURD_ENERGY = 1e10
ABSURD_FORCE = 1e13
POINTS = 5
# Their presence alone proves nothing: relu(x)**3 is smooth enough, and a clamp may never act.
PIECEWISE = {
    **dict.fromkeys(("Relu", "Threshold"), "ReLU"),
    **{"LeakyRelu": "LeakyReLU", "PreluKernel": "PReLU", "RreluWithNoise": "RReLU", "Elu": "ELU or SELU"},
    **{name: name for name in ("Hardtanh", "Hardsigmoid", "Hardswish", "Softshrink")},
    **{name: name.lower() for name in ("Abs", "Max", "Min", "Maximum", "Minimum", "Amax", "Amin", "Sort")},
    **dict.fromkeys(("Clamp", "ClampMin", "ClampMax"), "clamp"),
}


def check_potential(potential: Callable[..., Any], positions: Tensor) -> None:
    """Raise :class:`InputError` unless ``potential`` can be sampled from ``positions``."""
    role = "potential"
    function = prepare(potential, like=positions, role=role)
    if positions.is_meta:
        return
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        energy, force = _at_start(function, positions, role)
        apart = "If particles overlap, start them further apart; otherwise start where it is smooth."
        _refuse(~energy.isfinite(), "the starting energy is not finite", apart)
        _refuse(~force.isfinite(), "the starting force is not finite", apart)
        _refuse(
            (energy.abs() > ABSURD_ENERGY) | (force > ABSURD_FORCE),
            f"the starting energy or force is absurd (up to {energy.abs().max():.3g} and {force.max():.3g})",
            "If particles overlap, start them further apart; otherwise use a larger unit of energy.",
        )
        _check_nearby(*_neighbourhood(function, positions, role), role)


def check_cv(cv: Callable[..., Any], positions: Tensor, *, role: str = "CV") -> list[str]:
    """Raise :class:`InputError` unless ``cv`` can guide a run from ``positions``, and return any warnings.

    A "judge" is only ever evaluated, so its derivatives are not checked.
    """
    function = prepare(cv, like=positions, role=role)
    if positions.is_meta:
        return []
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        value, slope = _at_start(function, positions, role)
        elsewhere = "Start elsewhere, or remove the cause: unfitted weights, or a root or a quotient of zero."
        _refuse(~value.isfinite(), f"the {role} is not finite at the start", elsewhere)
        if role == "judge":
            _check_values(*_neighbourhood(function, positions, role), role)
            return []
        _refuse(~slope.isfinite(), f"the {role}'s gradient is not finite at the start", elsewhere)
        precise, points = _neighbourhood(function, positions, role)
        _check_nearby(precise, points, role)
        nearby = probes.evaluate(precise, points)[1].norm(dim=1).max() if len(points) else torch.zeros(())
        if nearby == 0 and not slope.any():
            raise InputError(
                f"the {role} is constant around the start, so its gradient is zero. If it is an unfitted "
                "network, train it or load its weights; if it saturates, start where it varies."
            )
        _refuse(
            slope <= 1e-10 * nearby,
            f"the {role} has a zero gradient at the start",
            "The sampler needs its direction: move the starting positions a little, or change the CV.",
        )
        if len(points) == 0:
            return [f"the {role} is not finite next to the start, so its derivatives were not checked."]
        operations = probes.operations(precise, points)
        _check_curvature(precise, points, operations, role)
        piecewise = sorted({PIECEWISE[name] for name in operations if name in PIECEWISE})
        if piecewise and probes.finds_kink(precise, points):
            return [
                f"the {role} has kinks, where its gradient jumps, and uses {', '.join(piecewise)}. "
                "They cause rejections and distort the mean force. "
                "Use smooth functions, such as tanh, SiLU or softplus."
            ]
    return []


def _at_start(function: Function, positions: Tensor, role: str) -> tuple[Tensor, Tensor]:
    """The value and the norm of the gradient for every replica, on the CPU."""
    _refuse(
        ~positions.isfinite().reshape(len(positions), -1).all(1),
        "the positions are not finite",
        "Remove the NaN or infinity.",
    )
    values, slopes = [], []
    for tile in probes.tiles(positions.detach()):
        try:
            if role == "judge":
                value, gradient = function(tile.clone()), tile.new_zeros(len(tile), 1)
            else:
                value, gradient = probes.evaluate(function, tile)
        except probes.DetachedError:
            raise InputError(
                f"the {role} is constant or detached: autograd finds no path back to the positions. "
                "Compute it with torch operations, without .detach(), .item(), NumPy or torch.no_grad()."
            ) from None
        except Exception as error:
            raise InputError(
                f"the {role} cannot be differentiated at the start: {first_line(error)}. Compute it with "
                "differentiable torch operations, without NumPy and without changing tensors in place."
            ) from error
        values.append(value.cpu())
        slopes.append(gradient.cpu().double().norm(dim=1))
    return torch.cat(values), torch.cat(slopes)


def _neighbourhood(function: Function, positions: Tensor, role: str) -> tuple[Function, Tensor]:
    """A copy in float64 if there can be one, and distinct points near the start at which it is finite."""
    start = positions.detach()[torch.linspace(0, len(positions) - 1, POINTS).long()]
    try:
        function = prepare(function, like=start.cpu().double(), role=role)
        start = start.cpu().double()
    except InputError:
        pass
    points = start + 1e-3 * probes.length_scale(start) * probes.directions(start, seed=0)
    finite = function(points.clone()).isfinite()
    if role != "judge":
        finite &= probes.evaluate(function, points)[1].isfinite().all(1)
    return function, points[finite]


def _check_values(function: Function, points: Tensor, role: str) -> None:
    if len(points) < 3:
        return
    value, again = function(points.clone()), function(points.clone())
    spread = value.max() - value.min()
    tolerance = 1e-3 * spread + 1e3 * torch.finfo(value.dtype).eps * value.abs().max()
    # Several calls, because a few dropout masks can agree by chance.
    if any((value - function(points.clone())).abs().max() > tolerance for _ in range(3)):
        raise InputError(
            f"the {role} is random: the same positions give different values. Remove the noise, or export it "
            "again after calling .eval(), which turns dropout off."
        )
    if (again[1:3] - function(points[1:3].clone())).abs().max() > tolerance:
        raise _mixing(role)


def _check_nearby(function: Function, points: Tensor, role: str) -> None:
    if len(points) == 0:
        return
    _check_values(function, points, role)
    if probes.evaluate(lambda batch: function(batch)[:1], points)[1][1:].nan_to_num().any():
        raise _mixing(role)
    if not probes.gradient_agrees(function, points):
        raise InputError(
            f"the {role}'s gradient disagrees with finite differences. Look for a part that is detached or "
            "rounded, or for a custom backward that is wrong."
        )


def _check_curvature(function: Function, points: Tensor, operations: set[str], role: str) -> None:
    try:
        if probes.curvature_agrees(function, points):
            return
        problem = "second derivatives disagree with finite differences"
    except RuntimeError as error:
        problem = f"second derivatives cannot be computed ({first_line(error)})"
    if operations & {"Cdist", "EuclideanDist", "Pdist"}:
        raise InputError(
            f"the {role} uses torch.{'pdist' if 'Pdist' in operations else 'cdist'}, which has no second "
            "derivative. Write (a - b).norm(dim=-1) over the pairs, or use the Distances descriptor."
        )
    raise InputError(
        f"the {role}'s {problem}. Use operations that autograd can differentiate twice, in a custom backward "
        "too, and leave out distances from a particle to itself."
    )


def _mixing(role: str) -> InputError:
    return InputError(
        f"the {role} mixes replicas: the value of one depends on the others. Never reduce over the first "
        "axis; give batch norm running statistics, and call .eval() before exporting."
    )


def _refuse(bad: Tensor, problem: str, fix: str) -> None:
    replicas = bad.nonzero().flatten().tolist()
    if replicas:
        more = f" and {len(replicas) - 8} more" if len(replicas) > 8 else ""
        named = ", ".join(map(str, replicas[:8]))
        raise InputError(f"{problem} in replica{'s' * (len(replicas) > 1)} {named}{more}. {fix}")
