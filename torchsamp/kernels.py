"""The pieces of a run, for a loop of your own. docs/reference.md shows one."""

from torchsamp.diffusion import Diffusion
from torchsamp.landscape import Landscape, Tuning
from torchsamp.learning.estimator import Estimator, observe
from torchsamp.noise import Stream
from torchsamp.samplers.base import Outcome
from torchsamp.samplers.integrator import Solver
from torchsamp.samplers.mala import MALA
from torchsamp.samplers.rmghmc import RMGHMC
from torchsamp.samplers.rmhmc import RMHMC
from torchsamp.target import Target

__all__ = [
    "MALA",
    "RMGHMC",
    "RMHMC",
    "Diffusion",
    "Estimator",
    "Landscape",
    "Outcome",
    "Solver",
    "Stream",
    "Target",
    "Tuning",
    "observe",
]
