"""The loop of a run, and its whole state."""

import time
from typing import Any

import numpy as np
import torch

from torchsamp.engine.audit import audit
from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.errors import InputError
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.records.profile import Profile
from torchsamp.report.result import Result
from torchsamp.run.adaptation import STEPS_PER_TURN, Adaptation
from torchsamp.run.pace import Pace
from torchsamp.run.problem import Problem
from torchsamp.run.production import BLOCK, Production
from torchsamp.run.sizes import steps_per_observation
from torchsamp.run.summary import summarise
from torchsamp.run.survey import Survey
from torchsamp.run.tracing import Tracing
from torchsamp.run.warmup.phase import Findings, Tools
from torchsamp.run.warmup.schedule import Warmup, tick_of

WRAP_EVERY = 2000
#: Where the bins only sharpen the reported F, production fills them this many times more rarely.
THINNING = 5
#: Production's step is checked after this many steps, and then each time that their number has grown fourfold.
FIRST_AUDIT = 4000


class Run:
    """Everything that happens depends on the step count alone, so a run can be cut at any step and resumed.

    Attributes:
        rerun: what a warning tells the user to do, to learn a CV that this run's misses.
    """

    def __init__(self, problem: Problem, ranks: Ranks, stored: Profile | None) -> None:
        self.problem, self.settings, self.ranks, self.stored = problem, problem.settings, ranks, stored
        settings, sampler = problem.settings, problem.sampler(plain=True)
        options: dict[str, Any] = {"seed": settings.seed, "path": problem.path, "judge": problem.judge}
        self.chain = chain = Chain(sampler, problem.positions, ranks, parks=problem.chooses_bias, **options)
        self.survey = Survey(problem, chain, ranks)
        self.adaptation = Adaptation(problem, chain, ranks, self.survey, stored)
        self.pace = Pace(
            settings.sampler, problem.beta, ranks.replicas, steps_per_observation(problem.target, settings.sampler)
        )
        self.update_every = settings.update_every or problem.preset.update_every
        tick = tick_of(self.update_every, settings.warmup)
        self.tools = Tools(problem, settings, chain, ranks, self.survey, self.adaptation, self.pace, Findings(), tick)
        self.warmup = Warmup(self.tools, problem.preset.phases)
        self.production = Production(problem, chain, ranks, self.survey, self.adaptation)
        self.tracing, self.step = Tracing(), 0
        self.rerun = "torchsamp.discover_cv(potential, positions, cv=cv), which is torchsamp discover in Python"

    @property
    def finished(self) -> bool:
        return self.production.step >= self.production.length

    @property
    def phase(self) -> str:
        return self.warmup.name

    def prepare(self) -> None:
        """Compile, check what was compiled, and start warm-up unless it has been started."""
        producing = self.warmup.done
        self.warmup.begin()
        audit(self.chain)
        if self.warmup.done and not producing:
            self._begin_production()

    def advance(self) -> None:
        """Take the steps up to the next at which anything is due."""
        settings, producing, started = self.settings, self.warmup.done, time.perf_counter()
        learn_every = (self.update_every or BLOCK) if producing and settings.keep_learning else None
        observe_every = self._production_interval(learn_every or BLOCK) if producing else self.warmup.interval()
        wrap_every, turn_every = self.problem.wrap_positions and WRAP_EVERY, self.adaptation.cycle and STEPS_PER_TURN
        periods = observe_every, settings.checkpoint_every, learn_every, wrap_every, turn_every
        stage = self.production if producing else self.warmup
        steps = min(stage.until_due(), *(period - self.step % period for period in periods if period))
        stage.advance(steps)
        self.step += steps

        if self.step % observe_every == 0:
            if self.warmup.binned:
                if producing or not self.pace.relaxing:
                    self.survey.observe()
                self.tracing.extend(self.step, self.chain, unweighted=producing and self.chain.swapping)
            stage.look()
        if self.problem.wrap_positions and self.step % WRAP_EVERY == 0:
            self.chain.wrap(self.problem.wrap_positions)
        stage.advanced()
        if learn_every and self.step % learn_every == 0:
            self.adaptation.relearn()
        if turn_every and self.step % turn_every == 0:
            self.adaptation.take_turn(self.step // turn_every)
        if producing:
            self.production.seconds += time.perf_counter() - started
            rounds, rest = divmod(self.production.step, FIRST_AUDIT)
            if self.finished or (not rest and rounds.bit_count() == 1 and rounds.bit_length() % 2):
                audit(self.chain)
        elif self.warmup.done:
            self._begin_production()

    def _production_interval(self, learn_every: int) -> int:
        """A slow CV is binned rarely enough already."""
        thinned = learn_every >= BLOCK and not self.problem.observables and self.pace.observe_every * THINNING <= BLOCK
        return min(self.pace.observe_every * (THINNING if thinned else 1), learn_every)

    def _begin_production(self) -> None:
        self.chain.set_unbiasing(self.adaptation.bias * self.problem.chooses_bias)
        audit(self.chain)
        self.production.begin(self.pace.transition)

    def result(self) -> Result:
        """The result so far, without the kept samples. Every rank must call it."""
        chain, summary = self.chain, dict[str, Any]()
        if self.production.step:
            summary, profile = summarise(self.tools, self.production, self.warmup.elapsed, self.rerun)
        else:
            profile = self.survey.report()
        boost = np.ones(profile.shape)
        if not chain.plain:
            tuning = Tuning.of(chain.point.energy[:1], **self.adaptation.resolved())
            boost = np.exp(self.survey.tabulated(lambda *given: Landscape.log_boost(*given)[0], tuning))
        positions = self.ranks.gather(
            chain.target.unflatten((chain.sample if self.warmup.done else chain.point).position)
        )
        masses = chain.target.unflatten(chain.lengths[None])[0].cpu().double().numpy() ** -2
        return Result(positions, profile, boost, summary, None, self.tracing.traces(), masses)

    def state_dict(self, result: Result) -> dict[str, Any]:
        problem = self.problem
        return {
            "settings": problem.as_stored(),
            "stored": self.stored.state_dict() if self.stored else None,
            "box": problem.box,
            "units": problem.units,
            "topology": problem.topology,
            "cv_description": problem.target.cv.descriptions,
            "reads": problem.target.reads,
            "choices": {role: module.choices() for role, module in problem.modules.items()},
            "distrust": problem.distrust,
            "fingerprint": problem.fingerprint(result.positions),
            "step": self.step,
            "trace_every": self.tracing.every,
            "positions": result.positions,
            "masses": torch.tensor(result.masses),
            "profile": result.profile.state_dict(),
            "boost": torch.tensor(result.boost),
            "summary": result.summary,
            "traces": result.traces._asdict(),
            **{name: part.state_dict() for name, part in self._parts.items()},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        then = saved["fingerprint"]
        now = self.problem.fingerprint(saved["positions"], max(map(len, then.values())))
        slack = 1e-10 if saved["positions"].dtype == torch.float64 else 2e-5  # another device rounds otherwise
        for name in [*then, *now]:
            scale = slack * float(then[name].nan_to_num(0, 0, 0).abs().max()) if name in then else 0
            alike = name in then and name in now and now[name].shape == then[name].shape
            if not alike or not now[name].allclose(then[name], 0, scale, equal_nan=True):
                raise InputError(f"the {name} is not the one that this run began with. Restore it, or start a new run.")
        for name, part in self._parts.items():
            part.load_state_dict(saved[name])
        self.step = saved["step"]
        self.tracing.load(saved["traces"], saved["trace_every"], self.chain.point.energy)

    @property
    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("chain", "survey", "adaptation", "warmup", "production")}
