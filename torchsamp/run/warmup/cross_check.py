"""The search for a slow motion that the CV misses.

Replicas that all start behind one hidden barrier agree with each other, so no statistic of theirs can show it. Here
copies of them are heated and cooled again, and compared with copies that never were. What is found must outlast
a time under the bias. No copy enters any average.
"""

import itertools
import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.batch import select
from torchsamp.engine.frames import Frames
from torchsamp.learning.comparison import HEATED, Difference, Layout, Mask, compare
from torchsamp.learning.observation import Observation
from torchsamp.learning.wells import THERMAL
from torchsamp.records.profile import Array
from torchsamp.run.adapted import Adapted, Update
from torchsamp.run.pace import FORGETTING, Pace
from torchsamp.run.quantities import components, on_circle, periods
from torchsamp.run.sizes import STEPS, first_steps_for_precision
from torchsamp.run.tempering import CHECK_HEAT
from torchsamp.run.warmup.probes import PER_PAIR, Probes, probes_of
from torchsamp.run.warmup.stage import Stage, noting
from torchsamp.run.window import Window


class Part(IntEnum):
    CONTROLS = 0  # they have been round the wells, and only need to part ways
    HEAT = 1
    COOL = 2
    FIRST = 3  # measurement
    SECOND = 4  # if nothing lasts even until then, the check ends here
    WANDER = 5
    SLIDE = 6
    LAST = 7  # measurement, which takes the place of the second


LENGTHS = 20, 80, 10, 16, 16, 60, 6, 16  # of the parts, in crossing times
CROSSING_TIMES = 25, 700  # steps that one of those counts for, at least and at most
COLD_FRICTION = 4.0  # without a bias the friction is this much stronger, which averages V sooner
MAX_SHARE = 0.2  # of the steps of a run, where the check is brief
FEWEST = 32  # heated copies, even then
MAX_SURVIVAL = 0.9  # of a difference through that short check; more may be that of a barrier that is never crossed
SAMPLES = 64  # in a measurement, about


