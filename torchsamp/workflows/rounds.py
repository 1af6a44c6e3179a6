"""The runs that a CV is discovered from. Each has a folder, in which it is taken up again after a stop."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchsamp.cvs.network import NeuralCV
from torchsamp.formats.models.cv_file import read_cv, save_cv
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.records.profile import MAX_GRID_CVS
from torchsamp.report.result import Result
from torchsamp.training.selection import in_words, reliance
from torchsamp.workflows.sampling import FROM_PYTHON, carry_on, start

log = logging.getLogger("torchsamp")

CV_FILES = ("cv.pt", *(f"cv{number}.pt" for number in range(2, MAX_GRID_CVS + 1)))


@dataclass
class Rounds:
    """Attributes:
    options: the settings of every run, but for its seed.
    training: further arguments of `train_cv`.
    """

    potential: Any
    options: dict[str, Any]
    training: dict[str, Any]
    seed: int
    out: str | os.PathLike[str] | None
    progress: bool | None
    number: int = 0

    @property
    def folder(self) -> Path | None:
        return None if self.out is None else Path(self.out, f"round-{self.number}")

    @property
    def torsions(self) -> Any:
        return self.potential.torsion_sets() if hasattr(self.potential, "torsion_sets") else None

    def run(self, positions: Tensor, cv: Any, options: dict[str, Any], kept: bool = True) -> Result:
        folder, modules = self.folder if kept else None, {"cv": cv}
        if folder and RunFolder(folder).has_checkpoint():
            return carry_on(
                RunFolder(folder), self.potential, modules, (None, None), str(positions.device), self.progress
            )
        options = self.options | options | {"seed": self.seed + self.number}
        return start(self.potential, positions, modules, options, {"system": FROM_PYTHON}, folder, False, self.progress)

    def trained(self, train: Callable[..., NeuralCV]) -> NeuralCV:
        if self.folder and (self.folder / CV_FILES[0]).exists():
            return read_cv(self.folder / CV_FILES[0])
        out = self.folder and self.folder / "training"
        cv = train(**{"seed": self.seed, "progress": bool(self.progress), "out": out} | self.training)
        if cv.report:
            log.info("round %d: %s", self.number, cv.report)
        return cv

    def keep(self, cv: NeuralCV, positions: Tensor, number: int = 0) -> NeuralCV:
        for output, shares in enumerate(reliance(cv, positions, self.torsions), 1):
            name = f"output {output}" if cv.outputs > 1 else "the CV"
            log.info("round %d: %s rests on %s", self.number, name, in_words(shares))
        if self.folder and not (self.folder / CV_FILES[number]).exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            save_cv(cv, self.folder / CV_FILES[number])
        return cv
