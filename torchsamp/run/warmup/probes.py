"""Simple functions of the positions that tell states apart where no CV does, and name the motion between them."""

import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.cvs.descriptors import names_of
from torchsamp.engine.chain import Chain
from torchsamp.intake.copying import private_copy
from torchsamp.learning.masses import are_particles
from torchsamp.training.dataset import seamless

MAX_COORDINATES, MAX_DISTANCES = 256, 1024  # so that observing the copies stays cheap for a large system
SOFT_SPREADS = 1.5  # a motion that nothing is known of is taken to span so many of the softest coordinate's deviations
SPREAD_REPLICAS = 256


def probes_of(positions: Tensor) -> Tensor:
    """Coordinates, and the distances between particles that are near in their order, as bonded atoms are."""
    probes = [positions.reshape(len(positions), -1)[:, :MAX_COORDINATES]]
    probes += [(positions[:, gap:] - positions[:, :-gap]).norm(dim=2) for gap in _gaps(positions)]
    return torch.cat(probes, 1)[:, : MAX_COORDINATES + MAX_DISTANCES]


class Probes:
    """The descriptors that a potential offers, which for a molecule are its torsions, or else `probes_of`.

    Args:
        like: has the device and the dtype that they are computed in.
    """

    def __init__(self, potential: Any, like: Tensor) -> None:
        self._potential, self._like = potential, like

    def best(self, positions: Tensor, group: Tensor) -> tuple[int, str]:
        """The number of the one that sets the `group` of replicas apart best, and the command line's words for it."""
        values = self._values(positions).cpu().double()
        names = [name for part in self._offered for name in names_of(part)]
        if not names:
            names = [f"coordinates:{index}" for index in range(min(positions[0].numel(), MAX_COORDINATES))]
            names += [f"distances:{i}-{i + gap}" for gap in _gaps(positions) for i in range(positions.shape[1] - gap)]
        ours, others = values[group], values[~group]
        separation = (ours.mean(0) - others.mean(0)).abs() / (ours.var(0, correction=0) + others.var(0)).sqrt()
        index = int(separation.nan_to_num(0).argmax())
        return index, names[index]

    def watched(self, positions: Tensor, index: int | None) -> Tensor:
        """(replicas, features), which a ladder is to mix: the one that `best` found, or with no index all.

        Particles that offer no descriptors may drift, turn or change places with no harm, so their shape is watched.
        """
        if index is not None:
            return self._values(positions)[:, index, None]
        if self._offered or not are_particles(positions.shape[1:]) or positions.shape[1] == 1:
            return self._values(positions)
        positions = positions.to(self._like)
        return (positions - positions.mean(1, keepdim=True)).norm(dim=2).sort(1).values

    @functools.cached_property
    def _offered(self) -> list[nn.Module]:
        offered = self._potential.descriptors() if callable(getattr(self._potential, "descriptors", None)) else []
        return [private_copy(part, self._like, "descriptor") for part in map(seamless, offered) if names_of(part)]

    def _values(self, positions: Tensor) -> Tensor:
        positions = positions.to(self._like)
        if not self._offered:
            return probes_of(positions)
        with torch.no_grad():
            return torch.cat([part(positions).reshape(len(positions), -1) for part in self._offered], 1)


def softest_span(chain: Chain) -> float:
    """An arc length. Where particles drift together, that is no motion."""
    target, positions = chain.target, chain.ranks.gather(chain.positions, SPREAD_REPLICAS).double()
    particles = are_particles(target.shape) and target.shape[0] > 1
    positions = positions - positions.mean(1, keepdim=True) if particles else positions
    spread = positions.std(0, correction=0) / target.unflatten(chain.lengths[None]).cpu()
    return SOFT_SPREADS * float(spread.max())


def _gaps(positions: Tensor) -> range:
    count = positions.shape[1] if are_particles(positions.shape[1:]) else 1
    return range(1, min(count, math.ceil(2 * MAX_DISTANCES / count) + 1))
