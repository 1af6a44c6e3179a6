"""The kernel's own functions, against SciPy's. Torch's are not the truth here, since some of them have fewer digits."""

import math
import operator

import numpy as np
import pytest
import torch
from scipy import special

from torchsamp.fusion.program import Program
from torchsamp.fusion.recording.marks import user_values

pytestmark = [
    pytest.mark.filterwarnings("error::torchsamp.SamplingWarning"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
    pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str),
]
#: Each function's truth, and its largest error in ulp.
FUNCTIONS = {
    "sqrt": (np.sqrt, 0),
    **{name: (getattr(np, name), 2) for name in "exp sin cos".split()},
    **{name: (getattr(np, name), 4) for name in "expm1 log log1p log2 tanh arctan arcsin arccos tan".split()},
    **{name: (getattr(np, name), 4) for name in "sinh cosh arcsinh arccosh arctanh".split()},
    "erfinv": (special.erfinv, 4),
    "special.ndtri": (special.ndtri, 6),
    "erf": (special.erf, 4),
    "erfc": (lambda x: np.vectorize(math.erfc)(x), 6),
}


def numbers(dtype, seed=0):
    generator = torch.Generator().manual_seed(seed)
    sizes = torch.cat([torch.logspace(-36, 36, 2000), torch.logspace(-2, 3, 6000), 1 + torch.logspace(-7, 0, 500)])
    sizes = torch.cat([sizes.double(), 2 - sizes[-500:].double()]) * (
        1 + 1e-9 * torch.rand(9000, generator=generator).double()
    )
    return torch.cat([sizes, -sizes])[torch.randperm(18000, generator=generator)].to(dtype)


def fused(functions, *arguments):
    def call(arguments, _):
        with user_values():
            return tuple(function(*arguments) for function in functions)

    return Program(call, "fused")(arguments)


def error_in_ulp(ours, truth, floor=0.0):
    """Results smaller than `floor` are judged as if they had that size."""
    ours = ours.numpy()
    truth = truth.astype(ours.dtype)
    same = (ours == truth) | (np.isnan(ours) & np.isnan(truth))
    errors = np.abs(ours - truth) / np.spacing(np.maximum(np.abs(truth), floor).astype(ours.dtype))
    return np.where(same, 0, np.nan_to_num(errors, nan=np.inf)).max()


def test_functions_of_one_argument_are_right_to_a_few_ulp(dtype):
    x = numbers(dtype)
    results = fused([operator.attrgetter(name)(torch) for name in FUNCTIONS], x)
    errors = {
        name: error_in_ulp(ours, FUNCTIONS[name][0](x.double().numpy()))
        for name, ours in zip(FUNCTIONS, results, strict=True)
    }
    assert not {name: error for name, error in errors.items() if error > FUNCTIONS[name][1]}


def test_functions_of_two_arguments_are_right_to_a_few_ulp(dtype):
    x, y = numbers(dtype), numbers(dtype, seed=1)
    power, angle, rest = fused([torch.pow, torch.atan2, torch.fmod], x, y)
    x, y = x.double().numpy(), y.double().numpy()
    assert error_in_ulp(power, x**y) <= 8
    assert error_in_ulp(angle, np.arctan2(x, y)) <= 4
    assert error_in_ulp(rest, np.fmod(x, y)) == 0


def test_the_gamma_functions_are_right_to_a_few_ulp_of_their_terms(dtype):
    x = numbers(dtype)
    x = x[(x.abs() < 1e6) & (x.abs() > 1e-8) & ((x > 0) | ((x > -30) & ((x - x.round()).abs() > 0.05)))]
    results = fused([torch.lgamma, *(lambda x, n=n: x.polygamma(n) for n in range(4))], x)
    x = x.double().numpy()
    truths = special.gammaln(x), *(special.polygamma(n, x) for n in range(4))
    for ours, truth, floor in zip(results, truths, (1, 2, 0, 0, 0), strict=True):
        assert error_in_ulp(ours[x > 0], truth[x > 0], floor) <= 8
        assert error_in_ulp(ours[x < 0], truth[x < 0], 32) <= 32


def test_a_lanes_result_does_not_depend_on_its_neighbours(dtype):
    x, names = numbers(dtype), "exp expm1 log sin cos erf lgamma digamma".split()
    functions = [*(getattr(torch, name) for name in names), lambda x: x**0.3, lambda x: x % 0.7]
    order = x.argsort()
    for mixed, alike in zip(fused(functions, x), fused(functions, x[order]), strict=True):
        torch.testing.assert_close(mixed[order], alike, rtol=0, atol=0, equal_nan=True)
