"""Compares fused programs with eager PyTorch, in their values and their first and second derivatives.

What the compiler may round in another way is shaken by a few ulp in further eager runs, and their spread is the
tolerance. What it promises to round as written is not shaken, so a single ulp that reaches a branch is seen.
"""

import contextlib
import inspect
import math
import random
from unittest import mock

import catalogue
import torch
from catalogue import OPERATIONS

from torchsamp.fusion.devices.gpu import GpuOnHost
from torchsamp.fusion.devices.native import Processor
from torchsamp.fusion.lowering import trace
from torchsamp.fusion.program import Program
from torchsamp.fusion.recording.marks import user_values

INPUTS, SHAKES, ULPS = 3, 10, 4
#: A replica that seems wrong gets this many shakes of all sizes, since only a rare one may carry it over a jump.
THOROUGH_SHAKES = 2000
EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 3.0, 1.1, -1.1, 2.5, 41.0, -82.0, math.inf, -math.inf, math.nan]
EXACT_IF_PINNED = catalogue.ARITHMETIC | catalogue.CHOOSING | catalogue.REARRANGING
EXACT = EXACT_IF_PINNED | catalogue.BRANCHING
WITH_EDGES = catalogue.BRANCHING | catalogue.BOUNDED
ADDING = catalogue.SUMS | catalogue.REDUCING | catalogue.LOOPING
#: These branch on one operand alone, and hand the others on.
CONDITION = {"where": 0, "masked_fill": 1, "masked assignment": 1}
#: The derivatives of these reuse their rounded value, or are those of an argument a few ulp away near a pole. Shaking
#: the argument draws such errors afresh.
SENSITIVE = catalogue.SUMS
#: Terms cancel within a derivative's formula. In float64, torch's own trigamma and hardsigmoid have fewer digits.
DERIVATIVE_ERROR = {torch.float32: 5e-4, torch.float64: 1e-7}
#: PyTorch itself has no second derivative of these.
ONCE_DIFFERENTIABLE = {"cdist", "hardsigmoid"}


