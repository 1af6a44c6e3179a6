"""The search for the step size, the friction or the leaps, and for the open settings of a given diffusion factor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.frames import Frames
from torchsamp.engine.tally import COLUMNS, FIRST, OUTCOMES, WEIGHT
from torchsamp.learning.step_size import ACCEPTANCE
from torchsamp.learning.tuner import KNOBS, MALA_KNOBS, Tuner
from torchsamp.records.profile import Array
from torchsamp.run.adaptation import PLAIN
from torchsamp.run.warmup.stage import SPARSE, Stage

MAX_GROUPS = 256
WINDOW_TRANSITIONS = 3  # transition times in a window, which show how lasting a crossing is
LONG_WINDOW = 800  # steps, beyond which a window is cut to one transition time of the fully biased chain
FIRST_WINDOW = 400  # steps of the first window, which only measures the transition time
#: A given warm-up must have room for this many windows.
MIN_WINDOWS = 8
MIN_STILL_WINDOWS = 4  # windows in which the choice must stand still for the search to have settled
MIN_SEARCH_WINDOWS = 8  # that the search takes at least, unless it is blind
MAX_WINDOWS = 32  # after which the search ends in any case
BLIND_WINDOWS = 4  # after which the search may give up for lack of transitions
BLIND_TRANSITIONS = 10  # in the mean window, below which the scores are noise
MAX_TRANSITIONS = 5  # transition times of the fully biased chain that the search may take
MAX_STEPS = 30_000  # that it may take in any case
MIN_TRANSITIONS = 2000  # of all replicas in those steps; fewer cannot tell the settings apart
#: Below this share of the usual acceptance, a score is marked down. Rare long jumps can score well while they trap
#: some replicas for longer than a window shows.
MIN_ACCEPTANCE_SHARE = 0.6
#: Before the search, the step is shortened until the acceptance is this share of the usual.
SHORTENED_BELOW = 0.85
#: The least share of the step that is kept each time, and the last time that a given warm-up has room for.
MIN_KEPT, MIN_KEPT_AT_LAST = 0.5, 0.25


class Tune(Stage):
    """Let groups of replicas try settings, window by window. All of them keep the equilibrium."""

    name = "tune"
    share = 0.8

    STATE = "window lasting cleared_at transitions search"

    window: int = 0  #: in steps; 0 until the first has shown how often replicas cross
    lasting: float = 0.0  #: the steps that show how lasting a crossing is, of which a window may hold many
    cleared_at: int = 0
    transitions: float = 0.0  #: that the tuner has seen
    search: dict[str, Any] | None = None  #: the tuner's state

    def wanted(self) -> bool:
        """The measured pace serves where the search would be blind, and where the first CV is one among many."""
        seen = self.ranks.replicas * MAX_STEPS / (self.pace.transition or 1)
        simple = self.adaptation.is_plain(self.adaptation.parameters) and self.settings.sampler != "mala"
        return self.problem.target.on_grid and not (simple and (seen < MIN_TRANSITIONS or self.settings.precision))

    def skip(self) -> None:
        self.adaptation.adopt_pace()
        self.adaptation.use_parameters()

    def begin(self) -> None:
        adaptation = self.adaptation
        adaptation.adopt_pace()
        self.bin_stats.clear_waits()
        plain = adaptation.is_plain(adaptation.parameters)
        self._begin_search([name for name in adaptation.free if not (plain and name in (*PLAIN, "cap"))])

    def observe_every(self) -> int:
        return max(self.pace.observe_every, SPARSE)

    def limit(self) -> int:
        return round(max(MAX_STEPS, MAX_TRANSITIONS * self.pace.transition))

    def observe(self, frames: Frames) -> None:
        self.bin_stats.count_waits(frames)

    def update(self, sums: Tensor) -> bool:
        self.bin_stats.grow_grid()
        self.own["totals"] += sums
        steps, tuner = self.step - self.cleared_at, self._tuner()
        room = (self.limit() if self.deadline is None else self.deadline) / MIN_WINDOWS
        if not tuner.start or steps < (self.window or min(FIRST_WINDOW, room)):
            return not tuner.start
        if not self.window and "step_size" in tuner.start and self._shorten_step():
            self._begin_search(list(tuner.start))
            return False
        crossed = self.mean_transitions(self.own["totals"]) * self.ranks.replicas
        if self.window:
            tuner.learn(*self._scores(steps, tuner.trials()))
            self.adaptation.parameters |= tuner.best
            self.search, self.transitions = tuner.state_dict(), self.transitions + crossed
        else:
            wanted = min(
                WINDOW_TRANSITIONS * steps * self.ranks.replicas / max(crossed, 1),
                max(LONG_WINDOW, self.pace.transition),
                room,
            )
            self.lasting = wanted
            self.window = self.pace.update_interval * max(1, round(wanted / self.pace.update_interval))
        self._try(tuner.trials())
        settled = tuner.windows >= MIN_SEARCH_WINDOWS and tuner.still >= MIN_STILL_WINDOWS
        blind = tuner.windows >= BLIND_WINDOWS and self.transitions < BLIND_TRANSITIONS * tuner.windows
        return settled or blind or tuner.windows >= MAX_WINDOWS

    def end(self, evident: bool) -> None:
        self.adaptation.use_parameters()

    def _shorten_step(self) -> bool:
        """A diffusion factor may need a much shorter step than the search could reach in its windows."""
        outcomes = self.ranks.sum(self.own["totals"][:, OUTCOMES].sum(0))
        share = float(outcomes[0] / outcomes.sum()) / ACCEPTANCE[self.settings.sampler]
        if share < SHORTENED_BELOW:
            last = self.deadline is not None and self.deadline - self.step < self.step - self.cleared_at
            self.adaptation.parameters["step_size"] *= max(share, MIN_KEPT_AT_LAST if last else MIN_KEPT)
        return share < SHORTENED_BELOW

    def _begin_search(self, names: list[str]) -> None:
        self.search = Tuner({name: self.adaptation.parameters[name] for name in names}, 1, 0).state_dict()
        self._try({})

    def _tuner(self) -> Tuner:
        assert self.search
        knobs = MALA_KNOBS if self.settings.sampler == "mala" else KNOBS
        tuner = Tuner(self.search["start"], min(MAX_GROUPS, self.ranks.replicas), self.settings.seed, knobs)
        tuner.load_state_dict(self.search)
        return tuner

    def _groups(self) -> Any:
        return np.arange(self.ranks.replicas)[self.ranks.own] % MAX_GROUPS

    def _try(self, trials: dict[str, Array]) -> None:
        """Begin a window with these settings of each group."""
        groups = self._groups()
        self.adaptation.use_parameters(**{name: values[groups] for name, values in trials.items()})
        self.own = {"totals": torch.zeros(len(groups), COLUMNS, dtype=torch.float64, device=self.ranks.device)}
        self.cleared_at = self.step

    def _scores(self, steps: int, trials: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Each group's mean score, weighted indicator and weight over the window."""
        totals, groups = self.own["totals"].cpu().numpy(), min(MAX_GROUPS, self.ranks.replicas)
        weight, upper, outcomes = totals[:, WEIGHT] / steps, totals[:, FIRST][:, 2] / steps, totals[:, OUTCOMES]
        moving = (outcomes[:, 0] + 1) / (MIN_ACCEPTANCE_SHARE * ACCEPTANCE[self.settings.sampler] * outcomes.sum(1) + 1)
        columns = upper * (1 - upper / weight.clip(1e-300)), moving.clip(max=1), upper, weight, np.ones_like(upper)
        sums = self.ranks.sum(torch.tensor(np.array([np.bincount(self._groups(), x, groups) for x in columns])))
        score, health, upper, weight = (sums[:-1] / sums[-1]).numpy()
        # Orbits without friction cross often but keep their energy, which a window cannot show either.
        renewed = 1 - np.exp(-self.lasting * trials.get("damping", np.inf))
        return score * health**2 * renewed, upper, weight
