"""The loop of a run, and its whole state."""

import time
from typing import Any

import numpy as np
import torch

from torchsamp.engine.audit import audit
from torchsamp.engine.chain import Chain
from torchsamp.engine.frames import Frames
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.step import Batch
from torchsamp.errors import InputError
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.records.profile import Profile
from torchsamp.records.settings import MAX_STEPS, MassArray
from torchsamp.report.checks import diagnose
from torchsamp.report.checks.precision import planned_steps
from torchsamp.report.result import Result
from torchsamp.run.adaptation import STEPS_PER_TURN, Adaptation
from torchsamp.run.evidence import collect
from torchsamp.run.grid_statistics import GridStatistics
from torchsamp.run.marginal_statistics import MarginalStatistics
from torchsamp.run.pace import Pace
from torchsamp.run.problem import Problem
from torchsamp.run.production import BLOCK, Production
from torchsamp.run.sizes import STEPS, first_steps_for_precision, steps_per_observation
from torchsamp.run.summary import along_each_cv, summarise
from torchsamp.run.tracing import Tracing
from torchsamp.run.warmup.probes import Probes
from torchsamp.run.warmup.schedule import Warmup, update_interval_of

WRAP_EVERY = 2000
#: Where the bins only sharpen the reported F, production observes up to this many times more rarely than warm-up.
THINNINGS = 1, 2, 5
MIN_STEPS_PER_LAUNCH = 2560  # of all replicas together; with fewer, a kernel's launch costs as much as its work
#: Production's step is checked after this many steps, and then each time that their number has grown fourfold.
FIRST_AUDIT = 4000
MAX_SAMPLES, MAX_NUMBERS = 2**13, 2**20  # in the frames that are processed together, which then stay in the caches


