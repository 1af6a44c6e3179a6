"""Exact, batched sampling of Boltzmann distributions with metastable states (arXiv:2410.00525).

The names in `__all__`, here and in `systems`, `cvs` and `kernels`, are the public ones.
"""

from torchsamp import cvs, kernels, systems
from torchsamp.cvs.check import check_cv
from torchsamp.effective import effective_dynamics
from torchsamp.errors import InputError, SamplingWarning
from torchsamp.formats.cv_file import export_torchscript, save_cv
from torchsamp.formats.models import load_cv
from torchsamp.formats.tables import read_profile, write_profile
from torchsamp.learning.training import train_cv
from torchsamp.profile import Profile
from torchsamp.result import Result, load
from torchsamp.samples import Samples
from torchsamp.sampling.api import resume, sample
from torchsamp.sampling.discovery import discover_cv
from torchsamp.sampling.integration import integrate
from torchsamp.sampling.sweeps import sweep
from torchsamp.settings import Settings

__all__ = [
    "InputError",
    "Profile",
    "Result",
    "Samples",
    "SamplingWarning",
    "Settings",
    "check_cv",
    "cvs",
    "discover_cv",
    "effective_dynamics",
    "export_torchscript",
    "integrate",
    "kernels",
    "load",
    "load_cv",
    "read_profile",
    "resume",
    "sample",
    "save_cv",
    "sweep",
    "systems",
    "train_cv",
    "write_profile",
]
