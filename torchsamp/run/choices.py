"""What a run chooses before its first step, where the settings leave it open."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torchsamp.engine.moves.base import Move
from torchsamp.engine.moves.dynamics import Dynamics
from torchsamp.engine.moves.exchanges import Retemper, Swap
from torchsamp.engine.moves.jumps import GivenMove, Jump
from torchsamp.records.settings import Settings
from torchsamp.run.biases.base import Bias
from torchsamp.run.budget import Budget
from torchsamp.run.tempering import TemperingPlan

if TYPE_CHECKING:
    from torchsamp.run.problem import Problem

#: A protein folds and unfolds only while it is hot, and a brief visit to the cold rungs is enough to weight its states.
MELTING_TILT = 2.0


@dataclass
class Choices:
    bias: type[Bias]
    chooses_bias: bool  #: whether the run chooses its share of that, and then undoes it with unbiased replicas
    tempering: TemperingPlan  #: the ladder that the run starts with or may come to
    masses: str  #: "learned", "equal" or "given"
    budget: Budget
    substeps: int = 1
    distrust: list[str] = field(default_factory=list)  #: what was said each time that a compiled step proved wrong
    #: Whether its ladder takes a protein apart. That leaves a cross-check nothing to do. Nor is a second state set
    #: aside, which would keep its fold for long, and make the replicas agree where they have only not moved.
    melts: bool = False

    @property
    def tilt(self) -> float:
        """Of its ladder, as `Rungs.update` takes it."""
        return MELTING_TILT * self.melts

    @property
    def may_temper(self) -> bool:
        return self.chooses_bias or self.tempering.first is not None

    @property
    def keeps_unbiased(self) -> bool:
        """Whether each replica carries a second state, which is an exact sample without a weight."""
        return self.may_temper and not self.melts


def is_pinned(settings: Settings) -> bool:
    """Each of these describes a whole chain, to which a run adds no masses, bias or ladder of its own."""
    return bool(settings.step_size or settings.preset or settings.diffusion != "adaptive")


#: The cycle of a step, in its order. Each entry gives its move for a `Problem`, or None if that run does without it.
MOVES: list[Callable[["Problem"], Move | None]] = [
    lambda problem: Swap() if problem.chosen.keeps_unbiased else None,
    lambda problem: Retemper() if problem.chosen.may_temper else None,
    lambda problem: Dynamics(),
    lambda problem: Jump(problem.turns) if problem.turns else None,
]


def moves_of(problem: "Problem") -> tuple[Move, ...]:
    """Ours, and then the user's."""
    given = (GivenMove(f"move_{number}", module) for number, module in enumerate(problem.given_moves, 1))
    return *(move for make in MOVES if (move := make(problem))), *given
