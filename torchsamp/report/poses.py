"""The strain of a pose: how far the conformer that it belongs to lies above the most probable one."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.errors import InputError, warn
from torchsamp.formats.structures.poses import read_poses
from torchsamp.language.vocabulary import is_built_in
from torchsamp.learning.well_map import UNKNOWN, Label, WellMap
from torchsamp.molecules.bonds import Bonds
from torchsamp.molecules.isomers import sign_of
from torchsamp.records.profile import Array
from torchsamp.report.questions import Questions
from torchsamp.report.reweighting import Average, Ensemble


class Strain(NamedTuple):
    name: str
    conformer: int | None  #: its number in the run's table, unless it is too rare for that
    delta_f: Average  #: infinite if the run never came to it


def strains(path: Path, run: Questions) -> list[Strain]:
    """Where a pose lacks the hydrogens that tell conformers apart, it takes the most probable of those."""
    if not (run.about.get("wells") and run.summary.get("conformers") and run.vocabulary.atoms.topology):
        raise InputError("a pose needs a molecule's finished run, with its conformers. Resume the run to get those.")
    poses, start = _Poses(run), np.asarray(run.about["structure"])
    bonds, found = Bonds.measured(run.vocabulary.atoms.topology, start), []
    for number, (name, orders) in enumerate(read_poses(path, bonds), 1):
        fault = "it has other atoms or bonds"
        for structure in orders:
            kept = run.about["wells"]["held"]
            if not (turned := [x for x in kept if sign_of(bonds, structure, *x) * sign_of(bonds, start, *x) < 0]):
                found.append(Strain(name, *poses.strain(structure)))
                break
            fault = f"it is another isomer at {bonds.name(turned[0][0][not turned[0][1]])}"
        else:
            raise InputError(f"structure {number} of {path} is not the run's molecule: {fault}. Sample that one.")
    return found


class _Poses:
    def __init__(self, run: Questions) -> None:
        self.run, self.rows, self.wells = run, run.summary["conformers"], WellMap.from_state_dict(run.about["wells"])
        names = [name for name in run.summary["cv_names"] if name != "V"]
        if not all(map(is_built_in, names)):
            raise InputError("this run's conformers rest on CVs that only it had. For a pose, run it without --cv.")
        self.cvs, self.ensemble = list(map(run.vocabulary.descriptor, names)), Ensemble(run.frames, run.summary)
        shape = run.frames.potential.shape
        self.labels = self.wells.labels(run.frames.cv.double().view(shape.numel(), -1).numpy()).reshape(*shape, -1)

    def strain(self, structure: Array) -> tuple[int | None, Average]:
        copies = np.array(sorted(self._copies(torch.from_numpy(structure)))) if self.cvs else np.array([[UNKNOWN]])
        if (copies == UNKNOWN).any() and len(self.wells.grids) < len(self.cvs):
            raise InputError("this run's conformers rest on hydrogens that the pose lacks. Add them to it.")
        for number, row in enumerate(self.rows, 1):
            if _among(self.labels[tuple(row["frame"])], copies):
                return number, Average(
                    row["delta_f"], math.inf if row["delta_f_stderr"] is None else row["delta_f_stderr"]
                )
        if not (fitting := _among(self.labels, copies)).any():
            warn("the run never came to a pose's conformer, so that is less probable than any that it has sampled.")
            return None, Average(math.inf, math.inf)
        _, which = np.unique(self.labels[fitting], axis=0, return_inverse=True)
        likeliest = np.argwhere(fitting)[
            np.argmax(which.ravel() == np.bincount(which.ravel(), self.ensemble.weight[fitting]).argmax())
        ]
        return None, self.ensemble.delta_f(self._conformer_of(likeliest), self._conformer_of(self.rows[0]["frame"]))

    def _conformer_of(self, frame: Any) -> Any:
        return _among(self.labels, np.array(sorted(self._copies(self.run.frames.positions[tuple(frame)].double()))))

    def _copies(self, structure: Tensor) -> set[Label]:
        def cv(positions: Tensor) -> Tensor:
            return torch.cat([each(positions).view(len(positions), -1) for each in self.cvs], 1)

        label = tuple(self.wells.labels(cv(structure[None]).numpy())[0])
        return self.wells.copies(structure[None], [label], cv, mirrors=True)[0]


def _among(labels: Any, copies: Any) -> Any:
    return np.any([((labels == copy) | (copy == UNKNOWN)).all(-1) for copy in copies], 0)
