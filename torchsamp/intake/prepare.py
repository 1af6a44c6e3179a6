"""Whatever the user calls a potential or a CV, as a function from positions to one number per replica."""

import contextlib
import math
import re
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.errors import InputError, first_line
from torchsamp.intake.copying import Conforming, Function, private_copy

ATTRIBUTES = ("periodic_range", "transition_sets")


class Prepared(nn.Module):
    """The result of :func:`prepare`.

    Attributes:
        conforms: whether the module uses tensors that have to be moved during each call.
        needs_two: whether a lone replica has to be doubled, as when the module squeezes its axis away.
        staged: whether PyTorch calls the module as it is, between the fused pieces of a step.
        cost: the counted operations of one replica's value and gradient.
        smooth: whether it has second derivatives and no kinks.
    """

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module
        self.conforms = False
        self.needs_two = False
        self.staged, self.cost, self.smooth = False, 100, True

    def run(self, function: Any, *tensors: Tensor) -> Any:
        """`function(*tensors)`, which uses this module and treats each replica alone, where the module runs."""
        return function(*tensors)

    def forward(self, positions: Tensor) -> Tensor:
        replicas = positions.shape[0]
        doubled = self.needs_two and replicas == 1
        value = self.call(torch.cat([positions, positions]))[:1] if doubled else self.call(positions)
        return value.reshape(replicas).to(positions.dtype)

    def call(self, positions: Tensor) -> Any:
        mode = Conforming(positions) if self.conforms else contextlib.nullcontext()
        # Once optimised, TorchScript loses second derivatives and hides its operations from tracing.
        with torch.jit.optimized_execution(False), mode:
            return self.module(positions)


def prepare(module: Any, *, like: Tensor, role: str) -> Function:
    """A private, frozen, eval-mode copy of ``module`` that maps positions to ``(replicas,)``.

    Args:
        module: a module or a function, which is left as it was.
        like: positions ``(replicas, ...)``. The copy takes their device and dtype, and is tried on the first.
        role: "CV", "potential" or "judge", for messages.
    """
    if isinstance(module, type) or not callable(module):
        found = f"the class {module.__name__}" if isinstance(module, type) else f"a {type(module).__name__}"
        raise InputError(f"the {role} is {found}. Pass an instance of a module, or a function of the positions.")
    if not like.is_floating_point() or like.dim() == 0 or like.numel() == 0:
        raise InputError(
            f"the positions are {like.dtype} of shape {tuple(like.shape)}. Give floats of shape (replicas, ...)."
        )
    inner = module.module if isinstance(module, Prepared) else getattr(module, "_orig_mod", module)
    prepared = Prepared(private_copy(inner, like, role))
    for name in ATTRIBUTES:
        if getattr(module, name, None) is not None:
            setattr(prepared, name, _interval(getattr(module, name), name, role))
    # A batch size that no other axis has, so that a sum over the wrong axis shows.
    replicas = next(n for n in range(3, 4 + like.dim()) if n not in like.shape[1:])
    probe = torch.cat([like[:1].detach()] * replicas)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        value = _first_call(prepared, probe, role)
        _check_output(value, probe, role)
        prepared.needs_two = not _handles_one(prepared, probe, value)
    return prepared


def _first_call(prepared: Prepared, probe: Tensor, role: str) -> Any:
    """Call the module, and turn ``conforms`` on if it takes that to give a clean result."""
    with contextlib.suppress(Exception):
        value = prepared.call(probe.clone())
        if (value.dtype, value.device, value.requires_grad) == (probe.dtype, probe.device, False):
            return value
    prepared.conforms = True
    try:
        return prepared.call(probe.clone())
    except InputError:
        raise
    except Exception as error:
        cause = first_line(error).rstrip(".")
        fix = "It must take any number of replicas along the first axis."
        if re.search("dtype|scalar type|device", cause):
            fix = "If it calls TorchScript, make that an attribute of a module, so that it can be converted."
        elif role != "potential":
            fix += " If it expects descriptors, put them first with --descriptors."
        raise InputError(
            f"the {role} fails on {probe.dtype} positions of shape {tuple(probe.shape)}: {cause}. {fix}"
        ) from error


def _check_output(value: Any, probe: Tensor, role: str) -> None:
    if not isinstance(value, Tensor):
        raise InputError(
            f"the {role} returns a {type(value).__name__}. Return one tensor of shape (replicas,), "
            "computed with torch operations."
        )
    if not value.is_floating_point():
        raise InputError(f"the {role} returns {value.dtype} values. Return real, floating-point ones.")
    if value.dim() == 0 or len(value) != len(probe):
        raise InputError(
            f"the {role} returns shape {tuple(value.shape)} for positions of shape {tuple(probe.shape)}. "
            "Return one value per replica: the first axis counts replicas, so never sum over it or index it."
        )
    outputs = value[0].numel()
    if outputs != 1:
        choices = "0 or 1" if outputs == 2 else f"K, from 0 to {outputs - 1}"
        fix = f"Choose it with --cv-output {choices}." if role == "CV" else "Sum them, or select one."
        raise InputError(f"the {role} returns {outputs} values per replica, and sampling needs one. {fix}")


def _handles_one(prepared: Prepared, probe: Tensor, expected: Tensor) -> bool:
    try:
        alone = prepared(probe[:1].clone())
    except Exception:
        return False
    return probe.is_meta or alone.allclose(expected.flatten()[:1].to(alone), 1e-4, 1e-6, equal_nan=True)


def _interval(bounds: Any, name: str, role: str) -> tuple[float, float]:
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(float, bounds)
        if math.isfinite(high - low) and (low < high or (low == high and name == "transition_sets")):
            return low, high
    raise InputError(f"the {role}'s {name} is {bounds!r}. Give two finite numbers, (low, high).")
