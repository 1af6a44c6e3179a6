"""From a finished run's frames to what a CV should be trained on: the replicas, the lag, the inputs and the outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from torchsamp.cvs import Concatenate, Dihedrals
from torchsamp.cvs.network import NeuralCV
from torchsamp.errors import InputError
from torchsamp.intake.copying import private_copy
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.records.profile import Profile
from torchsamp.records.samples import Samples, followed, labels_of
from torchsamp.report.result import Result
from torchsamp.training.fitting import train_angles, train_cv
from torchsamp.training.selection import (
    feature_names,
    fewest_descriptors,
    informative_lag,
    slow_count,
    standard_features,
    typical_replicas,
)

MIN_SLOW_BARRIER = 5.0  # kT; a well that is shallower is left often enough with no bias
MAX_WELL_HEIGHT = 8.0  # kT; a higher well has too little weight to need a CV
MIN_FRAMES = 16
ANGLE_OPTIONS = {"hidden", "linearity", "epochs", "seed", "out", "progress"}


class TrainingPlan(NamedTuple):
    samples: Samples  #: without their weights, which would hide the barriers again, where a CV matters most
    lag: int  #: in frames
    descriptors: list[nn.Module]
    outputs: int

    @property
    def inputs(self) -> nn.Module:
        return self.descriptors[0] if len(self.descriptors) == 1 else Concatenate(*self.descriptors)

    def train(self, **options: Any) -> NeuralCV:
        """The options are those of `train_cv`. Where each output has a torsion of its own, it stays an angle."""
        angles = all(
            type(part) is Dihedrals and not part.sincos and len(part.arguments["quads"]) == 1
            for part in self.descriptors
        )
        if angles and len(self.descriptors) == self.outputs and options.keys() <= ANGLE_OPTIONS:
            return train_angles(self.samples, self.inputs, lag=self.lag, **options)
        own: dict[str, Any] = {"descriptors": self.inputs, "lag": self.lag, "outputs": self.outputs}
        return train_cv(self.samples, **own | options)


def training_plan(
    result: Result, candidates: Sequence[nn.Module], most_outputs: int, torsions: Any = None, lag: int | None = None
) -> TrainingPlan:
    """Args:
    lag: in frames, if it is not to be measured.
    torsions: what a molecule's `torsion_sets` gives.
    """
    frames = result.frames or result.samples
    if frames is None or len(frames.step) < MIN_FRAMES:
        raise InputError("this run has too few frames to learn a CV from. Resume it with more --steps.")
    candidates = [private_copy(part, torch.zeros((), dtype=torch.float64), "descriptor") for part in candidates]
    columns, labels = [standard_features(part, frames.positions) for part in candidates], labels_of(frames)
    # A bias has made its CV fast, so there the height of its barrier tells what is slow, and not the frames.
    names = [feature_names(part, torsions) for part in candidates]
    biased = [result.profiles.get(own[0]) if len(own) == 1 else None for own in names]
    heights = np.array([_highest_barrier(each, result.summary["beta"]) for each in biased if each])
    chosen = []
    if len(heights) == len(candidates) and result.summary["bias"]:
        chosen = np.argsort(-heights)[: np.clip((heights >= MIN_SLOW_BARRIER).sum(), 1, most_outputs)].tolist()
    features = torch.cat([columns[index] for index in chosen] or columns, 2)
    kept = typical_replicas(features, labels)
    features, labels = features[:, kept], labels if labels is None else labels[:, kept]
    lag = lag or informative_lag(features, labels)
    outputs = len(chosen) or slow_count(features, lag, labels, min(most_outputs, features.shape[2]))
    chosen = chosen or fewest_descriptors([each[:, kept] for each in columns], lag, labels, outputs)
    positions, cv, potential = (field[:, kept] for field in frames[1:4])
    samples = followed(Samples(frames.step, positions, cv, potential, torch.zeros_like(potential)), labels)
    return TrainingPlan(samples, lag, [candidates[index] for index in sorted(chosen)], outputs)


def _highest_barrier(profile: Profile, beta: float) -> float:
    fes = FreeEnergySurface(profile, beta)
    wells = zip(fes.wells.cells[1:], fes.wells.passes[1:], strict=True)
    return max((top - fes.height[cell] for cell, top in wells if fes.height[cell] < MAX_WELL_HEIGHT), default=0.0)
