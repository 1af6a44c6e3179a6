"""The loop of a run, and its whole state."""

import time
from typing import Any

import torch

from torchsamp.engine.audit import STRIDES, audit
from torchsamp.engine.frames import Frames
from torchsamp.engine.moves.base import Batch
from torchsamp.engine.ranks import Ranks
from torchsamp.errors import InputError
from torchsamp.records.profile import Profile
from torchsamp.records.samples import resampled, stored_frames
from torchsamp.records.settings import MAX_STEPS, MassArray
from torchsamp.records.surroundings import Surroundings
from torchsamp.report.checks import diagnose
from torchsamp.report.checks.precision import needed_growth, planned_steps
from torchsamp.report.result import Result
from torchsamp.run.adaptation import Adaptation
from torchsamp.run.budget import Budget
from torchsamp.run.evidence import collect, diffusion_factor
from torchsamp.run.pace import MELTING_DAMPING, SAMPLES_PER_CROSSING, Pace, interval_within, update_interval_of
from torchsamp.run.problem import Problem
from torchsamp.run.production import BLOCK, Production
from torchsamp.run.sizes import OVERHEAD, STEPS, first_steps_for_precision, steps_per_observation
from torchsamp.run.summary import along_each_cv, summarise
from torchsamp.run.tracing import Tracing
from torchsamp.run.warmup.probes import Probes
from torchsamp.run.warmup.schedule import Warmup

WRAP_EVERY = 2000
MAX_THINNING = 5  # where the bins only sharpen the reported F, production observes so much more rarely than warm-up
#: Production's step is checked after its first block has doubled so often, and then at every second doubling.
FIRST_AUDIT = 5


