"""What all phases share: their interface, what they are handed, and what they find."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.tally import OUTCOMES, TRANSITIONS, WEIGHT
from torchsamp.learning.terrain import Terrain
from torchsamp.records.settings import Settings
from torchsamp.run.adaptation import Adaptation
from torchsamp.run.pace import Pace
from torchsamp.run.problem import Problem
from torchsamp.run.survey import Survey

#: A phase of learning ends after this many passages, within these bounds in steps, even without its evidence.
MOST_PASSAGES, LIMITS = 1000, (20_000, 500_000)
#: A phase that hardly needs the bins looks at a small batch only this often, since a look costs many of its steps.
SPARSE = 10
MIN_SEARCH_HEIGHT = 12.0  # kT; a search that was cut short must at least have found F this high all round


@dataclass
class Findings:
    """What warm-up has to tell the verdict."""

    explored: bool = False  #: whether the search for wells came to its end
    unconfined: bool = False  #: whether it found weight as far out as it went
    cut_short: list[str] = field(default_factory=list)  #: the phases that ended without their evidence
    cross_check: str = "skipped"  #: or "off" or "made"
    strays: int = 0  #: the copies that stayed different from the others in it,
    hidden_time: float = 0.0  #: for about this many steps
    shifts: dict[str, float] = field(default_factory=dict)  #: by how much their averages differ
    hidden_coordinate: str = ""  #: the descriptor that tells them apart best
    notes: list[str] = field(default_factory=list)


class Tools(NamedTuple):
    """What a phase works with."""

    problem: Problem
    settings: Settings
    chain: Chain
    ranks: Ranks
    survey: Survey
    adaptation: Adaptation
    pace: Pace
    findings: Findings
    tick: int  #: the steps between two updates, which are the only times that warm-up waits for the device

    def steer(self, sums: Tensor, weighted: bool = False) -> None:
        """`weighted`, a step too long for the wells cannot hide behind a flattened barrier."""
        weight = sums[:, WEIGHT] if weighted else torch.ones_like(sums[:, WEIGHT])
        totals = self.ranks.sum(torch.cat([weight @ sums[:, OUTCOMES], weight.sum()[None]])).numpy()
        self.pace.steer(totals[:-1] * self.ranks.replicas / (totals[-1] or 1))

    def scout(self) -> None:
        """Move with D = I, under the whole bias."""
        self.adaptation.use_scout(self.pace.step_size, damping=self.pace.damping, leaps=self.pace.leaps, bias=1)

    def has_searched(self, terrain: Terrain) -> bool:
        """Whether no well is likely to lie beyond what is known. The paper's preset has no search of its own."""
        if self.findings.explored or (self.settings.preset and len(terrain.places) > 1):
            return True
        return terrain.enclosed(min(self.settings.explore_depth, MIN_SEARCH_HEIGHT))

    def transitions(self, sums: Tensor) -> float:
        """Of the mean replica."""
        return float(self.ranks.sum(sums[:, TRANSITIONS].sum())) / self.ranks.replicas

    def span_of(self, passages: float, count: int | None = None) -> float:
        """The steps of so many passages, and no fewer than it takes this batch to put `count` samples in each bin."""
        cells = self.problem.bins**self.problem.target.cvs
        filling = cells * (count or self.problem.min_count) * self.pace.observe_every / self.ranks.replicas
        return max(passages * self.pace.passage, self.tick, min(filling, 50 * self.tick))


@dataclass
class Phase:
    """Its fields are its state, and are saved by name. Those in `own` have a row for each of this rank's replicas."""

    name: ClassVar[str]
    share: ClassVar[float]  #: of a given warm-up, by which it must have ended
    overrun: ClassVar[float] = 0.0  #: the further share that it may take, by which the later phases shrink
    binned: ClassVar[bool] = True  #: whether its samples go into the bins

    step: int = 0
    deadline: int | None = None  #: its steps at most, in a warm-up of given length
    own: dict[str, Tensor] = field(default_factory=dict)

    def wanted(self, run: Tools) -> bool:
        return True

    def skip(self, run: Tools) -> None:
        """Called in place of all else, if the phase is not `wanted`."""

    def begin(self, run: Tools) -> None:
        """Set the chain up. This and `end` are called even if the phase gets no steps."""

    def limit(self, run: Tools) -> int:
        """Its steps at most, in a warm-up of no given length."""
        passages = 0 if run.findings.unconfined else MOST_PASSAGES  # no evidence can come
        return round(min(max(passages * run.pace.passage, LIMITS[0]), LIMITS[1]))

    def interval(self, run: Tools) -> int:
        """The steps between two calls of `look`."""
        return run.pace.observe_every

    def advance(self, run: Tools, steps: int) -> None:
        run.chain.advance(steps)

    def look(self, run: Tools) -> None:
        """Called at each step that is, or would be, binned. It must not wait for the device."""

    def update(self, run: Tools, sums: Tensor) -> bool:
        """Take in one tick's sums, and say whether the phase has the evidence to end."""
        raise NotImplementedError

    def can_yield(self, run: Tools) -> bool:
        """Once it has had its share, whether it can do without its overrun."""
        return True

    def end(self, run: Tools, evident: bool) -> None:
        pass

    def state_dict(self, run: Tools) -> dict[str, Any]:
        saved = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return saved | {"own": {name: run.ranks.gather(rows) for name, rows in self.own.items()}}

    def load_state_dict(self, run: Tools, saved: dict[str, Any]) -> None:
        for name in saved.keys() & {item.name for item in dataclasses.fields(self)}:
            setattr(self, name, saved[name])
        self.own = {name: rows[run.ranks.own].to(run.ranks.device) for name, rows in saved["own"].items()}
