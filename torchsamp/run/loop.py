"""The loop of a run, and its whole state."""

import dataclasses
import time
from typing import Any

import torch

from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.errors import InputError
from torchsamp.method.landscape import Tuning
from torchsamp.records.profile import Profile
from torchsamp.records.samples import Traces
from torchsamp.report.result import Result
from torchsamp.run.adaptation import Adaptation
from torchsamp.run.problem import Problem
from torchsamp.run.production import BLOCK, Production
from torchsamp.run.summary import summarise
from torchsamp.run.warmup import Warmup

WRAP_EVERY = 2000
TRACED_REPLICAS, MOST_TRACE_POINTS = 4, 4096


class Run:
    """Everything that happens depends on the step count alone, so a run can be cut at any step and resumed."""

    def __init__(self, problem: Problem, ranks: Ranks, stored: Profile | None) -> None:
        self.problem, self.settings, self.ranks = problem, problem.settings, ranks
        self.chain = Chain(
            problem.sampler(),
            problem.positions,
            ranks,
            seed=self.settings.seed,
            path=problem.path,
            judge=problem.judge,
        )
        self.adaptation = Adaptation(problem, self.chain, stored)
        self.warmup, self.production = Warmup(self.adaptation), Production(self.adaptation)
        self.step = 0
        # Successive samples of a replica are much alike, so a large batch is binned only now and then.
        self.observe_every = max(n for n in (1, 2, 5, 10, 20) if n == 1 or n <= ranks.replicas // 16)
        self.trace: list[torch.Tensor] = []  # each entry (2, replicas): the CV and the log weight
        self.trace_steps: list[int] = []
        self.trace_every = self.observe_every

    @property
    def finished(self) -> bool:
        return self.production.step >= self.settings.steps

    @property
    def phase(self) -> str:
        return "production" if self.warmup.done else self.warmup.now.phase

    def prepare(self) -> None:
        """Compile, and start warm-up unless it has been started."""
        self.chain.rehearse(1)
        self.chain.observe()
        if not self.warmup.now.ceiling:
            self.warmup.begin()
            if self.warmup.done:
                self.production.begin()

    def advance(self) -> None:
        """Take the steps up to the next at which anything is due."""
        settings, producing, started = self.settings, self.warmup.done, time.perf_counter()
        update_every = self.problem.update_every(producing) if settings.keep_learning or not producing else None
        # Where the diffusion is frozen or seldom updated, the bins mostly sharpen the reported F.
        thinned = producing and (update_every or BLOCK) >= BLOCK and not self.problem.observables
        observe_every = min(self.observe_every * (5 if thinned else 1), update_every or BLOCK)
        periods = observe_every, settings.checkpoint_every, update_every
        stage = self.production if producing else self.warmup
        steps = min(stage.until_due(), *(period - self.step % period for period in periods if period))
        self.chain.advance(steps)
        self.step += steps

        if self.step % observe_every == 0 and self.phase != "settle":
            observation = self.adaptation.observe()
            self._extend_trace(observation.cv, observation.weight)
            if producing:
                self.production.observe()
        if self.problem.wrap_positions and self.step % WRAP_EVERY == 0:
            self.chain.wrap(self.problem.wrap_positions)
        stage.advanced(steps)
        if producing and update_every and self.step % update_every == 0:
            self.adaptation.relearn()
        if self.finished or producing != self.warmup.done:
            self.chain.verify()
        if producing:
            self.production.seconds += time.perf_counter() - started
        elif self.warmup.done:
            self.production.begin()

    def _extend_trace(self, cv: torch.Tensor, weight: torch.Tensor) -> None:
        if self.step % self.trace_every == 0:
            count = self.trace[0].shape[1] if self.trace else TRACED_REPLICAS
            self.trace.append(torch.stack([cv[:count], weight[:count].log()]))
            self.trace_steps.append(self.step)
        if len(self.trace) > MOST_TRACE_POINTS:
            self.trace_every *= 2
            kept = [i for i, step in enumerate(self.trace_steps) if step % self.trace_every == 0]
            self.trace, self.trace_steps = [self.trace[i] for i in kept], [self.trace_steps[i] for i in kept]

    def result(self) -> Result:
        """The result so far, without the kept samples. Every rank must call it."""
        profile, chain = self.adaptation.estimator.profile(), self.chain
        summary = summarise(self.production, self.warmup, profile) if self.production.step else {}
        z = torch.tensor(profile.z).to(chain.point.cv)
        tuning = Tuning.of(z, **self.adaptation.resolved()) if self.phase in ("learn", "tune", "production") else None
        boost = chain.landscape.log_boost(z, tuning)[0].exp() if tuning else torch.ones_like(z)
        trace = torch.stack(self.trace).cpu() if self.trace else torch.zeros(0, 2, 0)
        traces = Traces(torch.tensor(self.trace_steps, dtype=torch.int64), trace[:, 0], trace[:, 1])
        return Result(self.ranks.gather(chain.positions), profile, boost.cpu().double().numpy(), summary, None, traces)

    def state_dict(self, result: Result) -> dict[str, Any]:
        stored = self.adaptation.stored
        return {
            "settings": dataclasses.asdict(self.settings) | {"beta": self.problem.beta},
            "stored": stored.state_dict() if stored else None,
            "box": self.problem.box,
            "reads": self.problem.target.reads,
            "fingerprint": self.problem.fingerprint(result.positions),
            "step": self.step,
            "trace_every": self.trace_every,
            "positions": result.positions,
            "profile": result.profile.state_dict(),
            "boost": torch.tensor(result.boost),
            "summary": result.summary,
            "traces": list(result.traces),
            **{name: part.state_dict() for name, part in self._parts.items()},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        then, now = saved["fingerprint"], self.problem.fingerprint(saved["positions"])
        slack = 1e-10 if saved["positions"].dtype == torch.float64 else 2e-5  # another device rounds otherwise
        for name in [*then, *now]:
            scale = slack * float(then[name].nan_to_num(0, 0, 0).abs().max()) if name in then else 0
            if name not in then or name not in now or not now[name].allclose(then[name], 0, scale, equal_nan=True):
                raise InputError(f"the {name} is not the one that this run began with. Restore it, or start a new run.")
        for name, part in self._parts.items():
            part.load_state_dict(saved[name])
        self.step, self.trace_every = saved["step"], saved["trace_every"]
        steps, *columns = saved["traces"]
        cv = self.chain.point.cv  # on more ranks, this one may now hold fewer replicas than were traced
        self.trace_steps, self.trace = steps.tolist(), list(torch.stack(columns, 1)[..., : len(cv)].to(cv))

    @property
    def _parts(self) -> dict[str, Any]:
        return {
            "chain": self.chain,
            "adaptation": self.adaptation,
            "warmup": self.warmup,
            "production": self.production,
        }
