"""The options that say what to sample, and the modules and positions that they stand for."""

import dataclasses
import difflib
import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsamp.cvs.descriptors import GRAMMAR, KINDS, parse_descriptors
from torchsamp.engine.ranks import choose_device
from torchsamp.errors import InputError, first_line
from torchsamp.formats.models import call_if_factory, load_cv, load_object
from torchsamp.formats.positions import fit_positions, read_positions
from torchsamp.fusion.native import compiler
from torchsamp.records.settings import MOST_REPLICAS, Checked, option
from torchsamp.run.problem import check_size
from torchsamp.systems import Dimer, DimerBond, DoubleWell, MullerBrown
from torchsamp.systems.planar import Coordinate
from torchsamp.workflows.sampling import FROM_PYTHON

SYSTEMS = {"dimer": Dimer, "double-well": DoubleWell, "muller-brown": MullerBrown}
SYSTEM_OPTIONS = ("barrier", "density", "particles", "width", "length")
#: The options whose value may be, or start with, a path.
PATHS = ("system", "cv", "judge", "positions", "diffusion")
NAMES = (*SYSTEMS, "x", "y", "adaptive", "constant")


class Modules(NamedTuple):
    potential: Any
    cv: Any
    judge: Any


@dataclass(frozen=True)
class Recipe(Checked):
    system: str = option("dimer", str, f"{', '.join(SYSTEMS)}, FILE.py:NAME or package.module:NAME.")
    cv: str | None = option(
        None, str, "dimer, x, y, one descriptor, FILE.py:NAME, package.module:NAME or a network's file."
    )
    descriptors: list[str] | None = option(None, list, f"The inputs of a network; may be repeated. {GRAMMAR}")
    cv_output: int | None = option(None, int, "Which output of the network is the CV.", 0)
    judge: str | None = option(None, str, "A second CV, which decides on transitions and the upper state.")
    positions: str | None = option(None, str, "Start from this .npy, .npz, .pt or XYZ file.")
    replicas: int | None = option(None, int, "[default: 4096; 256 without a compiler]", 1, MOST_REPLICAS)
    barrier: float | None = option(None, float, "h, of the dimer or the double well.", 0)
    density: float | None = option(None, float, "Of the dimer's solvent.")
    particles: int | None = option(None, int, "N, for the dimer.", 2, 4096)
    width: float | None = option(None, float, "w, half the dimer's change in length.")
    length: float | None = option(None, float, "The unit of length of the two planar systems.")
    dtype: str = option("float32", ["float32", "float64"], "The precision.")
    device: str = option("auto", str, "cpu, cuda, cuda:N or mps; auto takes the best.")
    threads: int | None = option(None, int, "On a CPU. [default: all cores]", 1, 4096)

    def build(self, compiled: bool = True) -> tuple[Modules, Tensor]:
        device, dtype = choose_device(self.device), getattr(torch, self.dtype)
        if device.type == "mps" and dtype == torch.float64:
            raise InputError("Apple's MPS has no float64. Use --dtype float32, or --device cpu.")
        potential, given = self.potential()
        if given is None and hasattr(potential, "initial_positions"):
            one = self._initial(potential, 1)
        elif given is None and not self.positions:
            raise InputError(f"{self.system} has no initial_positions(replicas). Add that, or give --positions.")
        else:
            one = read_positions(self.positions or "") if given is None else torch.as_tensor(given)
        shape = tuple(one.shape[1:] if one.ndim > 1 else one.shape)
        source = fit_positions(read_positions(self.positions) if self.positions else one, shape, None)
        fast = compiled and (device.type != "cpu" or compiler())
        replicas = self.replicas or (len(source) if len(source) > 1 else 4096 if fast else 256)
        check_size(replicas, source[0].numel(), dtype.itemsize, on_cpu=True)
        if given is None and not self.positions:
            source = self._initial(potential, replicas)
        return self.modules(potential, shape), fit_positions(source, shape, replicas).to(dtype).to(device)

    def potential(self) -> tuple[Any, Any]:
        """The potential, and the positions if the user's code gives them beside it."""
        if self.threads:
            torch.set_num_threads(self.threads)
        if self.system == FROM_PYTHON:
            raise InputError("this run was started from Python. Use torchsamp.resume() there, or give --system.")
        arguments = {name: getattr(self, name) for name in SYSTEM_OPTIONS if getattr(self, name) is not None}
        built_in = SYSTEMS.get(self.system.lower().replace("_", "-").replace("ü", "u"))
        for name in arguments.keys() - (inspect.signature(built_in).parameters if built_in else {}):
            raise InputError(f"the system {self.system} has no --{name}. Leave it out.")
        if built_in:
            return built_in(**arguments), None
        if ":" not in self.system:
            near = difflib.get_close_matches(self.system, SYSTEMS, 1)
            hint = f"Did you mean {near[0]}?" if near else f"Give {', '.join(SYSTEMS)} or FILE.py:NAME."
            raise InputError(f"there is no system {self.system!r}. {hint}")
        with torch.random.fork_rng(devices=[]):  # so that a resumed run builds the same one
            torch.manual_seed(0)
            found = call_if_factory(load_object(self.system), self.system)
        return (found[0], found[1]) if isinstance(found, tuple) and len(found) == 2 else (found, None)

    def modules(self, potential: Any, shape: tuple[int, ...]) -> Modules:
        inputs = self.inputs(potential, shape)
        if (inputs or self.cv_output is not None) and (not self.cv or self.cv in NAMES):
            raise InputError("--descriptors and --cv-output are for a network. Name it with --cv.")
        cv = self.cv and find_cv(self.cv, potential, shape, inputs, self.cv_output)
        return Modules(potential, cv or None, find_cv(self.judge, potential, shape) if self.judge else None)

    def inputs(self, potential: Any, shape: tuple[int, ...]) -> nn.Module | None:
        if not self.descriptors:
            return None
        return parse_descriptors(self.descriptors, shape=shape, box=getattr(potential, "box", None))

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def _initial(self, potential: Any, replicas: int) -> Tensor:
        try:
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(0)
                return torch.as_tensor(potential.initial_positions(replicas))
        except Exception as error:
            raise InputError(f"initial_positions({replicas}) of {self.system} fails: {first_line(error)}.") from error


def find_cv(
    spec: str,
    potential: Any,
    shape: tuple[int, ...],
    inputs: nn.Module | None = None,
    output: int | None = None,
) -> Any:
    box = getattr(potential, "box", None)
    if spec == "dimer":
        if len(shape) != 2 or shape[0] < 2:
            raise InputError(f"the dimer's bond needs positions (particles, dimensions), not {shape}.")
        return potential.cv if isinstance(potential, Dimer) else DimerBond(float(box)) if box else DimerBond()
    if spec in ("x", "y"):
        return Coordinate("xy".index(spec))
    if spec.partition(":")[0] in KINDS and not os.path.exists(spec):
        return parse_descriptors([spec], shape=shape, box=box)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return load_cv(spec, descriptors=inputs, output=output)


def anchored(options: dict[str, Any], base: Path) -> dict[str, Any]:
    """With the files that exist under `base` named absolutely, so that a run resumes from any folder."""

    def absolute(text: Any) -> Any:
        if isinstance(text, str) and text not in NAMES:
            for file in (text, text.rpartition(":")[0]):
                if file and os.path.isfile(path := base / os.path.expanduser(file)):
                    return os.path.abspath(path) + text[len(file) :]
        return text

    return {name: absolute(value) if name in PATHS else value for name, value in options.items()}
