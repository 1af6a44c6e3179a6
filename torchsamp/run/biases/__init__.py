"""The kinds of bias. This is the one place that chooses among them."""

from torchsamp.intake.prepared import Prepared
from torchsamp.run.biases.base import Bias
from torchsamp.run.biases.coupling import CouplingBias
from torchsamp.run.biases.folding import FoldingBias
from torchsamp.run.biases.grid import GridBias
from torchsamp.run.biases.none import NoBias
from torchsamp.run.biases.separate import SeparateBias

KINDS: list[type[Bias]] = [NoBias, CouplingBias, GridBias, SeparateBias]


def kind_of_bias(cv: Prepared | None, folds: bool = False) -> type[Bias]:
    """The first that suits, unless the run is to follow a protein's folding."""
    return FoldingBias if folds else next(kind for kind in KINDS if kind.suits(cv))
