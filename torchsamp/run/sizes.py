"""What a step costs, how long production is by default, and what fits in the memory. None of it reads the clock."""

import math

from torchsamp.engine.memory import available_memory
from torchsamp.errors import InputError
from torchsamp.learning.estimator import bytes_needed
from torchsamp.method.target import FEW_COORDINATES, Target
from torchsamp.records.settings import MAX_REPLICAS

STEPS = 50_000  # of production by default
TRANSITIONS = 40  # of each replica, for which a slow system takes more steps
MAX_OPERATIONS = 2e12  # that those further steps may cost in all: a few minutes of two processor cores
USUAL_REPLICAS = 256  # a larger batch uses up the budget of operations sooner
MIN_TRANSITIONS = 12  # that each replica of such a batch still gets
FIRST_STEPS = 2000  # of production with a precision, before its errors are first read
FIRST_TRANSITIONS = 8  # of each replica in that time, where they take more steps
COSTLY = 1e6  # operations in a step, beyond which production takes fewer steps
MIN_STEPS = 5000  # of production for the costliest model
OBSERVATION = 5  # gradients of the CV that one observation costs, about
OBSERVATIONS_SHARE = 0.1  # of the steps' cost that all observations may add
#: What the sampler itself spends on each coordinate, in a step and in a substep.
SAMPLER_OPERATIONS, SUBSTEP_OPERATIONS = 60, 6
SUBSTEPS = 4  # of the stiff part in each step, where they pay
SUBSTEP_GAIN = 2.5  # by which they lengthen a peptide's step at the same acceptance
MIN_SUBSTEP_SAVING = 1.4  # by the counts; a smaller one is lost again, since a longer kernel runs less well
HOST_OPERATIONS = 5e7  # what the host's work on a batch of frames costs, about
READING_OPERATIONS = 1e5  # what one reading of F costs for each cell
#: So that the profile's table can be read back.
MAX_CELLS = 490_000


def step_cost(target: Target, sampler: str, plain: bool, substeps: int = 1) -> float:
    """The counted operations of one replica's step. The sampler's own share is a rough fit to compiled steps."""
    k, cvs, cv = target.cv_dimension, target.cvs, target.cv.cost * target.has_cv
    cost = target.potential.cost + SAMPLER_OPERATIONS * target.dimension
    cost += cv + 100 * 3**cvs if target.on_grid else 2 * cv + 100 * cvs
    if target.stiff is not None:
        cost += substeps * (target.stiff.cost + SUBSTEP_OPERATIONS * target.dimension)
    if plain:
        return cost
    if sampler == "mala":
        return cost + 10 * k * cvs + 100 * 3**cvs + 2 * cv * k * (k <= FEW_COORDINATES)
    sweeps = 6  # of each kind, forwards and backwards together, while a vector's lanes wait for the slowest
    return cost + sweeps * (3 * cv + 30 * k * cvs**2 + 80 * 3**cvs)


def substeps_pay(whole: Target, split: Target) -> bool:
    ratio = step_cost(split, "rmghmc", True, SUBSTEPS) / step_cost(whole, "rmghmc", True)
    return MIN_SUBSTEP_SAVING * ratio < SUBSTEP_GAIN


def default_steps(cost: float, replicas: int, transition_time: float) -> int:
    least = max(MIN_STEPS, STEPS * min(1, COSTLY / cost))
    wishes = (TRANSITIONS, replicas), (MIN_TRANSITIONS, min(replicas, USUAL_REPLICAS))
    steps = max(least, *(min(count * transition_time, MAX_OPERATIONS / (cost * batch)) for count, batch in wishes))
    return 1000 * math.ceil(steps / 1000)


def first_steps_for_precision(transition_time: float) -> int:
    """Enough for errors from which the rest can be planned."""
    return max(FIRST_STEPS, round(FIRST_TRANSITIONS * transition_time))


def check_size(replicas: int, coordinates: int, itemsize: int, on_cpu: bool) -> None:
    """Refuse a batch that cannot fit, before its memory is taken."""
    most = MAX_REPLICAS
    if on_cpu:
        most = min(most, available_memory() // bytes_per_replica(coordinates, itemsize))
    if replicas > most:
        raise InputError(f"{replicas:,} replicas are too many for this system and machine. Use at most {most:,}.")


def bytes_per_replica(coordinates: int, itemsize: int) -> int:
    """A bound: three copies of the largest state, RMHMC's with its unbiased one, and the sums in float64."""
    return 3 * (12 * coordinates + 50) * itemsize + 1000


def check_grid(bins: int, cvs: int) -> None:
    def fits(count: int) -> bool:
        return count**cvs <= MAX_CELLS and bytes_needed(count**cvs, cvs) <= memory

    memory = available_memory()
    if not fits(bins):
        most = next((count for count in range(min(bins, math.ceil(MAX_CELLS ** (1 / cvs))), 4, -1) if fits(count)), 4)
        raise InputError(
            f"{bins:,} bins along each of {cvs} CV(s) do not fit in the memory. Use at most {most:,} bins (--bins)."
        )


def steps_per_observation(target: Target, sampler: str) -> float:
    """How rarely to bin a CV whose second derivatives are costly, so that this takes a small share of the time."""
    observation = OBSERVATION * target.cv.cost * target.cvs * target.cv.smooth * target.on_grid
    return max(1.0, observation / (OBSERVATIONS_SHARE * step_cost(target, sampler, plain=True)))
