"""The compiler computes what PyTorch does. Set TORCHSAMP_FUZZ_MINUTES to try random programs for that long."""

import contextlib
import itertools
import os
import time

import catalogue
import pytest
import torch
from differential import alone, derivatives, differences, faults, inputs, random_program, with_loops

pytestmark = pytest.mark.filterwarnings("error::torchsamp.SamplingWarning")
DTYPES = torch.float32, torch.float64
PROGRAMS_TO_A_KERNEL = 12


def dtypes(slow=None):
    cases = [pytest.param(dtype, marks=[pytest.mark.slow] * (dtype == slow)) for dtype in DTYPES]
    return pytest.mark.parametrize("dtype", cases, ids=str)


def assert_none(found):
    assert not found, "\n".join(found)


@dtypes()
def test_elementwise_operations_have_torchs_values_over_the_whole_range(dtype):
    programs = [alone(name, "pin") for name in catalogue.ELEMENTWISE]
    assert_none(differences(programs, inputs(0, dtype, 1, extreme=True, replicas=6000), order=0, extreme=True))


@dtypes(slow=torch.float64)
def test_elementwise_operations_have_torchs_derivatives(dtype):
    assert_none(differences(list(map(alone, catalogue.ELEMENTWISE)), inputs(1, dtype, 1)))


@dtypes(slow=torch.float32)
def test_operations_along_an_axis_have_torchs_values_and_derivatives(dtype):
    assert_none(differences(list(map(alone, catalogue.REARRANGING | catalogue.REDUCING)), inputs(2, dtype, 4)))


@dtypes(slow=torch.float32)
def test_operations_over_long_axes_have_torchs_values_and_derivatives(dtype):
    with with_loops():
        assert_none(differences(list(map(alone, catalogue.LOOPING)), inputs(3, dtype, 4)))


@pytest.mark.slow
@dtypes()
def test_every_operation_is_right_within_a_loop(dtype):
    with with_loops(4, 1):
        assert_none(differences(list(map(alone, catalogue.OPERATIONS)), inputs(4, dtype, 4)))


def random_differences(seed):
    programs = [random_program(PROGRAMS_TO_A_KERNEL * seed + i) for i in range(PROGRAMS_TO_A_KERNEL)]
    # Derivatives have branches of their own, which make more values exact, so some kernels go without.
    with [contextlib.nullcontext(), with_loops(4, 1), with_loops(), with_loops(4), contextlib.nullcontext()][seed % 5]:
        return differences(programs, inputs(seed, DTYPES[seed % 2], 4), order=0 if seed % 6 > 3 else 2)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 8])
def test_random_programs_have_torchs_values_and_derivatives(seed):
    assert_none(random_differences(seed))


@pytest.mark.skipif("TORCHSAMP_FUZZ_MINUTES" not in os.environ, reason="TORCHSAMP_FUZZ_MINUTES is not set")
def test_random_programs_for_minutes():
    """With `pytest -s`, it prints each difference as it goes."""
    end, failed = time.monotonic() + 60 * float(os.environ["TORCHSAMP_FUZZ_MINUTES"]), []
    first = int(os.environ.get("TORCHSAMP_FUZZ_SEED", "6"))
    for seed in itertools.count(first):
        try:
            found = random_differences(seed)
        except Exception as error:
            found = [repr(error)]
        if found:
            failed.append(seed)
            print(*(f"seed {seed}: {text}" for text in found), sep="\n", flush=True)
        if time.monotonic() > end:
            break
    print(f"{(seed + 1 - first) * PROGRAMS_TO_A_KERNEL} programs, with the seeds {first} to {seed}")
    assert not failed


def test_autograds_zeros_without_memory_are_recorded():
    program = [("norm 0", (0,)), ("alpha", (3, 0)), ("abs", (4,)), ("common factor", (5, 3))]
    assert_none(differences([program], inputs(0, torch.float32, 4)))


def test_an_error_of_500_ulp_is_no_matter_of_rounding():
    program, x = [("exp", (0,)), ("mul", (3, 1)), ("tanh", (4,))], inputs(0, torch.float32, 4)
    (value,) = derivatives(program, x, 0)
    assert not faults(program, x, [value]) and faults(program, x, [value * (1 + 500 * torch.finfo(x.dtype).eps)])