class Run:
    """Everything that happens depends on the step count alone, so a run can be cut at any step and resumed.

    Attributes:
        rerun: what a warning tells the user to do, to learn a CV that this run's misses.
    """

    def __init__(self, problem: Problem, ranks: Ranks, stored: Profile | None) -> None:
        self.problem, self.settings, self.ranks, self.stored = problem, problem.settings, ranks, stored
        settings, sampler = problem.settings, problem.sampler(plain=True)
        options: dict[str, Any] = {"seed": settings.seed, "path": problem.path, "reference_cv": problem.reference_cv}
        self.chain = chain = Chain(sampler, problem.positions, ranks, keeps_unbiased=problem.keeps_unbiased, **options)
        self.bin_stats = (GridStatistics if problem.target.on_grid else MarginalStatistics)(problem, chain)
        self.update_every = settings.update_every or problem.preset.update_every
        between = steps_per_observation(problem.target, settings.sampler)
        update_interval = update_interval_of(self.update_every, settings.warmup)
        self.pace = Pace(settings.sampler, problem.beta, ranks.replicas, between, update_interval)
        self.adaptation = Adaptation(problem, chain, self.bin_stats, self.pace, stored)
        self.warmup = Warmup(problem, chain, self.bin_stats, self.adaptation, self.pace)
        self.production = Production(problem, chain, self.bin_stats, self.adaptation)
        self._frames_at_once = min(MAX_SAMPLES, MAX_NUMBERS // problem.target.dimension) // ranks.replicas or 1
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
        elif producing:
            self._plan()

    def advance(self) -> None:
        """Take the steps up to the next at which anything is due."""
        settings, producing, started = self.settings, self.warmup.done, time.perf_counter()
        learn_every = (self.update_every or BLOCK) if producing and settings.keep_learning else None
        wrap_every, turn_every = self.problem.wrap_positions and WRAP_EVERY, self.adaptation.cycle and STEPS_PER_TURN
        periods = settings.checkpoint_every, learn_every, wrap_every, turn_every
        stage = self.production if producing else self.warmup
        self._take_steps(min([stage.until_due(), *(period - self.step % period for period in periods if period)]))
        if self.problem.wrap_positions and self.step % WRAP_EVERY == 0:
            self.chain.wrap(self.problem.wrap_positions)
        stage.advanced()
        if learn_every and self.step % learn_every == 0:
            self.adaptation.relearn()
        if turn_every and self.step % turn_every == 0:
            self.adaptation.take_turn(self.step // turn_every)
        if producing:
            self._plan()
            self.production.seconds += time.perf_counter() - started
            rounds, rest = divmod(self.production.step, FIRST_AUDIT)
            if self.finished or (not rest and rounds.bit_count() == 1 and rounds.bit_length() % 2):
                audit(self.chain)
        elif self.warmup.done:
            self._begin_production()

    def _take_steps(self, steps: int) -> None:
        """Meanwhile observe the replicas now and then."""
        stage, end, taken = self.warmup.stage, self.step + steps, dict[int, Batch]()
        every = min(stage.observe_every(), self.pace.update_interval) if stage else self._production_interval()
        while self.step < end:
            (self.warmup if stage else self.production).advance(part := min(end - self.step, every - self.step % every))
            self.step += part
            if self.step % every == 0:
                if stage:
                    stage.at_observation()
                taken[self.step] = self.chain.batch
            if taken and (len(taken) == self._frames_at_once or self.step == end):
                self._observe(taken)
                taken = {}

    def _observe(self, taken: dict[int, Batch]) -> None:
        stage, chain = self.warmup.stage, self.chain
        if stage and not stage.observes:
            return
        frames = Frames.of(list(taken), list(taken.values()), chain.tuning)
        if not stage or stage.binned:
            if not (stage and self.pace.relaxing):
                self.bin_stats.observe(frames)
            self.tracing.extend(frames, unweighted=not stage and chain.swapping)
        if stage:
            stage.observe(frames)
        else:
            self.production.observe(frames, self.warmup.elapsed)

    def _production_interval(self) -> int:
        """Rarely, but so that a default run fills its store of frames. Observables are averaged at these steps too."""
        longest, usual = (self.settings.keep_learning and self.update_every) or BLOCK, self.pace.observe_every
        wanted = max(STEPS / self.production.frames.capacity, MIN_STEPS_PER_LAUNCH / self.ranks.replicas, usual)
        thinned = longest >= BLOCK and (not self.problem.observables or 2 * usual >= BLOCK)
        return min(
            max(usual * factor for factor in THINNINGS if usual * factor <= wanted) if thinned else usual, longest
        )

    def _begin_production(self) -> None:
        self.chain.set_unbiasing(self.adaptation.unbiasing)
        audit(self.chain)
        self._set_monitor()
        self.production.begin(self.pace.transition)

    def _set_monitor(self) -> None:
        found, probes = self.warmup.findings, Probes(self.problem, self.chain, self.bin_stats)
        if found.slowest_index is not None:
            self.production.monitor = lambda positions: probes.watched(positions, found.hidden_index)[
                :, found.slowest_index
            ]

    def _plan(self) -> None:
        """At the end of the steps that were planned for a precision, plan more if that is still out of reach."""
        if self.settings.precision and self.finished:
            evidence = collect(self.production, self.warmup.findings, self.warmup.elapsed, self.rerun).evidence
            steps = planned_steps(evidence, diagnose(evidence), first_steps_for_precision(self.pace.transition))
            if steps > self.production.step:
                self.production.extend_to(min(steps, MAX_STEPS))

    def result(self) -> Result:
        """The result so far, without the kept samples and the frames. Every rank must call it."""
        chain, summary, bin_stats = self.chain, dict[str, Any](), self.bin_stats
        if self.production.step:
            summary, profiles = summarise(self.production, self.warmup.findings, self.warmup.elapsed, self.rerun)
        else:
            profiles = bin_stats.report()
        factor = np.ones(profiles[0].shape)
        if isinstance(bin_stats, GridStatistics) and not chain.plain:
            tuning = Tuning.of(chain.point.energy[:1], **self.adaptation.resolved())
            factor = np.exp(bin_stats.tabulated(lambda *given: Landscape.log_factor(*given)[0], tuning))
        positions = self.ranks.gather(
            chain.target.unflatten((chain.sample if self.warmup.done else chain.point).position)
        )
        masses = MassArray.of(
            chain.target.unflatten(chain.lengths[None])[0].cpu().double().numpy() ** -2, chain.soft_modes()
        )
        along = dict(zip(self.problem.cv_names, along_each_cv(profiles, self.problem.beta), strict=True))
        return Result(
            positions,
            profiles[0],
            factor,
            summary,
            None,
            self.tracing.traces(),
            masses,
            along,
            None,
            self.problem.about,
        )

    def state_dict(self, result: Result) -> dict[str, Any]:
        return {
            **self.problem.state_dict(),
            "stored": self.stored.state_dict() if self.stored else None,
            "fingerprint": self.problem.fingerprint(result.positions),
            "step": self.step,
            "trace_every": self.tracing.every,
            "positions": result.positions,
            "masses": torch.tensor(result.masses),
            "soft_modes": self.chain.soft_modes().tolist(),
            "profile": result.profile.state_dict(),
            "profiles": {name: profile.state_dict() for name, profile in result.profiles.items()},
            "boost": torch.tensor(result.diffusion_factor),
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
            if part is self.production:
                self._set_monitor()
            part.load_state_dict(saved[name])
        self.step = saved["step"]
        self.tracing.load(saved["traces"], saved["trace_every"], self.chain.point.energy)

    @property
    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("chain", "bin_stats", "adaptation", "warmup", "production")}
