"""The wells of a table, their basins, and the replicas' travels between them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp.learning.grid import Grid
from torchsamp.records.profile import Array

#: A dip counts as a well if it is this many kT deep, and lies no more than this many above the lowest.
LEAST_DEPTH, MOST_HEIGHT = 0.5, 12.0
MOST_WELLS = 16
#: A well's core, which a replica must reach to have visited it, goes half way up to its pass, and at most this far.
CORE_DEPTH = 2.0


class Wells(NamedTuple):
    """Deepest first."""

    cells: list[int]  #: the flat index of each one's bottom
    passes: list[float]  #: the height at which it joins a deeper one; for the deepest, the highest of those
    basin: Any  #: for each cell, the number of the well that it drains into
    core: Any  #: the same within the wells' cores, and −1 elsewhere

    @classmethod
    def of(cls, height: Array, grid: Grid) -> "Wells":
        """Flood the table from below. Where two lakes meet, the shallower one is a well or joins the other."""
        flat = height.ravel()
        levels, neighbours = flat.tolist(), _neighbours(grid)
        lake, drain = [-1] * grid.size, [-1] * grid.size
        dips: list[tuple[float, int, float, int]] = []  # its depth, its cell, its pass, and the dip across that

        def root(cell: int) -> int:
            while lake[cell] != cell:
                lake[cell] = cell = lake[lake[cell]]
            return cell

        for cell in np.argsort(flat, kind="stable").tolist():
            flooded = sorted((other for other in neighbours[cell] if lake[other] >= 0), key=levels.__getitem__)
            lake[cell], drain[cell] = (root(flooded[0]), drain[flooded[0]]) if flooded else (cell, cell)
            for other in flooded[1:]:
                deep, shallow = sorted((root(cell), root(other)), key=lambda bottom: (levels[bottom], bottom))
                if deep != shallow:
                    across = drain[cell] if root(other) == shallow else drain[other]
                    dips.append((levels[cell] - levels[shallow], shallow, levels[cell], across))
                    lake[shallow] = deep

        real = [dip for dip in sorted(dips, reverse=True) if dip[0] > LEAST_DEPTH and levels[dip[1]] < MOST_HEIGHT]
        real = sorted(real[: MOST_WELLS - 1], key=lambda dip: levels[dip[1]])
        cells, passes = [root(int(flat.argmin())), *(dip[1] for dip in real)], [dip[2] for dip in real]
        passes.insert(0, max(passes, default=np.inf))
        number, spill = {cell: i for i, cell in enumerate(cells)}, {dip[1]: dip[3] for dip in dips}

        def well(bottom: int) -> int:
            while bottom not in number:
                bottom = spill[bottom]
            return number[bottom]

        bottoms, inverse = np.unique(drain, return_inverse=True)
        basin = np.array(list(map(well, bottoms.tolist())))[inverse]
        rims = flat[cells] + np.minimum((np.array(passes) - flat[cells]) / 2, CORE_DEPTH)
        return cls(cells, passes, basin, np.where(flat <= rims[basin], basin, -1))


def _neighbours(grid: Grid) -> list[list[int]]:
    cells = np.arange(grid.size).reshape(grid.shape)
    beside = [
        cells.take(np.arange(bins) + shift, axis, mode="wrap" if circle else "clip").ravel()
        for axis, (bins, circle) in enumerate(zip(grid.shape, grid.periodic, strict=True))
        for shift in (-1, 1)
    ]
    return np.stack(beside, 1).tolist()


class Travels:
    """Follows both configurations of each replica from core to core, at the steps that are binned.

    Attributes:
        places: (wells, CVs).
        own: for each replica. `last` and `seen`, a mask of bits, have a column to each configuration. `tours` counts
            how often one of them has been round all the wells. `hops` counts those from each well to each, and on
            its diagonal how often one was seen in the same core as before.
    """

    def __init__(self, grid: Grid, places: Array, basin: Any, core: Any, replicas: int, device: torch.device) -> None:
        self.grid, self.places, self.count = grid, places, len(places)
        self.basin, self.core = (torch.as_tensor(table, device=device) for table in (basin, core))
        self.hops = torch.zeros(self.count**2, dtype=torch.int64, device=device)
        self.own = {
            "last": torch.full((replicas, 2), -1, device=device),
            "seen": torch.zeros(replicas, 2, dtype=torch.int64, device=device),
            "tours": torch.zeros(replicas, dtype=torch.int64, device=device),
        }

    def follow(self, cv: Tensor, moving: Tensor) -> Tensor:
        """Take in the CV of the configuration that is `moving`, 0 or 1, and return its basin."""
        cell, which = self.grid.locate(cv)[0], moving.long()[:, None]
        if self.count > 1:
            last, seen = (self.own[name].gather(1, which)[:, 0] for name in ("last", "seen"))
            core = self.core[cell]
            now = torch.where(core < 0, last, core)
            self.hops.index_add_(0, (last * self.count + now).clamp(min=0), ((last >= 0) & (core >= 0)).long())
            bit = (now >= 0) * 2 ** now.clamp(min=0)
            round_all = (seen | bit) == 2**self.count - 1
            self.own["tours"] += round_all
            self.own["seen"].scatter_(1, which, torch.where(round_all, bit, seen | bit)[:, None])
            self.own["last"].scatter_(1, which, now[:, None])
        return self.basin[cell]

    def state_dict(self, ranks: Any) -> dict[str, Any]:
        tables = {"places": torch.tensor(self.places), "basin": self.basin.cpu(), "core": self.core.cpu()}
        own = {name: ranks.gather(values) for name, values in self.own.items()}
        return {"grid": self.grid._asdict(), **tables, "hops": ranks.sum(self.hops), "has_stays": True, "own": own}

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any], ranks: Any, device: torch.device) -> "Travels":
        travels = cls(Grid(**saved["grid"]), saved["places"].numpy(), saved["basin"], saved["core"], 0, device)
        travels.own = {name: values[ranks.own].to(device) for name, values in saved["own"].items()}
        travels.hops += saved["hops"].to(device) * (ranks.rank == 0)  # they are those of all ranks, and count once
        if "has_stays" not in saved:  # it did not count them, so that no hop may be taken for unseen
            travels.hops[:: travels.count + 1] = 2**40
        return travels
