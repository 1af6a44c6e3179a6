"""Which wells a molecule's structure lies in, and which others its symmetries take it to."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.learning.grid import Grid
from torchsamp.records.motions import Symmetry
from torchsamp.records.profile import Array

MAX_DEGENERACY = 4096  # the search for copies ends there
UNKNOWN = -1  # the well of a CV that reads an atom with no position

Label = tuple[int, ...]  #: the number of a well of each surface


class WellMap(NamedTuple):
    grids: Sequence[Grid]
    basins: Sequence[Any]  #: the well of each cell of those
    symmetries: Sequence[Symmetry]

    def labels(self, cv: Array) -> Any:
        """(structures, surfaces), from (structures, CVs)."""
        parts = torch.from_numpy(cv).view(len(cv), len(self.grids), -1).unbind(1)
        return np.column_stack(
            [
                np.where(part.isnan().any(1), UNKNOWN, basin[grid.locate(part.nan_to_num())[0].numpy()])
                for grid, basin, part in zip(self.grids, self.basins, parts, strict=True)
            ]
        )

    def copies(
        self, structures: Tensor, labels: Sequence[Label], cv: Callable[[Tensor], Tensor], mirrors: bool
    ) -> list[set[Label]]:
        """The labels that each structure takes under all symmetries, or under those without `mirrors`."""
        found, front, owners = [{label} for label in labels], structures, list(range(len(labels)))
        symmetries = [each for each in self.symmetries if mirrors or not each.mirrored]
        while owners and symmetries:
            images = torch.cat([front[:, each.order] * (-1 if each.mirrored else 1) for each in symmetries])
            with torch.no_grad():
                rows = self.labels(cv(images).cpu().double().view(len(images), -1).numpy()).tolist()
            reached = enumerate(zip(owners * len(symmetries), map(tuple, rows), strict=True))
            new = {(owner, label): number for number, (owner, label) in reached if label not in found[owner]}
            for owner, label in new:
                found[owner].add(label)
            new = {key: number for key, number in new.items() if len(found[key[0]]) < MAX_DEGENERACY}
            front, owners = images[list(new.values())], [owner for owner, _ in new]
        return found

    def state_dict(self) -> dict[str, Any]:
        return {
            "grids": [list(map(list, grid)) for grid in self.grids],
            "basins": [torch.tensor(basin) for basin in self.basins],
            "symmetries": list(map(list, self.symmetries)),
        }

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any]) -> "WellMap":
        grids = [Grid(*map(tuple, fields)) for fields in saved["grids"]]
        return cls(grids, [basin.numpy() for basin in saved["basins"]], [Symmetry(*x) for x in saved["symmetries"]])
