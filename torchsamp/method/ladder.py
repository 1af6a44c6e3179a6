"""Simulated tempering (Marinari and Parisi, 1992), with a Gibbs draw of the rung (Chodera and Shirts, 2011).

Replicas sample the mixture Σₖ exp(gₖ − βₖU), where U is V with the bias. A sample's weight is the density at the true
temperature over that of the whole mixture, so that it does not depend on the rung, and hot samples count too.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Ladder(NamedTuple):
    beta_ratio: Tensor  #: βₖ/β, falling from 1
    log_weight: Tensor  #: gₖ, for energies that are measured from `origin`
    origin: Tensor  #: a typical βU, which keeps the digits of float32

    def log_cold_share(self, energy: Tensor) -> Tensor:
        """The logarithm of the probability of the true temperature, given each replica's βU."""
        terms = self._terms(energy)
        return terms[:, 0] - terms.exp().sum(1).log()

    def draw(self, energy: Tensor, uniform: Tensor) -> Tensor:
        """Each replica's βₖ/β, from the law of the rung given its βU."""
        total = self._terms(energy).exp().cumsum(1)
        beyond = total[:, :-1] < uniform[:, None] * total[:, -1:]
        return torch.where(beyond, self.beta_ratio[1:], self.beta_ratio[:1]).amin(1)

    def _terms(self, energy: Tensor) -> Tensor:
        terms = self.log_weight - self.beta_ratio * (energy - self.origin)[:, None]
        return terms - terms.amax(1, keepdim=True)
