"""Production: each replica's running sums, whose size does not grow with the steps, and the kept samples."""

from typing import Any

import torch
from torch import Tensor

from torchsamp.engine.tally import COLUMNS
from torchsamp.errors import InputError
from torchsamp.records.samples import Samples
from torchsamp.run.adaptation import Adaptation

#: The kernel's sums, in the positions' dtype, move to float64 after this many steps.
BLOCK = 100
MOST_KEPT_BYTES = 2**33


class Production:
    """Attributes:
    totals: (replicas, COLUMNS), the tally's sums.
    early: (2, replicas, COLUMNS), what they were after the last two powers of two of blocks.
    own: (replicas, observables, 3), the sums of weight, weight × value and weight × value² of the
        user's observables, about `own_centre`.
    start: the judge's value of each replica when production began.
    """

    def __init__(self, adaptation: Adaptation) -> None:
        self.adaptation, self.chain, self.ranks = adaptation, adaptation.chain, adaptation.chain.ranks
        self.settings, self.observables = adaptation.problem.settings, adaptation.problem.observables
        self.step, self.seconds = 0, 0.0
        self.totals = self._zeros(COLUMNS)
        self.early, self.own, self.start = (
            self._zeros(2, COLUMNS),
            self._zeros(len(self.observables), 3),
            self._zeros(),
        )
        self.own_centre = torch.zeros(len(self.observables), dtype=torch.float64)
        self.frames: list[Samples] = []
        if self.settings.keep_every:
            replicas = min(self.settings.keep_replicas or self.ranks.replicas, self.ranks.replicas)
            frame = replicas * (self.chain.target.dimension + 3) * self.chain.point.cv.element_size()
            if (size := self.settings.steps // self.settings.keep_every * frame) > MOST_KEPT_BYTES:
                raise InputError(
                    f"the kept samples would take {size / 2**30:.0f} GiB, and the limit is "
                    f"{MOST_KEPT_BYTES // 2**30}. Raise keep_every, or lower keep_replicas."
                )

    def begin(self) -> None:
        self.chain.forget_waits()
        self.adaptation.estimator.clear_histogram()
        self.start = self._wide(self.chain.watch.fold(self.chain.judged(self.chain.point)))
        if self.observables:
            self.own_centre = self.ranks.sum(self._own_values().sum(0)).nan_to_num(0, 0, 0) / self.ranks.replicas

    def until_due(self) -> int:
        periods = filter(None, (BLOCK, self.settings.keep_every))
        return min(self.settings.steps - self.step, *(period - self.step % period for period in periods))

    def advanced(self, steps: int) -> None:
        self.step += steps
        if self.step % BLOCK == 0:
            self.totals += self.chain.take_sums()
            if (self.step // BLOCK).bit_count() == 1:
                self.early = torch.stack([self.early[:, 1], self.totals], 1)
        if self.settings.keep_every and self.step % self.settings.keep_every == 0:
            point = self.chain.point
            fields = self.chain.positions, point.cv, point.energy, self.chain.log_weight()
            gathered = (self.ranks.gather(field, self.settings.keep_replicas)[None] for field in fields)
            self.frames.append(Samples(torch.tensor([self.step]), *gathered))

    def observe(self) -> None:
        if self.observables:
            self.own += self._own_terms()

    def gathered(self) -> dict[str, Any]:
        """The sums of all replicas up to the current step, as NumPy arrays. The run is left as it was."""
        own = self.own if self.own.any() or not self.observables else self._own_terms()
        sums = {
            "totals": self.totals + self._wide(self.chain.batch.tally.sums),
            "early": self.early[:, 0],
            "own": own,
            "start": self.start,
            "longest_wait": self.chain.batch.tally.longest_wait,
        }
        return {name: self.ranks.gather(tensor).numpy() for name, tensor in sums.items()}

    def state_dict(self) -> dict[str, Any]:
        sums = {name: self.ranks.gather(getattr(self, name)) for name in ("totals", "early", "own", "start")}
        return {"step": self.step, "seconds": self.seconds, "own_centre": self.own_centre, "sums": sums}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.step, self.seconds, self.own_centre = saved["step"], saved["seconds"], saved["own_centre"]
        for name, tensor in saved["sums"].items():
            setattr(self, name, tensor[self.ranks.own].to(self.ranks.device))

    def _own_values(self) -> Tensor:
        with torch.no_grad():
            values = [self._wide(function(self.chain.positions.clone())) for function in self.observables.values()]
        return torch.stack(values, 1)

    def _own_terms(self) -> Tensor:
        if self.own_centre.device != self.ranks.device:
            self.own_centre = self.own_centre.to(self.ranks.device)
        values = self._own_values() - self.own_centre
        weight = self._wide(self.chain.log_weight()).exp()[:, None, None]
        return weight * torch.stack([torch.ones_like(values), values, values**2], 2)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(len(self.chain.point.cv), *shape, dtype=torch.float64, device=self.ranks.device)

    def _wide(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.ranks.device).double()
