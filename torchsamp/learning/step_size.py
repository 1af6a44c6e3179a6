"""The adapter of the step size, which follows the acceptance."""

import math
from typing import NamedTuple

from torch import Tensor

#: The acceptance that each sampler's step size is steered to.
ACCEPTANCE = {"mala": 0.5, "rmhmc": 0.7, "rmghmc": 0.88}
STEADY_PROPOSALS = 200  # the step size answers in full to this many proposals, and less to fewer, which are noisy
OWN_RESPONSE = 15  # proposals that all fail, in which a replica's own step size falls by about a factor of e
MIN_STEP_SIZE = 1e-20


class StepSize(NamedTuple):
    value: float = 0.0
    ceiling: float = 0.0  #: a flat potential accepts any step, and would raise it for ever

    def update(self, accepted: float, proposals: float, target: float, rate: float = 1.0) -> "StepSize":
        """A `rate` that falls as 1/n averages the noise of n updates away."""
        surplus = rate * (accepted - target * proposals) / (proposals + STEADY_PROPOSALS)
        return self._replace(value=min(max(self.value * math.exp(surplus), MIN_STEP_SIZE), self.ceiling))

    def update_each(self, values: Tensor, accepted: Tensor, proposals: Tensor, target: float) -> Tensor:
        """The same for a step size to each replica, of which one may start on a wall."""
        surplus = (accepted - target * proposals) / proposals.clamp(min=OWN_RESPONSE)
        return (values * surplus.exp()).clamp(MIN_STEP_SIZE, self.ceiling)

    def scaled(self, factor: float) -> "StepSize":
        return StepSize(self.value * factor, self.ceiling * factor)