class CrossCheck(Stage):
    """The run's own replicas rest meanwhile. The copies are measured with no bias, each in its own well.

    `own["sums"]` are those of `compare`, about `centre`. Half as many copies are controls as are heated.
    """

    name, binned = "cross-check", False
    saved = "ends heated waiting centre names"

    ends: list[int]  # of the parts
    heated = 0
    waiting: Tensor  # the positions of those copies that are not moving
    centre: Tensor | None = None
    names: tuple[str, ...] = ()  # of the features that the run reports

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.probes = Probes(self.problem, self.bias)

    @staticmethod
    def expected_steps(pace: Pace) -> float:
        return sum(LENGTHS) * float(np.clip(pace.crossing_time, *CROSSING_TIMES)) * HEATED / pace.replicas

    def begin(self, now: Adapted, window: Window) -> Update:
        """A cheap check is made even outside a given warm-up, unless the run is in doubt anyway."""
        if self.problem.offers.is_dense:
            return {"now": noting(now, cross_check="unheated"), "done": True}
        if not self.settings.cross_check:
            return {"now": noting(now, cross_check="off"), "done": True}
        if now.rungs and (self.problem.chosen.melts or (now.rungs.hottest >= CHECK_HEAT and not self.probes.pairs)):
            return {"now": noting(now, cross_check="tempered"), "done": True}
        budget, pace = self.problem.chosen.budget, now.pace
        # Half as many do where the run's own replicas have been on a ladder, but a device is never left idle.
        filling = 2 * (min(budget.width, pace.replicas) // 3)
        self.heated = max(HEATED // (1 + bool(now.rungs)), filling)
        seconds = self.problem.step_seconds(self.heated * 3 // 2)
        self._plan(pace, min(pace.steps_across(window.softest_span()), budget.search / seconds / LENGTHS[Part.HEAT]))
        if self._is_brief:
            first_steps = first_steps_for_precision(self.bias.first_transitions, pace.transition)
            most = MAX_SHARE / (1 - MAX_SHARE) * (window.elapsed + first_steps)
            most *= pace.replicas / 1.5  # steps of all heated copies together, which have half as many controls
            self._plan(pace, 0, most / self.heated)
            self.heated = min(self.heated, max(FEWEST * int(most / self.ends[-1] / FEWEST), FEWEST, filling))
        if self.ends[-1] > window.left:
            self._plan(pace, 0)
        self.free = self.ends[-1] > window.left
        cheap = window.fused and seconds * self.ends[-1] <= budget.overtime
        if window.ranks.size > self.heated // 4 or (
            self.free and not (cheap and now.findings.has_searched(self.bias, self.bias.surfaces))
        ):
            return {"done": True}
        first = window.positions(self.heated)
        self.waiting = first[torch.arange(self.heated) % len(first)]
        return {"copies": self.waiting[: self.heated // 2], "heat": 1, "tuning": pace.tuning()}

    def limit(self, now: Adapted) -> float:
        return self.ends[-1]

    def observe_every(self, pace: Pace) -> int:
        if self._part not in (Part.FIRST, Part.SECOND, Part.LAST):
            return pace.update_interval
        return max(self._measuring // SAMPLES, super().observe_every(pace))

    def observe(self, now: Adapted, frames: Frames, measure: Callable[[Frames], Observation]) -> None:
        """It is given one frame at a time."""
        part = next(part for part in Part if self.step <= self.ends[part])
        if part in (Part.FIRST, Part.SECOND, Part.LAST):
            values = self._features(frames, measure)
            if self.centre is None:
                self.centre = (
                    self.bias.ranks.of(self.heated * 3 // 2)
                    .gather(values)[self.heated :]
                    .nanmedian(0)
                    .values.nan_to_num()
                )
                self.own = {"sums": values.new_zeros(len(values), 2, 2, 3, values.shape[1])}
            values = values - self.centre.to(values)
            finite, half = values.isfinite(), self.step > self.ends[part] - self._measuring / 2
            values = torch.where(finite, values, 0)
            self.own["sums"][:, int(part != Part.FIRST), int(half)] += torch.stack([finite, values, values.square()], 1)

    def update(self, now: Adapted, window: Window) -> Update:
        pace, ended = now.pace, [part for part in Part if self.ends[part] == self.step]
        cold = Update(heat=1, tuning=pace.tuning(0, damping=COLD_FRICTION * pace.damping, leaps=pace.leaps / 2))
        if Part.CONTROLS in ended:
            slow = pace._replace(
                crossing_time=max(pace.crossing_time, (self.ends[Part.HEAT] - self.step) / LENGTHS[Part.HEAT])
            )
            heated, self.waiting = self.waiting, window.positions()
            return {"copies": heated, "heat": CHECK_HEAT, "tuning": slow.tuning(0)}
        if Part.HEAT in ended:
            return cold | {"copies": torch.cat([window.positions(), self.waiting])}
        if Part.SECOND in ended:
            if Part.FIRST not in ended and not self._compared(window).group.any():
                return {"done": True}
            self.own["sums"][:, 1] = 0
            return {"heat": None, "tuning": pace.tuning()}
        return cold if Part.WANDER in ended else {"done": Part.LAST in ended}

    def end(self, now: Adapted, window: Window, done: bool) -> Update:
        found, problem = self._compared(window), self.problem
        shifts = dict(zip(self.names, found.shifts[self.bias.wells + 1 :].tolist(), strict=False))
        now = noting(now, *self._left_out(window), cross_check="made", outliers=int(found.group.sum()), shifts=shifts)
        if not found.group.any():
            return {"now": now, "copies": None}
        positions, group = window.positions(), torch.from_numpy(found.group)
        index, name, between_cvs = self.probes.best(positions, group)
        time = (self.ends[Part.SLIDE] - self.ends[Part.COOL]) / max(-math.log(found.survival), 1e-9)
        now = noting(now, hidden_time=time, hidden_coordinate=name, hidden_between_cvs=between_cvs)
        if not now.findings.hides_motion(self.step + (0 if self.settings.precision else self.settings.steps or STEPS)):
            return {"now": now, "copies": None}
        if (
            self._is_brief and found.survival < MAX_SURVIVAL
        ):  # the run's own moves do cross, so production can judge that
            pace = now.pace._replace(transition=max(now.pace.transition, time), relaxing=round(FORGETTING * time))
            return {"now": noting(now._replace(pace=pace), hidden_time=0.0, slowest_index=index), "copies": None}
        if not problem.chosen.tempering.rescue_limit or window.left < self.step / 2:
            return {"now": now, "copies": None}
        # With half the replicas in each state, it shows whether a ladder mixes them.
        number = torch.arange(self.bias.ranks.replicas)[self.bias.ranks.own]
        rest = ~group & ~torch.from_numpy(self._collapsed(window))
        apart, others = (positions[rows][number // 2 % int(rows.sum())] for rows in (group, rest))
        mixed = window.target.flatten(select(number % 2 == 1, apart, others))
        return {"now": noting(now, hidden_index=index), "copies": None, "positions": mixed}

    @property
    def _is_brief(self) -> bool:
        """Whether each of a molecule's motions has a jump or a bias of its own, so that little is left to find."""
        return bool(self.problem.turns or (self.problem.motions and self.problem.motions.complete))

    @property
    def _part(self) -> Part:
        """That of the next step."""
        return next((part for part in Part if self.step < self.ends[part]), Part.LAST)

    @property
    def _measuring(self) -> int:
        return self.ends[Part.FIRST] - self.ends[Part.COOL]

    def _plan(self, pace: Pace, softest: float, most: float = math.inf) -> None:
        """A hidden motion may be far slower than the CV, so heating goes by the `softest` coordinate's time."""
        times = np.full(len(Part), pace.crossing_time)
        times[: Part.COOL] = max(pace.crossing_time, softest)
        steps = times.clip(*CROSSING_TIMES) * LENGTHS
        steps *= min(most / steps.sum(), 1)
        if self.probes.pairs:  # the wells of many CVs mix slowly, and would outlast a second measurement
            steps[Part.SECOND], steps[Part.WANDER] = 0, max(steps[Part.WANDER], FORGETTING * pace.transition)
        self.ends = list(
            itertools.accumulate(pace.update_interval * math.ceil(x / pace.update_interval) for x in steps)
        )

    def _compared(self, window: Window) -> Difference:
        sums, probes = window.ranks.gather(self.own["sums"]).numpy(), probes_of(self.waiting[:1]).shape[1]
        layout = Layout(self.bias.wells, PER_PAIR * len(self.probes.pairs), probes)
        usable = ~self._collapsed(window) & ~self._on_long_tail(sums)
        return compare(sums, self.heated, layout, self.problem.beta, usable, jointly=not self.probes.pairs)

    def _on_long_tail(self, sums: Array) -> Mask:
        """Heat drives copies far out along such a tail. They are slow to come back, yet in no hidden state."""
        assert self.centre is not None
        fes, column = self.bias.fes, self.bias.wells
        free_energy = sums[..., 1, column] / sums[..., 0, column].clip(1) + float(self.centre[column])
        return (free_energy.max((1, 2)) > fes.free_energy.flat[fes.wells.cells].max() + 2 * THERMAL) & fes.has_long_tail

    def _collapsed(self, window: Window) -> Mask:
        """The copies that never moved in a whole measurement, after more heat than the potential says that it bears."""
        frozen, min_beta = window.ranks.gather(window.wait).numpy() >= self._measuring, self.problem.offers.min_beta
        return frozen & bool(min_beta and self.problem.beta / CHECK_HEAT < min_beta)

    def _left_out(self, window: Window) -> list[str]:
        note = (
            f"{(collapsed := int(self._collapsed(window).sum()))} of the heated copies got stuck for good, above the "
            "temperatures that this potential is meant for, and were left out. Force fields have such pits, as where a "
            "hydrogen falls onto an oxygen."
        )
        return [note] * bool(collapsed)

    def _features(self, frames: Frames, measure: Callable[[Frames], Observation]) -> Tensor:
        """For `compare`: the wells, F, V and the rest of what a run reports, the CVs' combinations and the probes."""
        problem, bias, point, device = self.problem, self.bias, frames.point, self.bias.ranks.device
        cv, positions = (
            point.cv.to(device).double().reshape(len(point.cv), -1),
            problem.target.unflatten(point.position),
        )
        values = {"potential": problem.target.reported(*point[:2]), **dict(zip(problem.axes.keys, cv.T, strict=True))}
        reported = {name: x.to(device).double() for name, x in (values | problem.observed(positions, len(cv))).items()}
        for name, ends in periods(problem).items():
            reported.update(zip(components(name, problem), on_circle(reported.pop(name), ends).T, strict=True))
        self.names = tuple(reported)
        others = (
            *bias.residuals(frames, measure),
            self.probes.combinations(cv),
            probes_of(positions).to(device).double(),
        )
        return torch.column_stack(
            [bias.indicators(bias.basins(cv)), bias.free_energy_at(cv), *reported.values(), *others]
        )
