"""Takes a run through its preset's phases."""

import dataclasses
from typing import Any

from torchsamp.run.warmup.boost import Boost
from torchsamp.run.warmup.cross_check import CrossCheck
from torchsamp.run.warmup.explore import Explore
from torchsamp.run.warmup.learn import Learn
from torchsamp.run.warmup.phase import Phase, Tools
from torchsamp.run.warmup.refine import Refine
from torchsamp.run.warmup.rest import Rest
from torchsamp.run.warmup.settle import Settle
from torchsamp.run.warmup.shorten import Shorten
from torchsamp.run.warmup.tune import Tune

PHASES = {phase.name: phase for phase in (Settle, Explore, Refine, Learn, CrossCheck, Tune, Boost, Shorten, Rest)}
#: The steps between two waits for the device. A short warm-up of given length has about that many updates instead.
TICK, SHORTEST_TICK, FEWEST_TICKS = 200, 20, 50


def tick_of(update_every: int | None, warmup: int | None) -> int:
    if update_every or warmup is None:
        return update_every or TICK
    return min(max(warmup // FEWEST_TICKS // SHORTEST_TICK, 1) * SHORTEST_TICK, TICK)


class Warmup:
    """Call `begin`, and then `advance` and `advanced` with `until_due` steps or fewer, until `done`."""

    def __init__(self, tools: Tools, names: tuple[str, ...]) -> None:
        self.tools, self.names, self.length = tools, (*names, Rest.name), tools.settings.warmup
        self.phase: Phase | None = PHASES[names[0]]()
        self.elapsed, self.begun = 0, False

    @property
    def done(self) -> bool:
        return self.phase is None

    @property
    def name(self) -> str:
        return self.phase.name if self.phase else "production"

    @property
    def binned(self) -> bool:
        return self.phase is None or self.phase.binned

    def begin(self) -> None:
        """Enter the present phase, which after a migration need not be the first."""
        if not self.begun:
            self.begun = True
            self._enter(self.names.index(self.name))

    def interval(self) -> int:
        assert self.phase
        return min(self.phase.interval(self.tools), self.tools.tick)

    def until_due(self) -> int:
        assert self.phase
        due = self.tools.tick - self.phase.step % self.tools.tick
        return due if self.phase.deadline is None else min(due, self.phase.deadline - self.phase.step)

    def advance(self, steps: int) -> None:
        assert self.phase
        self.phase.advance(self.tools, steps)
        self.phase.step, self.elapsed = self.phase.step + steps, self.elapsed + steps
        self.tools.pace.relaxing = max(self.tools.pace.relaxing - steps * self.phase.binned, 0)

    def look(self) -> None:
        assert self.phase
        self.phase.look(self.tools)

    def advanced(self) -> None:
        phase, tools = self.phase, self.tools
        assert phase
        if phase.step % tools.tick == 0 or phase.step == phase.deadline:
            evident = phase.update(tools, tools.chain.take_sums())
            if evident or self._is_overdue(phase):
                phase.end(tools, evident)
                self._enter(self.names.index(phase.name) + 1)

    def _is_overdue(self, phase: Phase) -> bool:
        if phase.deadline is None or self.length is None:
            return phase.step >= phase.limit(self.tools)
        had_share = phase.step >= phase.deadline - phase.overrun * self.length
        return phase.step >= phase.deadline or (had_share and phase.can_yield(self.tools))

    def _deadline(self, place: int, length: int) -> int:
        """A phase ends at its share of the warm-up. After an overrun it gets its part of what is left."""
        phase, left = PHASES[self.names[place]], length - self.elapsed
        before = PHASES[self.names[place - 1]].share if place else 0.0
        part = (phase.share - before) / (1 - before) * left if before < phase.share else 0
        return max(round((phase.share + phase.overrun) * length) - self.elapsed, round(part), 0)

    def _enter(self, index: int) -> None:
        for place, name in enumerate(self.names[index:], index):
            phase = self.phase = PHASES[name]()
            if self.length is not None:
                phase.deadline = self._deadline(place, self.length)
            if phase.wanted(self.tools):
                phase.begin(self.tools)
                if phase.deadline != 0:
                    return
                phase.end(self.tools, False)
            else:
                phase.skip(self.tools)
        self.phase = None

    def state_dict(self) -> dict[str, Any]:
        return {
            "phase": self.name,
            "state": self.phase.state_dict(self.tools) if self.phase and self.begun else None,
            "elapsed": self.elapsed,
            "pace": dataclasses.asdict(self.tools.pace),
            "findings": dataclasses.asdict(self.tools.findings),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """A phase that has no saved state starts again."""
        vars(self.tools.pace).update(saved["pace"])
        findings = vars(self.tools.findings)
        findings.update({name: value for name, value in saved["findings"].items() if name in findings})
        self.elapsed, self.phase = saved["elapsed"], PHASES[saved["phase"]]() if saved["phase"] in PHASES else None
        self.begun = self.phase is None or saved["state"] is not None
        if self.phase and self.begun:
            self.phase.load_state_dict(self.tools, saved["state"])
