"""Simple functions of the positions that tell states apart where no CV does, and name the motion between them."""

import functools
import itertools
import math

import torch
from torch import Tensor, nn

from torchsamp.cvs.descriptors import names_of
from torchsamp.engine.chain import Chain
from torchsamp.intake.copying import private_copy
from torchsamp.learning.masses import are_particles
from torchsamp.run.bin_statistics import BinStatistics
from torchsamp.run.combinations import Combination
from torchsamp.run.problem import Problem
from torchsamp.training.dataset import seamless

MAX_COORDINATES, MAX_DISTANCES = 256, 1024  # so that observing the copies stays cheap for a large system
MAX_PAIRS, PER_PAIR = 64, 4  # of CVs, and the functions of each
SOFT_SPREADS = 1.5  # a motion that nothing is known of is taken to span so many of the softest coordinate's deviations
SPREAD_REPLICAS = 256


def probes_of(positions: Tensor) -> Tensor:
    """Coordinates, and the distances between particles that are near in their order, as bonded atoms are."""
    probes = [positions.reshape(len(positions), -1)[:, :MAX_COORDINATES]]
    probes += [(positions[:, gap:] - positions[:, :-gap]).norm(dim=2) for gap in _gaps(positions)]
    return torch.cat(probes, 1)[:, : MAX_COORDINATES + MAX_DISTANCES]


class Probes:
    """The descriptors that a potential offers, which for a molecule are its torsions, or else `probes_of`.

    After those come the `combinations` of CVs that share no grid.
    """

    def __init__(self, problem: Problem, chain: Chain, bin_stats: BinStatistics) -> None:
        self._problem, self._bin_stats = problem, bin_stats
        self._potential, self._like = problem.target.potential.source, chain.lengths
        count = 0 if problem.target.on_grid else problem.target.cvs
        pairs = ((first, first + gap) for gap in range(1, count) for first in range(count - gap))
        self.pairs = list(itertools.islice(pairs, MAX_PAIRS))

    def combinations(self, cv: Tensor) -> Tensor:
        """Each of two CVs may go round all its wells while they stay in step, as meshed gears do.

        So these are the cosine and the sine of their sum and their difference. A CV with no period spans half a turn.
        """
        if not self.pairs:
            return cv.new_zeros(len(cv), 0)
        grids = [fes.grid for fes in self._bin_stats.all_fes]
        lower = cv.new_tensor([grid.lower[0] for grid in grids])
        turn = cv.new_tensor([grid.periods[0] or 2 * grid.size * grid.width[0] for grid in grids])
        first, second = ((cv - lower) * (2 * math.pi / turn))[:, self.pairs].unbind(2)
        angles = torch.stack([first + second, first - second], 2)
        return torch.cat([angles.cos(), angles.sin()], 2).flatten(1)

    def best(self, positions: Tensor, group: Tensor) -> tuple[int, str, Combination | None]:
        """The number of the one that sets the `group` of replicas apart best, its name, and what CVs it combines.

        The name of any other is the command line's words for it.
        """
        values = self._values(positions).cpu().double()
        names = [name for part in self._offered for name in names_of(part)]
        if not names:
            names = [f"coordinates:{index}" for index in range(min(positions[0].numel(), MAX_COORDINATES))]
            names += [f"distances:{i}-{i + gap}" for gap in _gaps(positions) for i in range(positions.shape[1] - gap)]
        ours, others = values[group], values[~group]
        separation = (ours.mean(0) - others.mean(0)).abs() / (ours.var(0, correction=0) + others.var(0)).sqrt()
        index = int(separation.nan_to_num(0).argmax())
        if (joint := index - (values.shape[1] - PER_PAIR * len(self.pairs))) < 0:
            return index, names[index], None
        found, names = Combination(*self.pairs[joint // PER_PAIR], (1, -1)[joint % 2]), self._problem.cv_names
        return index, f"a combination of {names[found.first]} and {names[found.second]}", found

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
        with torch.no_grad():
            values = [part(positions).reshape(len(positions), -1) for part in self._offered] or [probes_of(positions)]
            if self.pairs:
                values.append(self.combinations(self._problem.target.cv(positions)))
        return torch.cat(values, 1)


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
