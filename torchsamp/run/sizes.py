"""What a step costs, how long production is by default, and what fits in the memory. None of it reads the clock."""

import math

from torchsamp.engine.memory import available_memory
from torchsamp.errors import InputError
from torchsamp.learning.estimator import bytes_needed
from torchsamp.method.target import FEW_COORDINATES, Target
from torchsamp.records.settings import MAX_REPLICAS
from torchsamp.run.budget import Budget
from torchsamp.run.pace import MIN_SPAN

STEPS = 50_000  # of production by default
TRANSITIONS = 40  # of each replica, for which a slow system takes more steps
MIN_TRANSITIONS = 12  # that each replica still gets, in a batch so large that it uses up the budget sooner
MIN_STEPS = 5000  # of production for the costliest model
OBSERVATION = 5  # gradients of the CV that one observation costs, about
OVERHEAD = 0.1  # of the steps' cost, which the observations may add, and so may the host's work on them
#: What the sampler itself spends on each coordinate, in a step and in a substep.
SAMPLER_OPERATIONS, SUBSTEP_OPERATIONS = 60, 6
TURN_OPERATIONS = 40  # likewise, in the proposal of a molecule's jump
SUBSTEPS = 4  # of the stiff part in each step, where they pay
#: They lengthen a peptide's step 2.5 times. Some of that is lost again, since a longer kernel runs less well.
MAX_SUBSTEP_COST = 1.8
#: So that the profile's table can be read back.
MAX_CELLS = 490_000


def step_cost(target: Target, of_bias: float, diffuses: bool, plain: bool, substeps: int = 1) -> float:
    """The counted operations of one replica's step. The sampler's own share is a rough fit to compiled steps."""
    k, cvs, cv = target.cv_dimension, target.cvs, target.cv.cost
    cost = target.potential.cost + SAMPLER_OPERATIONS * target.dimension + of_bias
    if target.stiff is not None:
        cost += substeps * (target.stiff.cost + SUBSTEP_OPERATIONS * target.dimension)
    if plain:
        return cost
    if diffuses:
        return cost + 10 * k * cvs + 100 * 3**cvs + 2 * cv * k * (k <= FEW_COORDINATES)
    sweeps = 6  # of each kind, forwards and backwards together, while a vector's lanes wait for the slowest
    return cost + sweeps * (3 * cv + 30 * k * cvs**2 + 80 * 3**cvs)


def substeps_pay(whole: Target, split: Target, others: float) -> bool:
    """`others` are the operations of the bias and of further moves."""
    return step_cost(split, others, False, True, SUBSTEPS) < MAX_SUBSTEP_COST * step_cost(whole, others, False, True)


def default_steps(budget: Budget, cost: float, replicas: int, transition_time: float) -> int:
    least = max(MIN_STEPS, min(STEPS, budget.production / budget.seconds(cost, budget.batch)))
    wishes = (TRANSITIONS, replicas), (MIN_TRANSITIONS, min(replicas, budget.batch))
    more = (min(count * transition_time, budget.extension / budget.seconds(cost, batch)) for count, batch in wishes)
    return 1000 * math.ceil(max(least, *more) / 1000)


def first_steps_for_precision(transitions: float, transition_time: float) -> int:
    """Enough for errors from which the rest can be planned."""
    return max(MIN_SPAN, round(transitions * transition_time))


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


def steps_per_observation(target: Target, step: float) -> float:
    """How rarely to measure a CV whose second derivatives are costly, beside steps of this cost."""
    return OBSERVATION * target.cv.cost * target.cvs * target.cv.smooth / (OVERHEAD * step)