@contextlib.contextmanager
def with_loops(long_axis=trace.LONG_AXIS, wide_ratio=trace.WIDE_RATIO):
    """However small a program is, its axes of that length become loops."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(trace, LONG_AXIS=long_axis, WIDE_RATIO=wide_ratio))
        for backend in (Processor, GpuOnHost):  # a kernel is cached by its dialect, so each setting needs its own
            dialect = backend.dialect._replace(written_out=-long_axis * wide_ratio)
            stack.enter_context(mock.patch.object(backend, "dialect", dialect))
        yield


def arity(name):
    parameters = inspect.signature(OPERATIONS[name]).parameters.values()
    return sum(parameter.default is parameter.empty for parameter in parameters)


def alone(name, *after):
    """A program is a list of operations, each with the numbers of its operands. The inputs come first."""
    return [(name, tuple(range(arity(name)))), *((other, (INPUTS + i,)) for i, other in enumerate(after))]


def random_program(seed):
    draw, program = random.Random(seed), []
    groups = [catalogue.ARITHMETIC, catalogue.BRANCHING, OPERATIONS, catalogue.LOOPING]
    for count in range(INPUTS, INPUTS + draw.randint(2, 9)):
        name = draw.choice(list(draw.choices(groups, (5, 2, 3, 0.5))[0]))
        operands = [count - 1, *(draw.randrange(count) for _ in range(arity(name) - 1))]
        program.append((name, tuple(draw.sample(operands, len(operands)))))
    return program


def inputs(seed, dtype, width, extreme=False, replicas=600):
    """A third of the replicas are ordinary, a third have some edge values, and a third have nothing else."""
    generator, shape, limits = torch.Generator().manual_seed(seed), (replicas, INPUTS, width), torch.finfo(dtype)
    values = 1.5 * torch.randn(shape, dtype=dtype, generator=generator)
    edges = EDGES
    if extreme:
        values[::2] *= (4 * torch.randn(shape, dtype=dtype, generator=generator)).exp()[::2]
        sizes = limits.max, limits.tiny, limits.tiny / 64, math.log(limits.max) - 0.1, 1 - limits.eps, 1e-20, 1e20
        edges = [*EDGES, *sizes, *(-size for size in sizes)]
    special = torch.tensor(edges, dtype=dtype)[torch.randint(len(edges), shape, generator=generator)]
    share = torch.tensor([0, 0.2, 1]).repeat(replicas // 3).view(-1, 1, 1)
    return torch.where(torch.rand(shape, generator=generator) < share, special, values)


class ShakenGradient(torch.autograd.Function):
    @staticmethod
    def forward(context, x, shake):
        context.shake = shake
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return ShakenGradient.apply(gradient * (1 + context.shake(gradient)), context.shake), None


def evaluate(program, x, shake=None, seen=None):
    values, pinned = list(x.unbind(1)), set()
    for number, (name, operands) in reversed(list(enumerate(program, INPUTS))):
        if name in CONDITION and number not in pinned:
            pinned.add(operands[CONDITION[name]])
        elif name in WITH_EDGES or number in pinned:
            pinned.update(operands)
    for number, (name, operands) in enumerate(program, INPUTS):
        arguments = [values[operand] for operand in operands]
        if shake:
            arguments = [ShakenGradient.apply(argument, shake) for argument in arguments]
        if shake and name in SENSITIVE:
            arguments = [torch.where(each == each.round(), each, each * (1 + shake(each))) for each in arguments]
        value = OPERATIONS[name](*arguments).to(x.dtype)
        if shake:
            size, loose = value.detach().abs(), name in EXACT_IF_PINNED and number not in pinned
            if name in ADDING or loose:
                terms = torch.cat(arguments, 1).detach().nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
                size = size + (1 + terms.clamp(max=1e30)) * (1 + terms.clamp(max=1e3))
            if loose or name not in EXACT:
                noise = shake(value) * (size.nan_to_num(0, 0, 0) + torch.finfo(x.dtype).tiny)
                # Terms that leave a residue in one order of summation may cancel exactly in another.
                cancels = (value.abs() < noise.abs()) & (shake(value).abs() > shake(value).abs())  # in half the runs
                value = value + torch.where(cancels & (name in ADDING), -value.detach(), noise)
            if name in ("sinh", "cosh"):  # PyTorch's overflow with e^x, just before their own values do
                early = value.isinf() & (arguments[0].abs() < math.log(torch.finfo(x.dtype).max) + math.log(2))
                value = torch.where(early & (shake(value) > 0), value.detach().nan_to_num() / 2, value)
            if name in catalogue.CHOOSING:
                value = torch.where((value == 0) & (shake(value) > 0), -(-value + 0), value + 0)  # −0 or 0
        values.append(value)
    if seen is not None:
        seen += values
    return values[-1]


def derivatives(program, x, order, **options):
    x = x.detach().requires_grad_()
    weights = torch.linspace(0.5, 1.5, x[0].numel(), dtype=x.dtype).view(x.shape[1:])
    with torch.enable_grad():
        with user_values() as checked:
            results = [checked(evaluate(program, x, **options))]
        for _ in range(order):
            total = (results[-1] * (weights if len(results) > 1 else weights[0])).sum()
            gradient = None
            if total.requires_grad:
                (gradient,) = torch.autograd.grad(total, x, create_graph=len(results) < order, allow_unused=True)
            results.append(torch.zeros_like(x) if gradient is None or gradient._is_zerotensor() else gradient)
    return tuple(result.detach() for result in results)


def differences(programs, x, order=2, extreme=False):
    """What is wrong with the programs, all in one kernel, as a list of texts."""
    orders = [min(order, 1) if ONCE_DIFFERENTIABLE & {name for name, _ in p} else order for p in programs]

    def everything(x, _):
        return tuple(derivatives(program, x, order) for program, order in zip(programs, orders, strict=True))

    kernel = Program(everything, "fused")
    results = kernel(x)
    assert kernel.path == "fused", kernel.notes
    # oneDNN, which PyTorch uses for some functions on some processors, makes GELU of infinity NaN.
    with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
        found = (faults(program, x, ours, extreme) for program, ours in zip(programs, results, strict=True))
        return [text for texts in found for text in texts]


def faults(program, x, results, extreme=False):
    suspects = sorted({replica for replicas, _ in _compare(program, x, results, extreme) for replica in replicas})
    for some in torch.tensor(suspects).split(20) if suspects else ():
        if found := list(_compare(program, x[some], [part[some] for part in results], extreme, THOROUGH_SHAKES)):
            return [text for _, text in found]
    return []


def _compare(program, x, results, extreme, shakes=SHAKES):
    generator, eps, seen = torch.Generator().manual_seed(0), torch.finfo(x.dtype).eps, []
    truths = derivatives(program, x, len(results) - 1, seen=seen)

    ulps = ULPS if len(program) < 3 else 4 * ULPS  # the roundings that follow can swallow a small shake

    def shake(like):
        signs = 2 * torch.randint(2, like.shape, generator=generator).to(like.dtype) - 1
        # Two runs go all up and all down, and two more by about one ulp, which can land exactly on an edge.
        for run, sign in zip(signs.split(len(x)), (1, -1, 0.7 / ulps, -0.7 / ulps), strict=False):
            run.fill_(sign)
        signs[SHAKES * len(x) :] *= 1e6 ** -torch.rand(like.shape, generator=generator)[SHAKES * len(x) :]
        return signs * ulps * eps * (1 + torch.rand(like.shape, generator=generator)) / 2

    shaken = derivatives(program, x.repeat(shakes, 1, 1), len(results) - 1, shake=shake)
    sizes = torch.cat(seen, 1).detach().nan_to_num(1, 1, 1).abs()
    for order, (ours, truth, others) in enumerate(zip(results, truths, shaken, strict=True)):
        spread = (others.view(shakes, *truth.shape) - truth).abs()
        agreed = (others.view(spread.shape) == truth) | (others.view(spread.shape).isnan() & truth.isnan())
        spread = torch.where(agreed, 0, spread).nan_to_num(math.inf, math.inf).amax(0)
        slack = 2 * spread if len(program) < 3 else 4 * spread
        if len(program) > 2 and any(name not in EXACT for name, _ in program):
            slack = slack + ULPS * eps * truth.nan_to_num(0, 0, 0).abs()  # a later rounding that no shake turned
        if order:
            terms = torch.cat(truths[1 : order + 1], 1).nan_to_num(0, 0, 0).abs().amax((1, 2), keepdim=True)
            slack = 8 * slack + DERIVATIVE_ERROR[x.dtype] * (1 + terms)
        wrong = ~((ours == truth) | (ours.isnan() & truth.isnan()) | ((ours - truth).abs() <= slack) | slack.isinf())
        if order:  # a constant 0 absorbs NaN in a derivative, and the replica is rejected where the value is NaN
            finite = torch.cat(seen, 1).isfinite().all(1) & truths[order - 1].flatten(1).isfinite().all(1)
            wrong &= truth.isfinite() & finite.view(-1, 1, 1)
        if not extreme:  # the point of overflow may move
            wrong[(sizes.log10().abs().nan_to_num(0, 0, 0) > (7 if order else 15)).any(1)] = False
        if wrong.any():
            replicas = wrong.flatten(1).any(1).nonzero().flatten().tolist()
            replica = replicas[0]
            place = wrong[replica]
            yield (
                replicas,
                (
                    f"{program}, {x.dtype}, derivative {order}, {int(wrong.sum())} entries: at {x[replica].tolist()} "
                    f"fused gives {ours[replica][place].tolist()}, and eager {truth[replica][place].tolist()}"
                ),
            )
