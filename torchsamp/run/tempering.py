"""Whether a run tempers, and up to which temperature. All temperatures here are multiples of the true one."""

from typing import Any, NamedTuple

from torchsamp.learning.rungs import rung_count
from torchsamp.method.target import Target
from torchsamp.records.settings import Settings

#: The cross-check's copies are this hot, which opens barriers of 15 kT within its time and leaves those of 30 kT shut.
CHECK_HEAT = 2.5
FIRST_HEAT = 3.0  # a ladder must find the same barriers, although only one of its rungs is the hottest
MAX_HEAT = 16.0  # warm-up raises the top no further, for a potential that states no limit
MIN_HEAT = 1.05  # a shorter ladder gains nothing
MIN_WARMUP = 2000  # steps; a given warm-up with fewer cannot weight a ladder


class TemperingPlan(NamedTuple):
    first: float | None = None  #: the top rung of the ladder that the run starts with, if it starts with one
    limit: float = 1.0  #: up to which warm-up may raise that
    rescue_limit: float = 0.0  #: the same once the cross-check has found a missed motion, or 0 if nothing is done then

    @classmethod
    def of(cls, settings: Settings, potential: Any, target: Target, beta: float, chooses_bias: bool) -> "TemperingPlan":
        if not isinstance(settings.tempering, str):
            return cls(settings.tempering, settings.tempering)
        roomy = settings.warmup is None or settings.warmup >= MIN_WARMUP
        if settings.tempering == "off" or not (chooses_bias and roomy):
            return cls()
        if min_beta := getattr(potential, "min_beta", None):
            # Beside many CVs a ladder pays if its top is known: the barriers between their wells are then many and low.
            stated = beta / float(min_beta)
            return cls(stated if stated > MIN_HEAT and not target.on_grid else None, stated, max(stated, CHECK_HEAT))
        return cls(None if target.has_cv else FIRST_HEAT, MAX_HEAT, MAX_HEAT)

    def rung_count(self, dimension: int) -> int:
        """Enough for the first ladder and for some rise of its top."""
        first = self.first or min(FIRST_HEAT, self.rescue_limit)
        return rung_count(max(first, min(self.limit, 2 * first)), dimension)
