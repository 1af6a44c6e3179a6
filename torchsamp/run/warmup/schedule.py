"""Takes a run through the stages of its warm-up."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torchsamp.engine.chain import Chain
from torchsamp.run.adaptation import Adaptation
from torchsamp.run.bin_statistics import BinStatistics
from torchsamp.run.pace import Pace
from torchsamp.run.problem import Problem
from torchsamp.run.warmup.cross_check import CONTROLS, HEATED, STAGES, CrossCheck
from torchsamp.run.warmup.diffusion import TuneDiffusion
from torchsamp.run.warmup.explore import Explore, ExploreMarginals
from torchsamp.run.warmup.findings import Findings
from torchsamp.run.warmup.last import Last
from torchsamp.run.warmup.learn import Learn
from torchsamp.run.warmup.refine import (
    MIN_RELAXATIONS,
    Refine,
    RefineGrid,
    RefineMarginals,
    TemperGrid,
    TemperMarginals,
)
from torchsamp.run.warmup.settle import Settle
from torchsamp.run.warmup.stage import Stage
from torchsamp.run.warmup.tune import Tune

ON_GRID = Settle, Explore, RefineGrid, CrossCheck, TemperGrid, Tune, TuneDiffusion, Last
OFF_GRID = Settle, ExploreMarginals, RefineMarginals, CrossCheck, TemperMarginals, Tune, Last
OF_THE_PAPER = Settle, Learn, Tune, Last
UPDATE_INTERVAL = 200  # steps between two waits for the device
MIN_UPDATE_INTERVAL = 20  # steps, to which a short warm-up of given length shrinks that
MIN_UPDATES = 50  # that such a warm-up should still have


def update_interval_of(update_every: int | None, warmup: int | None) -> int:
    if update_every or warmup is None:
        return update_every or UPDATE_INTERVAL
    return min(max(warmup // MIN_UPDATES // MIN_UPDATE_INTERVAL, 1) * MIN_UPDATE_INTERVAL, UPDATE_INTERVAL)


class Warmup:
    """Call `begin`, and then `advance` and `advanced` with `until_due` steps or fewer, until `done`."""

    def __init__(
        self, problem: Problem, chain: Chain, bin_stats: BinStatistics, adaptation: Adaptation, pace: Pace
    ) -> None:
        self.chain, self.pace, self.findings, self.length = chain, pace, Findings(), problem.settings.warmup
        self.kinds: tuple[type[Stage], ...] = ON_GRID if problem.target.on_grid else OFF_GRID
        self.kinds = OF_THE_PAPER if problem.settings.preset else self.kinds
        self._make: Callable[[type[Stage]], Stage] = lambda kind: kind(
            problem, chain, bin_stats, adaptation, pace, self.findings
        )
        self.stage: Stage | None = self._make(self.kinds[0])
        self.elapsed, self.begun = 0, False

    @property
    def done(self) -> bool:
        return self.stage is None

    @property
    def name(self) -> str:
        return self.stage.name if self.stage else "production"

    def begin(self) -> None:
        """Enter the present stage, which after a migration need not be the first."""
        if not self.begun and self.stage:
            self.begun = True
            self._enter(self.kinds.index(type(self.stage)))

    def steps_left(self) -> float:
        """Of the run's own replicas, or as many as would cost the same. Without a given length, this is a guess."""
        if self.length is not None or not self.stage:
            return (self.length or self.elapsed) - self.elapsed
        ahead = self.kinds[self.kinds.index(type(self.stage)) :]
        learning = any(issubclass(kind, Refine) and kind.name == Refine.name for kind in ahead)
        check = sum(max(count * self.pace.crossing_time, least) for count, least, _ in STAGES.values())
        check = max(check - self.stage.step * (ahead[0] is CrossCheck), 0) * (HEATED + CONTROLS) / self.pace.replicas
        return learning * MIN_RELAXATIONS * self.pace.expected_transition + check * (CrossCheck in ahead)

    def until_due(self) -> int:
        stage = self.stage
        assert stage
        due = stage.updated_at + stage.update_every() - stage.step
        return due if stage.deadline is None else min(due, stage.deadline - stage.step)

    def advance(self, steps: int) -> None:
        assert self.stage
        self.stage.advance(steps)
        self.stage.step, self.elapsed = self.stage.step + steps, self.elapsed + steps

    def advanced(self) -> None:
        stage = self.stage
        if stage and self.until_due() <= 0:
            self.pace.relaxing = max(self.pace.relaxing - (stage.step - stage.updated_at) * stage.binned, 0)
            stage.updated_at = stage.step
            evident = stage.update(self.chain.take_sums())
            if evident or self._is_overdue(stage):
                stage.end(evident)
                self._enter(self.kinds.index(type(stage)) + 1)

    def _is_overdue(self, stage: Stage) -> bool:
        if stage.deadline is None or self.length is None:
            return stage.step >= stage.limit()
        had_share = stage.step >= stage.deadline - stage.overrun * self.length
        return stage.step >= stage.deadline or (had_share and stage.can_yield())

    def _deadline(self, place: int, length: int) -> int:
        """A stage ends at its share of the warm-up. After an overrun it gets its part of what is left."""
        kind, left = self.kinds[place], length - self.elapsed
        before = self.kinds[place - 1].share if place else 0.0
        part = (kind.share - before) / (1 - before) * left if before < kind.share else 0
        return max(round((kind.share + kind.overrun) * length) - self.elapsed, round(part), 0)

    def _enter(self, index: int) -> None:
        for place, kind in enumerate(self.kinds[index:], index):
            stage = self.stage = self._make(kind)
            if self.length is not None:
                stage.deadline = self._deadline(place, self.length)
            if stage.wanted():
                stage.begin()
                if stage.deadline != 0:
                    return
                stage.end(False)
            else:
                stage.skip()
        self.stage = None

    def state_dict(self) -> dict[str, Any]:
        return {
            "phase": self.name,
            "state": self.stage.state_dict() if self.stage and self.begun else None,
            "elapsed": self.elapsed,
            "pace": self.pace.state_dict(),
            "findings": dataclasses.asdict(self.findings),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """A stage that has no saved state starts again."""
        self.pace.load_state_dict(saved["pace"])
        findings = vars(self.findings)
        findings.update({name: value for name, value in saved["findings"].items() if name in findings})
        kind = next((kind for kind in self.kinds if kind.name == saved["phase"]), None)
        self.elapsed, self.stage = saved["elapsed"], self._make(kind) if kind else None
        self.begun = self.stage is None or saved["state"] is not None
        if self.stage and self.begun:
            self.stage.load_state_dict(saved["state"])
