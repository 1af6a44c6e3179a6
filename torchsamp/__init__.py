"""Exact, batched sampling of Boltzmann distributions with metastable states (arXiv:2410.00525)."""

from torchsamp import systems
from torchsamp.errors import InputError, SamplingWarning
from torchsamp.profile import Profile
from torchsamp.result import Result, load
from torchsamp.sampling.api import resume, sample
