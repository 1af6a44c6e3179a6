"""What a run returns."""

import functools
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsamp.cvs.boxes import box_matrix
from torchsamp.errors import InputError, warn
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.records.profile import Array, Profile
from torchsamp.records.samples import Samples, Traces, stored_frames
from torchsamp.records.settings import MassArray
from torchsamp.report import display, figures
from torchsamp.report.arviz import to_arviz
from torchsamp.report.melting import Melting, melting
from torchsamp.report.poses import Strain, strains
from torchsamp.report.questions import Questions
from torchsamp.report.reweighting import Average
from torchsamp.report.text import distrust

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The entries of a checkpoint that describe the system.
ABOUT = (
    "box",
    "units",
    "topology",
    "structure",
    "torsions",
    "boltzmann_constant",
    "molecule",
    "wells",
    "density",
    "scales",
)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A question to it takes a function of the positions, a module, or the text that --cv takes.

    A `temperature` is in kelvin. For a potential that has no units and was sampled by `beta`, it is 1/β.

    Attributes:
        positions: the final ones, (replicas, ...), on the input's device and in its dtype. After a run that was
            given a bias they follow the biased distribution: `samples` carries weights.
        profile: F and its companions, as measured in this run. With more than three CVs, it is that of the first.
        diffusion_factor: the a that the run used, at `profile.z`.
        summary: what summary.json holds.
        samples: the kept samples, or None without `keep_every`.
        traces: the CV of a few replicas.
        masses: those that the run used, in the shape of one replica's positions. Its step size goes with them.
        profiles: F along each CV by itself, by the CV's name.
        frames: a bounded store of the moving states with their weights, from which questions are answered.
    """

    positions: Tensor
    profile: Profile
    diffusion_factor: Array
    summary: dict[str, Any]
    samples: Samples | None
    traces: Traces
    masses: Array | None = None
    profiles: dict[str, Profile] = field(default_factory=dict)
    frames: Samples | None = None
    _about: dict[str, Any] = field(default_factory=dict)

    @property
    def boxes(self) -> Tensor | None:
        """(replicas, 3, 3): the vectors of each one's periodic box, as rows, at the final `positions`."""
        if self._about.get("box") is None:
            return None
        scales = self._about.get("scales")
        scales = torch.ones(len(self.positions)) if scales is None else scales
        return scales.to(self.positions)[:, None, None] * self.positions.new_tensor(box_matrix(self._about["box"]))

    def average(self, quantity: Any, temperature: Any = None) -> Average:
        """Its `mean` and `stderr`. That of a region is its probability, and that of an angle is circular."""
        return self._questions.average(quantity, temperature)

    def delta_f(self, state: Any, reference: Any = None, temperature: Any = None) -> Average:
        """The free energy of a region above another, by default above all the rest, in the potential's unit."""
        return self._questions.delta_f(state, reference, temperature)

    def free_energy(self, cv: Any, bins: Any = None, temperature: Any = None) -> Profile:
        """F with its errors, along one coordinate or a list of two."""
        return self._questions.free_energy(cv, bins, temperature)

    def melting(self, folded: Any = None) -> Melting:
        """The probability and the free energy of a region or a numbered state, against the temperature."""
        return melting(self._questions, folded)

    def strain(self, poses: str | os.PathLike[str]) -> list[Strain]:
        """For each structure in a file: the conformer that it belongs to, and that one's ΔF above the first."""
        return strains(Path(poses), self._questions)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The verdict and F, as in the run's free_energy.png. Given a `path`, it is saved there too."""
        return figures.shown(figures.free_energy_figure(self.profile, self.summary, marginals=self.profiles), path)

    def to_dataframe(self, table: str = "observables") -> Any:
        """The summary's "observables", "wells" or "conformers", for pandas."""
        return display.dataframe(display.table_of(self.summary, table))

    def to_arviz(self) -> Any:
        """The kept samples, or else the frames, with their observables and a chain to each replica."""
        if (samples := self.samples or self.frames) is None:
            raise InputError("this run kept no samples. Run it with keep_every (--keep-every).")
        return to_arviz(samples)

    def __repr__(self) -> str:
        return display.result_in_short(self.summary)

    def _repr_html_(self) -> str:
        return display.result_as_html(self.summary)

    @functools.cached_property
    def _questions(self) -> Questions:
        if (frames := self.frames or self.samples) is None or not self.summary:
            raise InputError(
                "this run has no frames to ask: it is still in warm-up, or an earlier release made it without "
                "--keep-every. Resume it, with a larger total of --steps if it has finished."
            )
        profiles = list(self.profiles.values()) or [self.profile]
        return Questions(frames, self.summary, profiles, self._about)


def load(folder: str | os.PathLike[str], *, samples: bool = True) -> Result:
    """The result that a run's folder holds, as of its last checkpoint, on the CPU.

    A run that is still in warm-up has an empty summary. One that is not to be trusted gives a `SamplingWarning`.
    """
    run = RunFolder(folder)
    saved = run.read_checkpoint()
    if reason := distrust(saved["summary"]):
        warn(f"the run in {os.fsdecode(folder)} is not to be trusted: {reason}")
    return Result(
        saved["positions"],
        Profile.from_state_dict(saved["profile"]),
        saved["diffusion_factor"].numpy(),
        saved["summary"],
        run.kept_samples(saved) if samples else None,
        Traces(**saved["traces"]),
        MassArray.of(saved["masses"].numpy(), saved.get("soft_modes", ())),
        {name: Profile.from_state_dict(each) for name, each in saved.get("profiles", {}).items()},
        stored_frames(saved["production"].get("frames")),
        {name: saved.get(name) for name in ABOUT},
    )
