"""What the stages of warm-up have in common, and the loop of those that work in windows."""

import math
from typing import Any, ClassVar

from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.frames import Frames
from torchsamp.engine.tally import TRANSITIONS
from torchsamp.run.adaptation import Adaptation
from torchsamp.run.bin_statistics import BinStatistics
from torchsamp.run.pace import Pace
from torchsamp.run.problem import Problem
from torchsamp.run.warmup.draws import Draws, Window
from torchsamp.run.warmup.findings import Findings

MAX_CROSSING_TIMES = 1000  # after which a stage of learning ends even without its evidence
LIMITS = (20_000, 500_000)  # the bounds on that limit, in steps
SPARSE = 10  # steps between observations in a stage that hardly needs them; one costs many steps of a small batch
#: Where a crossing time is long, an update waits for about two of them, up to this many intervals, to cost less.
MAX_INTERVALS_PER_UPDATE = 5


class Stage:
    """Call `begin`, then `advance` and `update` in turn, and `end`. The first and the last, even with no steps.

    Attributes:
        deadline: its steps at most, in a warm-up of given length.
        own: what it keeps with a row for each of this rank's replicas.
    """

    name: ClassVar[str]
    share: ClassVar[float]  #: of a given warm-up, by which it must have ended
    overrun: ClassVar[float] = 0.0  #: the further share that it may take, by which the later stages shrink
    binned: ClassVar[bool] = True  #: whether its samples go into the bins
    observes: ClassVar[bool] = True  #: whether it wants the frames of the run's replicas at all
    #: The attributes that a checkpoint holds, beside those of the classes that it derives from.
    STATE: ClassVar[str] = "step deadline updated_at"

    step = updated_at = 0
    deadline: int | None = None

    def __init__(
        self,
        problem: Problem,
        chain: Chain,
        bin_stats: BinStatistics,
        adaptation: Adaptation,
        pace: Pace,
        findings: Findings,
    ) -> None:
        self.problem, self.settings, self.chain, self.ranks = problem, problem.settings, chain, chain.ranks
        self.bin_stats, self.adaptation, self.pace, self.findings = bin_stats, adaptation, pace, findings
        self.own: dict[str, Tensor] = {}

    def wanted(self) -> bool:
        return True

    def skip(self) -> None:
        """Called in place of all else, if the stage is not `wanted`."""

    def begin(self) -> None:
        pass

    def limit(self) -> int:
        """Its steps at most, in a warm-up of no given length."""
        target = self.problem.target
        ways = target.cvs**2 if target.on_grid else 1  # by which a well takes longer to find among several CVs
        crossing_times = 0 if self.findings.unconfined else ways * MAX_CROSSING_TIMES  # there no evidence can come
        return round(min(max(crossing_times * self.pace.crossing_time, LIMITS[0]), LIMITS[1]))

    def observe_every(self) -> int:
        return self.pace.observe_every

    def update_every(self) -> int:
        return self.pace.update_interval

    def advance(self, steps: int) -> None:
        self.chain.advance(steps)

    def at_observation(self) -> None:
        """Called at the step of each observation. It must not wait for the device."""

    def observe(self, frames: Frames) -> None:
        """Called with the frames of some observations. It must not wait for the device."""

    def update(self, sums: Tensor) -> bool:
        """Take in the tally's sums since the last update, and say whether the stage has the evidence to end."""
        raise NotImplementedError

    def can_yield(self) -> bool:
        """Once it has had its share, whether it can do without its overrun."""
        return True

    def end(self, evident: bool) -> None:
        pass

    def mean_transitions(self, sums: Tensor) -> float:
        return float(self.ranks.sum(sums[:, TRANSITIONS].sum())) / self.ranks.replicas

    def state_dict(self) -> dict[str, Any]:
        own = {name: self.ranks.gather(rows) for name, rows in self.own.items()}
        return {name: getattr(self, name) for name in self._saved_names()} | {"own": own}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        for name in saved.keys() & self._saved_names():
            setattr(self, name, saved[name])
        self.own = {name: rows[self.ranks.own].to(self.ranks.device) for name, rows in saved["own"].items()}

    def _saved_names(self) -> list[str]:
        return [name for kind in type(self).__mro__ for name in vars(kind).get("STATE", "").split()]


class Windowed(Stage):
    """A stage whose settings stay fixed for a window of steps. `close` then hands what it saw to the adapters."""

    STATE = "windows opened_at length"

    windows = opened_at = length = 0

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.draws = Draws(self.chain)

    @property
    def elapsed(self) -> int:
        """In this window."""
        return self.step - self.opened_at

    def open(self, length: float, with_positions: bool = False) -> None:
        self.opened_at, self.length = self.step, math.ceil(length)
        if with_positions or self.adaptation.rungs or not self.problem.target.on_grid:
            self.draws.start(self.length // min(self.observe_every(), self.pace.update_interval), with_positions)
        else:
            self.draws.start(0, False)

    def update_every(self) -> int:
        if self.deadline is not None or self.settings.update_every:
            return self.pace.update_interval
        return self.pace.update_interval * min(
            max(round(2 * self.pace.crossing_time / self.pace.update_interval), 1), MAX_INTERVALS_PER_UPDATE
        )

    def observe(self, frames: Frames) -> None:
        self.draws.add(frames)

    def update(self, sums: Tensor) -> bool:
        if not self.adapt(sums):
            return False
        self.windows += 1
        return self.close(self.draws.window())

    def adapt(self, sums: Tensor) -> bool:
        """Adapt what is quick to adapt, and say whether the window is over."""
        raise NotImplementedError

    def close(self, window: Window) -> bool:
        """Adapt the rest, and either say that the stage is done or open the next window."""
        raise NotImplementedError

    def balance_ladder(self, window: Window, hottest: float | None = None) -> None:
        if (rungs := self.adaptation.rungs) and window.energy.size:
            self.adaptation.use_ladder(rungs.update(window.energy, hottest or rungs.hottest))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"draws": self.draws.state_dict()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.draws.load_state_dict(saved["draws"])
