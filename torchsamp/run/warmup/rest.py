"""What is left of a warm-up of given length."""

from dataclasses import dataclass

from torch import Tensor

from torchsamp.run.warmup.phase import Phase, Tools


@dataclass
class Rest(Phase):
    """Move as production will."""

    name = "rest"
    share = 1.0

    def wanted(self, run: Tools) -> bool:
        return bool(self.deadline)

    def begin(self, run: Tools) -> None:
        run.chain.set_unbiasing(run.adaptation.bias * run.problem.chooses_bias)

    def update(self, run: Tools, sums: Tensor) -> bool:
        run.survey.grow_grid()
        return False
