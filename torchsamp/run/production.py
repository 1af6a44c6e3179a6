"""Production: each replica's running sums, whose size does not grow with the steps, and the kept samples."""

from typing import Any

import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.tally import COLUMNS, by_name, from_names
from torchsamp.records.samples import Samples, followed
from torchsamp.run.adaptation import Adaptation
from torchsamp.run.problem import Problem
from torchsamp.run.quantities import on_circle, periods
from torchsamp.run.sizes import STEPS, default_steps, step_cost
from torchsamp.run.store import SampleStore
from torchsamp.run.survey import Survey

#: The kernel's sums, in the positions' dtype, move to float64 after this many steps.
BLOCK = 100


class Production:
    """Attributes:
    length: in steps.
    totals: (replicas, COLUMNS), the tally's sums.
    own: (replicas, names, 3), the sums of weight, weight × value and weight × value² of what is only binned, about
        `own_centre`: the wells' indicators, the CVs after the first, the user's observables, and the cosine and the
        sine of each quantity that is periodic.
    early, own_early: with a second axis of 2, what those sums were after the last two powers of two of blocks.
    start: the judge's value of each replica when production began.
    """

    own_early: Tensor

    def __init__(self, problem: Problem, chain: Chain, ranks: Ranks, survey: Survey, adaptation: Adaptation) -> None:
        self.problem = problem
        self.settings = problem.settings
        self.chain = chain
        self.ranks = ranks
        self.survey = survey
        self.adaptation = adaptation
        self.periods = periods(problem)
        self.step, self.seconds, self.length = 0, 0.0, problem.settings.steps or STEPS
        self.totals, self.early, self.start = self._zeros(COLUMNS), self._zeros(2, COLUMNS), self._zeros()
        self._clear_own()
        self.store = SampleStore(problem)

    @property
    def names(self) -> list[str]:
        """Of `own`, each with its kind, which keeps it apart from any name that a user gives."""
        wells = [f"well {number}" for number in range(1, self.survey.travels.count + 1)]
        observables = [f"observable {name}" for name in (*self.problem.further_cvs, *self.problem.observables)]
        return [*wells, *observables, *(f"{part} {name}" for name in self.periods for part in ("cos", "sin"))]

    def begin(self, transition_time: float) -> None:
        chain = self.chain
        if not self.settings.steps:
            cost = step_cost(chain.target, self.settings.sampler, chain.plain)
            self.length = min(default_steps(cost, self.ranks.replicas, transition_time), self.store.max_default_steps)
        chain.forget_waits()
        self.survey.estimator.clear_histogram()
        self.survey.watch_wells()
        self.survey.clear_waits()
        self.start = sum(self._wide(chain.watch.fold(chain.judged(point))) for point in (chain.point, chain.sample)) / 2  # type: ignore[assignment]
        self._clear_own()
        self.own_centre = (
            self.ranks.sum(self._own_values().sum(0)).nan_to_num(0, 0, 0).to(self.own) / self.ranks.replicas
        )
        self.own_centre[: self.survey.travels.count] = 0

    def until_due(self) -> int:
        intervals = filter(None, (BLOCK, self.settings.keep_every))
        return min(self.length - self.step, *(every - self.step % every for every in intervals))

    def advance(self, steps: int) -> None:
        self.chain.advance(steps)
        self.step += steps

    def look(self) -> None:
        terms = self._own_terms()
        self.own += terms
        self.survey.count_waits(terms[:, 0, 0] * self._wide(self.adaptation.at_shortest_step()))

    def advanced(self) -> None:
        if self.step % BLOCK == 0:
            self.totals += self.chain.take_sums()
            if (self.step // BLOCK).bit_count() == 1:
                self.early = torch.stack([self.early[:, 1], self.totals], 1)
                self.own_early = torch.stack([self.own_early[:, 1], self.own], 1)
        if self.settings.keep_every and self.step % self.settings.keep_every == 0:
            self.store.append(self._frame())

    def gathered(self) -> dict[str, Any]:
        """The sums of all replicas up to the current step, as NumPy arrays. The run is left as it was."""
        looked = self.ranks.sum(self.own[..., 0].sum(0)).to(self.own) != 0
        sums = {
            "totals": self.totals + self._wide(self.chain.batch.tally.sums),
            "early": self.early[:, 0],
            "own": self.own if looked.all() else torch.where(looked[:, None], self.own, self._own_terms(follow=False)),
            "own_early": self.own_early[:, 0],
            "start": self.start,
            "longest_wait": self.chain.batch.tally.longest_wait,
        }
        return {name: self.ranks.gather(tensor).numpy() for name, tensor in sums.items()}

    def state_dict(self) -> dict[str, Any]:
        totals, early, own, own_early, start = map(
            self.ranks.gather, (self.totals, self.early, self.own, self.own_early, self.start)
        )
        binned = {
            name: {"sums": own[:, i].clone(), "early": own_early[:, :, i].clone()}
            for i, name in enumerate(self.names if self.step else ())
        }
        sums = {"totals": by_name(totals), "early": by_name(early), "start": start, "binned": binned}
        centres = dict(zip(self.names, self.own_centre.tolist(), strict=False))
        return {"step": self.step, "seconds": self.seconds, "length": self.length, "centres": centres, **sums}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        def mine(rows: Tensor) -> Tensor:
            return rows[self.ranks.own].to(self.ranks.device)

        self.step, self.seconds, self.length = saved["step"], saved["seconds"], self.settings.steps or saved["length"]
        self.totals, self.early, self.start = map(
            mine, (from_names(saved["totals"]), from_names(saved["early"]), saved["start"])
        )
        self._clear_own()
        for i, name in enumerate(self.names):
            self.own_centre[i] = saved["centres"].get(name, 0.0)
            if name in saved["binned"]:
                self.own[:, i], self.own_early[:, :, i] = (
                    mine(saved["binned"][name][part]) for part in ("sums", "early")
                )

    def _frame(self) -> Samples:
        chain, point = self.chain, self.chain.sample
        log_weight = torch.zeros_like(point.energy) if chain.swapping else chain.log_weight()
        fields = [chain.target.unflatten(point.position), point.cv, point.energy, log_weight]
        fields += [chain.batch.parked.label.to(torch.uint8)] if chain.swapping else []
        gathered = [self.ranks.gather(field, self.settings.keep_replicas)[None] for field in fields]
        return followed(Samples(torch.tensor([self.step]), *gathered[:4]), *gathered[4:])

    def _clear_own(self) -> None:
        count = len(self.names)
        self.own, self.own_early = self._zeros(count, 3), self._zeros(2, count, 3)
        self.own_centre = self.own.new_zeros(count)

    def _own_values(self, follow: bool = True) -> Tensor:
        survey, cv = self.survey, self._wide(self.chain.point.cv).reshape(len(self.start), -1)
        basin = survey.follow() if follow else survey.travels.basin[survey.travels.grid.locate(cv)[0]]
        values = dict(zip(["cv", *self.problem.further_cvs], cv.unbind(1), strict=True))
        with torch.no_grad():
            values |= {
                name: self._wide(f(self.chain.positions.clone())) for name, f in self.problem.observables.items()
            }
        wells = basin[:, None] == torch.arange(survey.travels.count, device=basin.device)
        circles = (on_circle(values[name], ends) for name, ends in self.periods.items())
        return torch.column_stack([wells.to(cv), *list(values.values())[1:], *circles])

    def _own_terms(self, follow: bool = True) -> Tensor:
        values = self._own_values(follow) - self.own_centre
        weight = self._wide(self.chain.log_weight()).exp()[:, None, None]
        return weight * torch.stack([torch.ones_like(values), values, values**2], 2)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(len(self.chain.point.cv), *shape, dtype=torch.float64, device=self.ranks.device)

    def _wide(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.ranks.device).double()
