"""The one place that changes how the replicas move."""

from typing import Any

import numpy as np
import torch

from torchsamp.engine.chain import Chain
from torchsamp.engine.step import first_cv
from torchsamp.engine.tally import OUTCOMES
from torchsamp.learning.jumps import BINS, JumpStatistics
from torchsamp.learning.rungs import Rungs
from torchsamp.method.landscape import Tuning
from torchsamp.method.turns import bin_of
from torchsamp.records.profile import Array
from torchsamp.run.adapted import Adapted, Findings, Update
from torchsamp.run.biases.base import Bias
from torchsamp.run.frame_store import DrawStore
from torchsamp.run.inspection import warn_of_rounding
from torchsamp.run.pace import Pace
from torchsamp.run.problem import Problem
from torchsamp.run.window import Window


class Adaptation:
    """Attributes:
    copies: those of the cross-check, while they move in place of the run's replicas.
    """

    def __init__(self, problem: Problem, chain: Chain, bias: Bias, pace: Pace) -> None:
        self.problem, self.chain, self.bias, self.ranks = problem, chain, bias, chain.ranks
        self.now = Adapted.first(problem, pace)
        self.draws: DrawStore | None = None
        self.copies: Chain | None = None
        if not problem.is_plain(self.now.parameters):
            problem.require_hessian()
        rungs, plan = None, problem.chosen.tempering
        if plan.first:  # with all its rungs at the true temperature, so that one kernel serves throughout
            rungs = Rungs(np.ones(count := plan.rung_count(problem.target.dimension)), np.zeros(count), 0.0)
        tuning = pace.tuning(0, step_size=self.now.parameters["step_size"])
        jumps = JumpStatistics.first(turns.torsions, turns.kinds) if (turns := problem.turns) else None
        self.apply({"now": self.now._replace(rungs=rungs, jumps=jumps), "tables": bias.tables, "tuning": tuning})
        self._watch(problem.transition_sets or (0.0, 1.0), (0, 0, 0))

    @property
    def moving(self) -> Chain:
        return self.copies or self.chain

    def window(self, left: float, elapsed: int = 0) -> Window:
        """It takes the tally's sums away."""
        chain = self.moving
        return Window(
            ranks=chain.ranks,
            target=chain.target.with_lengths(chain.lengths),
            point=chain.point,
            sums=chain.take_sums(),
            wait=chain.batch.tally.wait,
            draws=lambda: (self.draws or DrawStore(chain)).draws(),
            rehearse=self.rehearse,
            observe=chain.observe,
            modes=chain.soft_modes(),
            beta_ratio=chain.ladder.beta_ratio,
            left=left,
            elapsed=elapsed,
            fused=chain.stepper.path == "fused",
        )

    def apply(self, update: Update) -> None:
        chain, before, self.now = self.chain, self.now, update.get("now", self.now)
        if self.now.rungs and self.now.rungs is not before.rungs:
            chain.ladder = self.now.rungs.ladder(chain.lengths)
        if self.now.jumps and self.now.jumps is not before.jumps:
            reach = self.problem.turns.reach if self.problem.turns and self.problem.chosen.melts else None
            chain.jumps = self.now.jumps.proposals(chain.lengths, reach)
        if masses := update.get("masses"):
            chain.set_lengths(torch.from_numpy(masses.lengths))
            if len(masses.modes) or chain.modes:
                chain.modes = self.problem.as_soft_modes(masses.modes)
        if "positions" in update:
            chain.restart(update["positions"].to(chain.lengths))
        if update.get("from_unbiased") and chain.batch.unbiased:
            chain.continue_from_unbiased()
        if "unbiasing" in update:
            chain.set_unbiasing(0.0 if self.problem.chosen.melts else update["unbiasing"])
        if "tables" in update:
            chain.landscape = update["tables"]
        if "copies" in update:
            self.copies = None if update["copies"] is None else self._fork(update["copies"])
        if "heat" in update:
            self.moving.ladder = chain.ladder.at_heat(update["heat"]) if update["heat"] else chain.ladder
        if "tuning" in update:
            self._tune(self.moving, update["tuning"])
            self.bias.share = self.bias.share if self.copies else update["tuning"]["bias"]
        if "step_sizes" in update:
            old, new = chain.tuning, update["step_sizes"].to(chain.lengths)
            chain.tuning = old._replace(step_size=new, friction=old.friction * old.step_size / new)
        if update.get("sets"):
            self._place_sets()
        if "draws" in update:
            self.draws = None if update["draws"] is None else DrawStore(chain, update["draws"])
        if update.get("inspect"):
            warn_of_rounding(chain)

    def jumps_seen(self) -> JumpStatistics:
        """The torsions as they are now, and the jumps since the last call."""
        assert self.problem.turns
        bins = bin_of(self.problem.turns.angles(self.chain.positions), BINS).to(self.ranks.device)
        counts = self.ranks.sum((bins[..., None] == torch.arange(BINS, device=bins.device)).sum(0))
        return JumpStatistics(*(each.double().numpy() for each in (counts, *self.chain.take_scores())))

    def tuning(self, **trial: Any) -> dict[str, Any]:
        return self.now.tuning(self.problem, self.bias, **trial)

    def reported(self) -> dict[str, float]:
        """The parameters, under the names of the settings that would fix them, and κ."""
        values = {name: float(value) for name, value in self.tuning().items() if name not in ("bias", "drift")}
        values |= {"substeps": self.problem.chosen.substeps} if self.problem.chosen.substeps > 1 else {}
        return {name: value for name, value in values.items() if name != "scale"} | {"kappa": values["scale"]}

    def relearn(self) -> None:
        """Let the diffusion follow the bins. κ may depend on F."""
        self.bias.relearn()
        self.apply(
            {"tables": self.bias.tables, "tuning": self.tuning()}
            if self.problem.preset.scale
            else {"tables": self.bias.tables}
        )

    def take_turn(self, turn: int) -> None:
        """Give each replica its step size for this turn of the cycle."""
        shares = self.now.step_shares
        own = shares[(np.arange(self.ranks.replicas)[self.ranks.own] + turn) % len(shares)]
        step_size = self.chain.lengths.new_tensor(self.now.parameters["step_size"] * own)
        self.chain.tuning = self.chain.tuning._replace(step_size=step_size)

    def state_dict(self) -> dict[str, Any]:
        now = self.now
        return {
            **{name: getattr(now, name) for name in ("parameters", "share", "cycle")},
            "pace": now.pace.state_dict(),
            "rungs": now.rungs and [np.asarray(part).tolist() for part in now.rungs],
            "jumps": now.jumps and list(map(torch.tensor, now.jumps)),
            "findings": now.findings._asdict(),
            "felt": self.bias.share,
            "chain": self.chain.state_dict(),
            "copies": self.copies and self.copies.state_dict(),
            "draws": self.draws and self.draws.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        chain, rungs = self.chain, saved["rungs"]
        self.now = self.now._replace(
            **{name: saved[name] for name in ("parameters", "share", "cycle")},
            pace=self.now.pace.loaded(saved["pace"]),
            rungs=rungs and Rungs(np.array(rungs[0]), np.array(rungs[1]), rungs[2]),
            jumps=JumpStatistics(*(each.numpy() for each in saved["jumps"])) if saved["jumps"] else None,
            findings=Findings(**saved["findings"]),
        )
        chain.set_sampler(self.problem.sampler(saved["chain"]["plain"]))
        chain.load_state_dict(saved["chain"])
        self.bias.tables, self.bias.share = chain.landscape, saved["felt"]
        if copies := saved["copies"]:
            self.copies = self._fork(chain.target.unflatten(copies["replicas"]["state.point.position"]))
            self.copies.load_state_dict(copies)
        self.draws = saved["draws"] and DrawStore.from_state_dict(saved["draws"], chain)

    def _tune(self, chain: Chain, values: dict[str, Any]) -> None:
        chain.set_sampler(self.problem.sampler(self.problem.is_plain(values)))
        chain.tuning = Tuning.of(chain.point.energy, **values)

    def rehearse(self, values: dict[str, Any], steps: int) -> float:
        chain = self.chain.twin()
        chain.landscape = self.bias.tables
        self._tune(chain, values)
        chain.advance(steps)
        outcomes = self.ranks.sum(chain.take_sums()[:, OUTCOMES].sum(0))
        return float(outcomes[0] / outcomes.sum().clamp(min=1))

    def _fork(self, positions: torch.Tensor) -> Chain:
        seed = int(np.random.default_rng([self.problem.settings.seed, len(positions)]).integers(2**62))
        copies = self.chain.fork(positions, self.ranks.of(len(positions)), seed)
        copies.tuning = Tuning.of(copies.point.energy, step_size=self.now.pace.step.value)
        return copies

    def _place_sets(self) -> None:
        """Watch the user's transition sets, or else the wells."""
        chain, sets = self.chain, self.problem.transition_sets
        if not sets and self.problem.reference_cv:
            values = chain.reference_value(chain.point), chain.log_weight()
            sets = _two_clusters(*(self.ranks.gather(each).double().numpy() for each in values))
        sums = torch.stack([first_cv(chain.point), chain.target.reported(*chain.point[:2])], 1).cpu().double().sum(0)
        self._watch(sets, (*(self.ranks.sum(sums) / self.ranks.replicas).tolist(), 0))

    def _watch(self, sets: tuple[float, float] | None, centre: tuple[float, ...]) -> None:
        problem = self.problem
        if states := () if problem.reference_cv or problem.transition_sets else self.bias.states():
            self.chain.set_watch((-0.75, 0.75), None, centre, states)  # between that table's ±½ and ±1
        else:
            period = problem.circle and problem.circle[1] - problem.circle[0]
            self.chain.set_watch(sets or self.bias.fes.transition_sets(), period, centre)


def _two_clusters(values: Array, log_weight: Array) -> tuple[float, float]:
    """Transition sets for a reference CV, a tenth of the way in from the weighted medians of its best split in two."""
    order, sizes = np.argsort(values), np.arange(1, len(values))
    if not len(sizes):
        return float(values[0]), float(values[0])
    split = 1 + np.argmax(np.cumsum(values[order] - values.mean())[:-1] ** 2 / (sizes * sizes[::-1]))
    low, high = (
        np.quantile(values[part], 0.5, weights=np.exp(log_weight[part] - log_weight[part].max()), method="inverted_cdf")
        for part in np.split(order, [split])
    )
    return float(0.9 * low + 0.1 * high), float(0.1 * low + 0.9 * high)