class Run:
    """Everything that happens depends on the step count alone, so a run can be cut at any step and resumed.

    Attributes:
        rerun: what a warning tells the user to do, to learn a CV that this run's misses.
        wrong: the value in which a kernel has proved wrong, if one has. The run then cannot go on.
    """

    def __init__(self, problem: Problem, ranks: Ranks, stored: Profile | None) -> None:
        self.problem, self.settings, self.ranks, self.stored = problem, problem.settings, ranks, stored
        self.chain, self.bias = problem.chain(ranks), problem.bias(ranks)
        if stored:
            self.bias.use_stored(stored, self.chain.point.cv)
        self.update_every = self.settings.update_every or problem.preset.update_every
        between = steps_per_observation(problem.target, problem.step_cost()) if self.bias.observation else 1
        interval = self.update_every or update_interval_of(self.settings.warmup)
        dense = problem.offers.is_dense
        often = SAMPLES_PER_CROSSING[bool(problem.turns) or dense]
        pace = Pace(type(self.chain.steps.sampler), problem.beta, ranks.replicas, between, interval, often, dense)
        pace = pace._replace(least_damping=MELTING_DAMPING * problem.chosen.melts)
        self.adaptation = Adaptation(problem, self.chain, self.bias, pace)
        self.warmup, self.production = Warmup(self.adaptation), Production(self.adaptation)
        budget = problem.chosen.budget
        self._frames_at_once = min(budget.samples, budget.numbers // problem.target.dimension) // ranks.replicas or 1
        self.tracing, self.step = Tracing(), 0
        self.wrong: str | None = None
        self._audited: tuple[Any, int] = None, 0  # the last program that was, and at which step
        self.rerun = "torchsamp.discover_cv(potential, positions, cv=cv), which is torchsamp discover in Python"

    @property
    def finished(self) -> bool:
        return self.production.step >= self.production.length

    @property
    def phase(self) -> str:
        return self.warmup.name

    def successor(self) -> "Run":
        """Once a kernel has proved wrong: the run that begins again with less compiled."""
        self.problem.fall_back(str(self.wrong))
        return Run(self.problem, self.ranks, self.stored)

    def prepare(self) -> None:
        """Compile, check what was compiled, and start warm-up unless it has been started."""
        producing = self.warmup.done
        if not (producing or self.problem.is_plain(tuning := self.adaptation.tuning())):
            self.adaptation.rehearse(tuning, 1)  # so that it compiles now, when the run has just been saved
        self.warmup.begin()
        self._audit()
        if producing:
            self._plan()
        else:
            self._leave_warmup()

    def advance(self) -> None:
        """Take the steps up to the next at which anything is due."""
        settings, producing, started, adaptation = self.settings, self.warmup.done, time.perf_counter(), self.adaptation
        learn_every = (self.update_every or BLOCK) if producing and settings.keep_learning else None
        wrap_every, turn_every = self.problem.wrap_positions and WRAP_EVERY, adaptation.now.cycle and BLOCK
        periods = settings.checkpoint_every, learn_every, wrap_every, turn_every
        stage = self.production if producing else self.warmup
        self._take_steps(min([stage.until_due(), *(period - self.step % period for period in periods if period)]))
        if self.problem.wrap_positions and self.step % WRAP_EVERY == 0:
            self.chain.wrap(self.problem.wrap_positions)
        stage.advanced()
        if (coordinates := self.chain.target.coordinates) and (
            not producing or self.finished or self.step % WRAP_EVERY == 0
        ):
            coordinates.check_room(self.ranks.gather(self.chain.positions))
        if learn_every and self.step % learn_every == 0:
            adaptation.relearn()
        if turn_every and self.step % turn_every == 0:
            adaptation.take_turn(self.step // turn_every)
        if not producing:
            return self._leave_warmup()
        self._plan()
        self.production.seconds += time.perf_counter() - started
        if self.finished or self.production.doublings in range(FIRST_AUDIT, 64, 2):
            self._audit()
        return None

    def _take_steps(self, steps: int) -> None:
        """Meanwhile observe the replicas now and then. Their copies keep their own count of steps."""
        stage, copies, pace, taken = (
            self.warmup.stage,
            self.adaptation.copies,
            self.adaptation.now.pace,
            dict[int, Batch](),
        )
        every = min(stage.observe_every(pace), pace.update_interval) if stage else self._production_interval()
        step, chain = stage.step if stage and copies else self.step, self.adaptation.moving
        end, self.step = step + steps, self.step + steps * (not (stage and stage.free))
        while step < end:
            (self.warmup if stage else self.production).advance(part := min(end - step, every - step % every))
            if (step := step + part) % every == 0:
                if stage:
                    chain.swap()
                taken[step] = chain.batch
            if taken and (copies or len(taken) == self._frames_at_once or step == end):
                self._observe(Frames.of(list(taken), list(taken.values()), chain.tuning))
                taken = {}

    def _observe(self, frames: Frames) -> None:
        stage, chain, now = self.warmup.stage, self.adaptation.moving, self.adaptation.now
        if not stage or stage.binned:
            if not (stage and now.pace.relaxing):
                self.bias.observe(frames, chain.observe)
            self.tracing.extend(frames, unweighted=not stage and chain.swapping)
        if not stage:
            return self.production.observe(frames, self.warmup.elapsed)
        if self.adaptation.draws:
            self.adaptation.draws.add(frames)
        return stage.observe(now, frames, chain.observe)

    def _production_interval(self) -> int:
        """Rarely, but so that a default run fills its store of frames. Observables are averaged at these steps too."""
        longest, usual = (
            (self.settings.keep_learning and self.update_every) or BLOCK,
            self.adaptation.now.pace.observe_every,
        )
        wanted = max(STEPS / self.production.frames.capacity, self.problem.chosen.budget.launch / self.ranks.replicas)
        thinned = longest >= BLOCK and (not self.problem.observables or 2 * usual >= BLOCK)
        return min(max(interval_within(min(wanted, MAX_THINNING * usual)) * thinned, usual), longest)

    def _leave_warmup(self) -> None:
        """If it is over. A stage outside a given warm-up counts no steps, so it is taken at one go."""
        while (stage := self.warmup.stage) and stage.free and not self.wrong:
            self._take_steps(self.warmup.until_due())
            self.warmup.advanced()
        if self.warmup.done and not self.wrong:
            self.adaptation.apply({"unbiasing": self.adaptation.now.unbiasing(self.problem)})
            self._audit()
            self._set_monitor()
            self.production.begin(self.adaptation.now.pace.transition)

    def _audit(self) -> None:
        """Where PyTorch is slow with the potential, a kernel is audited again only once its steps have repaid that."""
        problem, stepper = self.problem, self.chain.stepper
        price = Budget().seconds(problem.target.potential.counts.called, 2 * len(STRIDES))
        repaid = OVERHEAD * (self.step - self._audited[1]) * problem.step_seconds() > price
        if (
            stepper is not self._audited[0]
            or stepper.path != "fused"
            or price < problem.chosen.budget.overtime / 4
            or repaid
        ):
            self.wrong, self._audited = audit(self.chain), (stepper, self.step)

    def _set_monitor(self) -> None:
        found, probes = self.adaptation.now.findings, Probes(self.problem, self.bias)
        if (index := found.slowest_index) is not None:
            self.production.monitor = lambda positions: probes.watched(positions, found.hidden_index)[:, index]

    def _plan(self) -> None:
        """At the end of the steps that were planned for a precision, plan more if that is still out of reach."""
        if self.settings.precision and self.finished:
            evidence = collect(self.production, self.warmup.elapsed, self.rerun).evidence
            first = first_steps_for_precision(self.bias.first_transitions, self.adaptation.now.pace.transition)
            if (steps := planned_steps(evidence, diagnose(evidence), first)) > self.production.step:
                self.production.extend_to(min(steps, MAX_STEPS), evidence.steps * needed_growth(evidence))

    def result(self, early: bool = False) -> Result:
        """So far, without the kept samples and the frames. Every rank must call it. `early` is as for `summarise`."""
        chain, target = self.chain, self.chain.target
        if self.production.step:
            summary, profiles, wells = summarise(self.production, self.warmup.elapsed, self.rerun, early)
        else:
            summary, profiles, wells = {}, self.bias.report(), None
        rows = self._rows()
        positions, around = target.coordinates(rows) if target.coordinates else (rows, Surroundings())
        is_weighted = self.problem.chosen.melts and self.finished
        if is_weighted and (frames := stored_frames(self.production.frames.state_dict())):
            positions = resampled(frames, len(positions)).positions[0]
        masses = MassArray.of(target.unflatten(chain.lengths[None])[0].cpu().double().numpy() ** -2, chain.soft_modes())
        along = dict(zip(self.problem.axes.names, along_each_cv(profiles, self.problem.beta), strict=True))
        factor, traces = diffusion_factor(self.production), self.tracing.traces()
        about = self.problem.about | {"wells": wells, "scales": around.scale}
        return Result(positions.contiguous(), profiles[0], factor, summary, None, traces, masses, along, None, about)

    def _rows(self) -> torch.Tensor:
        """Of all replicas, on the CPU: their positions, or the potential's own coordinates."""
        chain = self.chain
        return self.ranks.gather(chain.target.unflatten((chain.sample if self.warmup.done else chain.point).position))

    def state_dict(self, result: Result) -> dict[str, Any]:
        own = {"coordinates": self._rows()} if self.chain.target.coordinates else {}
        return {
            **own,
            "scales": result._about["scales"],
            **self.problem.state_dict(),
            "stored": self.stored.state_dict() if self.stored else None,
            "fingerprint": self.problem.fingerprint(own.get("coordinates", result.positions)),
            "step": self.step,
            "trace_every": self.tracing.every,
            "positions": result.positions,
            "masses": torch.tensor(result.masses),
            "soft_modes": self.chain.soft_modes().tolist(),
            "profile": result.profile.state_dict(),
            "profiles": {name: profile.state_dict() for name, profile in result.profiles.items()},
            "diffusion_factor": torch.tensor(result.diffusion_factor),
            "summary": result.summary,
            "wells": result._about["wells"],
            "traces": result.traces._asdict(),
            **{name: part.state_dict() for name, part in self._parts.items()},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        then = saved["fingerprint"]
        now = self.problem.fingerprint(saved.get("coordinates", saved["positions"]), max(map(len, then.values())))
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
        return {name: getattr(self, name) for name in ("bias", "adaptation", "warmup", "production")}
