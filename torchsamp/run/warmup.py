"""Warm-up: settle, explore, refine and tune. With the paper's preset: settle, learn and tune."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.tally import COLUMNS, FIRST, OUTCOMES, TRANSITIONS, WEIGHT
from torchsamp.learning.resampling import match_histogram, pour
from torchsamp.learning.terrain import Terrain
from torchsamp.learning.tuner import KNOBS, MALA_KNOBS, PLAIN, Tuner
from torchsamp.records.profile import Profile
from torchsamp.run.adaptation import ACCEPTANCE, Adaptation

#: The steps between two corrections of the step size.
TICK = 20
#: Each phase ends, at the latest, at this share of a warm-up of given length, or else after this many steps.
DEADLINES = {
    "settle": (0.1, 600),
    "explore": (0.35, 20_000),
    "refine": (0.65, 20_000),
    "learn": (0.7, 30_000),
    "tune": (1.0, 40_000),
}
MOST_WINDOWS = 48


@dataclass
class Progress:
    """Where warm-up stands, in plain values for a checkpoint."""

    phase: str = "settle"
    step: int = 0  #: within the phase
    length: int = 0  #: of the phase, at most
    elapsed: int = 0  #: in all
    step_size: float = 0.0  #: as steered by the acceptance
    ceiling: float = 0.0  #: for that step size, which a flat potential would raise for ever
    calm: int = 0  #: checks in a row at which F had stopped changing
    window: int = 0  #: of the tuner, in steps; 0 until the first has shown how often replicas cross
    mark: int = 0  #: the step at which the totals were last cleared
    crossings: float = 0.0  #: that the tuner has seen
    log_total: float = -math.inf  #: the weight poured into the pool, per replica
    explored: bool = False  #: whether the search for wells came to its end
    weighed: bool = False  #: whether replicas crossed often enough to give the wells their weights


class Warmup:
    """Call `begin`, and then `advanced` after each `until_due` steps or fewer, until `done`."""

    def __init__(self, adaptation: Adaptation) -> None:
        self.adaptation, self.chain, self.ranks = adaptation, adaptation.chain, adaptation.chain.ranks
        self.settings, self.now = adaptation.problem.settings, Progress()
        self.phases = [
            "settle",
            *(["learn"] if adaptation.problem.paper else ["explore", "refine"]),
            "tune",
            "done",
        ]
        # Few replicas need more steps to change F as much.
        self.check_every = TICK * min(max(10, 1000 // self.ranks.replicas), 100)
        self.totals = torch.zeros(len(self.chain.point.cv), COLUMNS, dtype=torch.float64, device=self.ranks.device)
        self.pool, self.previous = self.chain.point.position, adaptation.terrain
        self.tuner = self._new_tuner(adaptation.parameters)

    @property
    def done(self) -> bool:
        return self.now.phase == "done"

    def begin(self) -> None:
        self.now.step_size = self.adaptation.find_step_size()
        self.now.ceiling = 30 * self.now.step_size
        self.adaptation.use_scout(self.now.step_size, damping=0.2, leaps=2)
        self._enter("settle")

    def until_due(self) -> int:
        return min(TICK - self.now.step % TICK, self.now.length - self.now.step)

    def advanced(self, steps: int) -> None:
        now = self.now
        now.step, now.elapsed = now.step + steps, now.elapsed + steps
        if now.elapsed % self.adaptation.problem.update_every(producing=False) == 0:
            self._update()
        if now.step % TICK == 0 or now.step == now.length:
            sums = self.chain.take_sums()
            self.totals += sums
            if getattr(self, f"_{now.phase}")(sums) or now.step == now.length:
                self._leave()

    def _enter(self, phase: str) -> None:
        now, fixed = self.now, self.settings.warmup
        now.phase, now.step, now.mark, now.calm = phase, 0, 0, 0
        self.totals.zero_()
        if phase != "done":
            share, most = DEADLINES[phase]
            now.length = most if fixed is None else round(share * fixed) - now.elapsed
            if now.length <= 0:
                self._leave()

    def _leave(self) -> None:
        now, adaptation = self.now, self.adaptation
        following = self.phases[self.phases.index(now.phase) + 1]
        if now.phase == "settle":
            now.step_size = float(self.ranks.gather(self.chain.tuning.step_size).median())
            adaptation.place_grid(now.step_size)
        adaptation.survey()
        if following == "refine":
            self._level()
        elif now.phase == "refine" and now.log_total > -math.inf:
            self.chain.restart(self.pool)
        if following in ("learn", "tune", "done"):
            if following != "done" or adaptation.problem.paper:
                adaptation.use_rule()
            if now.phase != "tune" and "step_size" in adaptation.free:
                adaptation.parameters["step_size"] = now.step_size
            adaptation.use_parameters()
            self.tuner = self._new_tuner(adaptation.parameters)
        else:
            adaptation.use_scout(now.step_size, bias=1)
        adaptation.place_sets()
        self._enter(following)

    def _update(self) -> None:
        """What happens every N_update steps."""
        adaptation, phase = self.adaptation, self.now.phase
        if phase == "explore":
            adaptation.survey()
            adaptation.use_bias(adaptation.terrain.height.clip(max=self.settings.explore_depth))
        elif phase == "learn":
            adaptation.relearn()
        elif phase != "settle":
            adaptation.grow_grid()

    # Each phase has a method that takes the last tick's sums, and says whether the phase may end.

    def _settle(self, sums: Tensor) -> bool:
        """Leave the start behind. Each replica has a step size of its own, since one may start on a wall."""
        outcomes = sums[:, OUTCOMES].cpu().numpy()
        surplus = (outcomes[:, 0] - ACCEPTANCE[self.settings.sampler] * outcomes.sum(1)) / outcomes.sum(1).clip(1)
        step_size = self.chain.tuning.step_size.cpu().numpy() * np.exp(surplus)
        self.adaptation.use_scout(step_size.clip(1e-20, self.now.ceiling), damping=0.2, leaps=2)
        return False

    def _explore(self, sums: Tensor) -> bool:
        """Fill the wells with the running F, as ABF does, until neither F nor its reach changes."""
        self._steer(sums)
        self.adaptation.use_scout(self.now.step_size, bias=1)
        if self.now.step % self.check_every == 0:
            terrain = self.adaptation.terrain
            self.now.calm = self.now.calm + 1 if terrain.resembles(self.previous, self.settings.explore_depth) else 0
            self.previous, self.now.explored = terrain, self.now.calm >= 2
        return self.now.explored

    def _level(self) -> None:
        """Fix the bias to the barriers alone, and deal the replicas out as that bias will spread them."""
        terrain, point = self.adaptation.terrain, self.chain.point
        self.adaptation.use_bias(terrain.barriers)
        if terrain.known.sum() > 1:
            cv = point.cv.cpu().double().numpy()
            if terrain.period:
                cv = terrain.z[0] + (cv - terrain.z[0]) % terrain.period
            log_density = np.where(terrain.known, terrain.barriers - terrain.free_energy, -1e3)
            chosen = match_histogram(cv, terrain.z, log_density, self._random())
            self.chain.restart(point.position[chosen.to(point.cv.device)])

    def _refine(self, sums: Tensor) -> bool:
        """Sample at equilibrium under the fixed bias, for a sharp F and a pool of rightly weighted starts."""
        now = self.now
        self._steer(sums)
        self.adaptation.use_scout(now.step_size, damping=0.02, leaps=10, bias=1)
        barriers = len(self.adaptation.terrain.wells) > 1 and self.settings.bias < 1
        if barriers and (now.step == now.length or (now.mark and now.step % (3 * TICK) == 0)):
            log_weight = (1 - self.settings.bias) * self.chain.log_weight().cpu().double().numpy()
            log_weight -= math.log(len(log_weight))
            position = self.chain.point.position
            self.pool, now.log_total = pour(self.pool, now.log_total, position, log_weight, self._random())
        return self._sharp(crossings=6)

    def _learn(self, sums: Tensor) -> bool:
        """Algorithm 2: no bias, and the diffusion follows the bins."""
        if "step_size" in self.adaptation.free:
            self._steer(sums)
            self.adaptation.parameters["step_size"] = self.now.step_size
            self.adaptation.use_parameters()
        if self.now.step % self.check_every == 0:
            self.adaptation.place_sets()
        return self._sharp(crossings=6)

    def _sharp(self, crossings: int) -> bool:
        """Whether F is precise, and each replica has crossed that often since the early samples were faded."""
        now = self.now
        if not now.mark and now.step >= min(2 * self.check_every, now.length / 3):
            self.adaptation.estimator.fade()
            self.totals.zero_()
            now.mark = now.step
        elif now.mark and (now.step % self.check_every == 0 or now.step == now.length):
            crossed = float(self.ranks.sum(self.totals[:, TRANSITIONS].sum())) / self.ranks.replicas
            now.weighed = crossed >= 2
            if crossed >= crossings and now.step >= 5 * self.check_every:
                profile, beta = self.adaptation.estimator.profile(), self.adaptation.problem.beta
                error = beta * np.nan_to_num(profile.free_energy_stderr[Terrain(profile, beta).wells])
                return bool(error.max() < max(0.02, self.ranks.replicas**-0.5))
        return False

    def _tune(self, sums: Tensor) -> bool:
        """Let groups of replicas try settings, window by window. All of them keep the equilibrium."""
        now, tuner, steps = self.now, self.tuner, self.now.step - self.now.mark
        if steps < (now.window or min(400, now.length // 8)):
            return False
        crossed = float(self.ranks.sum(self.totals[:, TRANSITIONS].sum()))
        group = np.arange(self.ranks.replicas)[self.ranks.own] % tuner.groups
        if not now.window:  # three transition times show how lasting a crossing is
            wanted = min(3 * steps * self.ranks.replicas / max(crossed, 1), 800, now.length / 8)
            now.window = TICK * max(2, round(wanted / TICK))
            if self.settings.sampler != "mala" and tuner.start.keys() - PLAIN.keys():
                tuner.holding = min(10, now.length // now.window // 4)
        elif tuner.start:
            totals = self.totals.cpu().numpy()
            weight, upper, outcomes = totals[:, WEIGHT] / steps, totals[:, FIRST][:, 2] / steps, totals[:, OUTCOMES]
            # Rare long jumps can score well while they trap some replicas for longer than a window shows.
            moving = (outcomes[:, 0] + 1) / (0.6 * ACCEPTANCE[self.settings.sampler] * outcomes.sum(1) + 1)
            columns = upper * (1 - upper / weight.clip(1e-300)), moving.clip(max=1), upper, weight, np.ones_like(upper)
            sums = self.ranks.sum(torch.tensor(np.array([np.bincount(group, x, tuner.groups) for x in columns])))
            score, health, *controls = (sums[:-1] / sums[-1]).numpy()
            # Orbits without friction cross often but keep their energy, which a window cannot show either.
            renewed = 1 - np.exp(-steps * tuner.trials().get("damping", np.inf))
            tuner.learn(score * health**2 * renewed, *controls)
            self.adaptation.parameters |= tuner.best
            now.crossings += crossed
        self.adaptation.use_parameters(**{name: value[group] for name, value in tuner.trials().items()})
        self.totals.zero_()
        now.mark = now.step
        settled = tuner.windows >= 16 and tuner.still >= 5 and now.crossings > 30 * self.ranks.replicas
        blind = tuner.windows >= 4 and now.crossings < 10 * tuner.windows
        over = settled or blind or tuner.windows >= MOST_WINDOWS or not tuner.start
        return over and self.settings.warmup is None

    def _steer(self, sums: Tensor) -> None:
        """Weighted, so that a step too long for the wells cannot hide behind a flattened barrier."""
        weight = sums[:, WEIGHT] if self.now.phase == "refine" else torch.ones_like(sums[:, WEIGHT])
        *counts, total = self.ranks.sum(torch.cat([weight @ sums[:, OUTCOMES], weight.sum()[None]])).tolist()
        accepted, *rejected = (count * self.ranks.replicas / (total or 1) for count in counts)
        proposals = accepted + sum(rejected)
        surplus = (accepted - ACCEPTANCE[self.settings.sampler] * proposals) / (proposals + 200)
        self.now.step_size = min(max(self.now.step_size * math.exp(0.5 * surplus), 1e-20), self.now.ceiling)

    def _new_tuner(self, parameters: dict[str, float]) -> Tuner:
        start = {name: parameters[name] for name in self.adaptation.free}
        knobs = MALA_KNOBS if self.settings.sampler == "mala" else KNOBS
        return Tuner(start, min(256, self.ranks.replicas), self.settings.seed, knobs)

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, self.now.elapsed, self.ranks.rank, 2])

    def state_dict(self) -> dict[str, Any]:
        saved: dict[str, Any] = {"progress": dataclasses.asdict(self.now)}
        if not self.done:
            saved |= {"totals": self.ranks.gather(self.totals), "pool": self.ranks.gather(self.pool)}
            saved |= {"previous": self.previous.profile.state_dict(), "tuner": self.tuner.state_dict()}
        return saved

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.now = Progress(**saved["progress"])
        if not self.done:
            self.totals = saved["totals"][self.ranks.own].to(self.totals.device)
            self.pool = saved["pool"][self.ranks.own].to(self.pool.device)
            self.previous = Terrain(Profile.from_state_dict(saved["previous"]), self.adaptation.problem.beta)
            self.tuner.load_state_dict(saved["tuner"])
