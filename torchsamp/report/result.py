"""What a run returns."""

import os
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchsamp.errors import InputError, warn
from torchsamp.formats.run_folder import RunFolder
from torchsamp.records.profile import Array, Profile
from torchsamp.records.samples import Samples, Traces, stored_frames
from torchsamp.records.settings import MassArray
from torchsamp.report.arviz import to_arviz
from torchsamp.report.text import distrust


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Attributes:
    positions: the final ones, (replicas, ...), on the input's device and in its dtype. After a run that was
        given a bias they follow the biased distribution: `samples` carries weights.
    profile: F and its companions, as measured in this run.
    boost: the a that the run used, at `profile.z`.
    summary: what summary.json holds.
    samples: the kept samples, or None without `keep_every`.
    traces: the CV of a few replicas.
    masses: those that the run used, in the shape of one replica's positions. Its step size goes with them.
    """

    positions: Tensor
    profile: Profile
    boost: Array
    summary: dict[str, Any]
    samples: Samples | None
    traces: Traces
    masses: Array | None = None
    profiles: dict[str, Profile] = field(default_factory=dict)
    frames: Samples | None = None

    def to_arviz(self) -> Any:
        """The kept samples for ArviZ, with a chain to each replica."""
        if self.samples is None:
            raise InputError("this run kept no samples. Run it with keep_every (--keep-every).")
        return to_arviz(self.samples)


def load(folder: str | os.PathLike[str], *, samples: bool = True) -> Result:
    """The result that a run's folder holds, as of its last checkpoint, on the CPU.

    A run that is still in warm-up has an empty summary. One that is not to be trusted gives a `SamplingWarning`.
    """
    run = RunFolder(folder)
    saved = run.read_checkpoint()
    if reason := distrust(saved["summary"]):
        warn(f"the run in {os.fsdecode(folder)} is not to be trusted: {reason}")
    kept = run.kept_samples(saved) if samples else None
    profile, traces = Profile.from_state_dict(saved["profile"]), Traces(**saved["traces"])
    masses = MassArray.of(saved["masses"].numpy(), saved.get("soft_modes", ()))
    along = {name: Profile.from_state_dict(each) for name, each in saved.get("profiles", {}).items()}
    frames = stored_frames(saved["production"].get("frames"))
    return Result(
        saved["positions"], profile, saved["boost"].numpy(), saved["summary"], kept, traces, masses, along, frames
    )
