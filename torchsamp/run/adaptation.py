"""Turns what the bins know, and the chosen parameters, into the tables and the tuning that steps use."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.tally import OUTCOMES
from torchsamp.errors import InputError
from torchsamp.learning.estimator import Estimator, Observation
from torchsamp.learning.terrain import Terrain, on_even_grid
from torchsamp.method.landscape import Landscape, Tuning
from torchsamp.records.profile import Profile
from torchsamp.run.problem import Problem

#: The acceptance that the step size is first steered to. The tuner starts from there.
ACCEPTANCE = {"mala": 0.5, "rmhmc": 0.7, "rmghmc": 0.88}
#: Where the tuner starts, and stays if it sees no crossings. For the Hamiltonian samplers that is D = I,
#: since a boost can slow them at high barriers; MALA gains more from it the higher they are. Its cap
#: starts low, because along a poor CV a large boost only brings rejections.
PRIORS = {
    "mala": {"alpha": 0.9, "balance": 1.0, "cap": 10.0},
    "rmhmc": {"alpha": 0.0, "balance": 1.0, "leaps": 10.0},
    "rmghmc": {"alpha": 0.0, "balance": 1.0, "damping": 0.02},
}
PAPER_ALPHA = {"mala": 1.4, "rmhmc": 1.0, "rmghmc": 1.0}


class Adaptation:
    """Attributes:
    parameters: the step size and the rest, as production will use them.
    free: the names of those that neither the user nor the preset has fixed.
    """

    def __init__(self, problem: Problem, chain: Chain, stored: Profile | None) -> None:
        self.problem, self.chain, self.stored = problem, chain, stored
        settings, paper = problem.settings, problem.paper
        self.estimator = Estimator(
            problem.cv_range or (0.0, 1.0),
            beta=problem.beta,
            bins=settings.bins or (100 if paper else 256),
            min_count=settings.min_count or (100 if paper else 20),
            periodic=problem.periodic,
            device=chain.ranks.device,
        )
        self.estimator.reduce = chain.ranks.sum
        if stored:
            _check_stored(stored, problem, chain.point.cv)
        self.parameters, self.free = self._initial_parameters()
        self.extremes = torch.full((2,), -torch.inf, dtype=chain.point.cv.dtype, device=chain.point.cv.device)
        self.terrain = Terrain(self.estimator.profile(errors=False), problem.beta)
        self.rule_terrain = self.terrain  # the one that the diffusion follows
        self.use_scout(1e-3)
        self.use_bias(np.zeros(self.estimator.bins))
        chain.set_watch(problem.transition_sets or (0.0, 1.0), problem.judge_period)

    def _initial_parameters(self) -> tuple[dict[str, float], list[str]]:
        settings, prior = self.problem.settings, PRIORS[self.problem.settings.sampler]
        names = ("step_size", "alpha", "balance", "cap", "friction", "leaps")
        fixed = {name: float(getattr(settings, name)) for name in names if getattr(settings, name) is not None}
        if self.problem.paper:
            own = {"rmghmc": {"friction": 1.0}, "rmhmc": {"leaps": 1.0}}.get(settings.sampler, {})
            fixed = {"alpha": PAPER_ALPHA[settings.sampler], "balance": 1.0, "cap": 1e30} | own | fixed
        if settings.diffusion == "constant":
            fixed |= {"alpha": 0.0, "balance": 1.0, "cap": 1.0}
        if "balance" in fixed:  # no default cap may undo it
            fixed.setdefault("cap", max(30.0, 4 * fixed["balance"], 4 / fixed["balance"]))
        parameters = {"step_size": 1e-3, "cap": 30.0} | prior | fixed
        if "friction" in fixed:
            parameters.pop("damping")
        return parameters, [name for name in parameters if name in ("step_size", *prior) and name not in fixed]

    def use_scout(self, step_size: Any, *, damping: float = 0.05, leaps: float = 5, bias: float = 0) -> None:
        """Move with D = I."""
        self.chain.tuning = Tuning.of(
            self.chain.point.cv, step_size=step_size, friction=damping / step_size, leaps=leaps, bias=bias
        )

    def use_parameters(self, **trial: Any) -> None:
        """Move as production will, apart from the `trial` values, which may differ between replicas."""
        self.chain.tuning = Tuning.of(self.chain.point.cv, **self.resolved(**trial))

    def resolved(self, **trial: Any) -> dict[str, Any]:
        """The arguments of `Tuning.of`."""
        values = self.parameters | trial | {"bias": self.problem.settings.bias, "scale": 1.0}
        if "damping" in values:
            values["friction"] = values.pop("damping") / values["step_size"]
        if self.problem.paper and self.problem.settings.diffusion != "constant":
            values["scale"] = self.rule_terrain.paper_scale(values["alpha"], self.chain.target.dimension)
        return values

    def use_bias(self, height: np.ndarray) -> None:
        """Tables for a scout that flattens `height`, in kT on the estimator's grid."""
        self._use_tables(self.terrain, barrier=height / self.problem.beta)

    def use_rule(self) -> None:
        """Tables for production, from the stored profile or else from the bins."""
        beta, terrain = self.problem.beta, self.terrain
        if self.stored:
            terrain = Terrain(on_even_grid(self.stored, self.estimator.bins, self.estimator.profile(False)), beta)
        self.rule_terrain = terrain
        if self.problem.paper:
            rule = {"height": terrain.free_energy, "offset": -terrain.log_sigma2}
        else:
            rule = {"height": terrain.barriers}
        self._use_tables(terrain, barrier=terrain.barriers / beta, **rule)

    def _use_tables(self, terrain: Terrain, **tables: Any) -> None:
        like, beta, periodic = self.chain.point.cv, self.problem.beta, bool(terrain.period)
        self.chain.landscape = Landscape.of(like, beta=beta, z=terrain.z, periodic=periodic, **tables)

    def find_step_size(self) -> float:
        """A first step size, within a factor of about 3, from rehearsals."""
        step_size, factor = 1e-3, 0.0
        for _ in range(16):
            self.use_scout(step_size, leaps=1)
            outcomes = self.chain.ranks.sum(self.chain.rehearse(4)[:, OUTCOMES].sum(0))
            wanted = 4.0 if outcomes[0] > ACCEPTANCE[self.problem.settings.sampler] * outcomes.sum() else 0.25
            if factor and wanted != factor:
                return step_size * min(wanted, 1)
            step_size, factor = step_size * wanted, wanted
        return step_size if factor < 1 else 1.0  # a flat potential accepts any step

    def place_grid(self, step_size: float) -> None:
        """Without a range from the user, start from that of the replicas now."""
        if self.problem.cv_range:
            return
        point, mala = self.chain.point, self.problem.settings.sampler == "mala"
        stride = ((2 * step_size if mala else step_size**2) / self.problem.beta) ** 0.5
        extremes = torch.stack([-point.cv.min(), point.cv.max(), stride * point.cv_gradient.norm(dim=1).mean()])
        negative_low, high, move = self.chain.ranks.max(extremes).tolist()
        span = max(1.25 * (high + negative_low), move, 1e-4 * abs(high))
        self.estimator.lower, self.estimator.width = (
            (high - negative_low - span) / 2,
            span / self.estimator.bins,
        )

    def observe(self) -> Observation:
        observation = self.chain.observe()
        self.estimator.add(observation)
        if not self.problem.cv_range:
            low, high = self.chain.point.cv.aminmax()
            self.extremes = torch.maximum(self.extremes, torch.stack([-low, high]))
        return observation

    def grow_grid(self) -> None:
        negative_low, high = self.chain.ranks.max(self.extremes).tolist()
        if np.isfinite(high):
            self.estimator.cover(-negative_low, high)

    def survey(self) -> None:
        """Read the bins."""
        self.grow_grid()
        self.terrain = Terrain(self.estimator.profile(errors=False), self.problem.beta)

    def relearn(self) -> None:
        """Let the diffusion follow the bins."""
        self.survey()
        self.use_rule()
        if self.problem.paper:  # κ depends on F
            self.use_parameters()

    def place_sets(self) -> None:
        """Watch the user's transition sets, or else the wells."""
        chain, sets = self.chain, self.problem.transition_sets
        if not sets and chain.judge:
            sets = _two_clusters(chain.ranks.gather(chain.judged(chain.point)).double().numpy())
        sums = torch.stack([chain.point.cv, chain.point.energy], 1).cpu().double().sum(0)
        centre = (chain.ranks.sum(sums) / chain.ranks.replicas).tolist()
        chain.set_watch(sets or self.terrain.transition_sets(), self.problem.judge_period, (*centre, 0))

    def state_dict(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "estimator": self.estimator.state_dict(),
            "extremes": self.chain.ranks.max(self.extremes),
            "terrains": [terrain.profile.state_dict() for terrain in (self.terrain, self.rule_terrain)],
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.parameters, self.extremes = saved["parameters"], saved["extremes"].to(self.extremes.device)
        self.estimator.load_state_dict(saved["estimator"])
        if self.chain.ranks.rank:  # the saved sums are those of all ranks, and count once
            self.estimator.sums.zero_()
        profiles = map(Profile.from_state_dict, saved["terrains"])
        self.terrain, self.rule_terrain = (Terrain(profile, self.problem.beta) for profile in profiles)


def _two_clusters(values: np.ndarray) -> tuple[float, float]:
    """Transition sets for a judge, a tenth of the way in from the medians of its best split in two."""
    values = np.sort(values)
    sizes = np.arange(1, len(values))
    if not len(sizes):
        return float(values[0]), float(values[0])
    split = 1 + np.argmax(np.cumsum(values - values.mean())[:-1] ** 2 / (sizes * sizes[::-1]))
    low, high = np.median(values[:split]), np.median(values[split:])
    return float(0.9 * low + 0.1 * high), float(0.1 * low + 0.9 * high)


def _check_stored(stored: Profile, problem: Problem, cv: Tensor) -> None:
    z = stored.z[np.isfinite(stored.free_energy)]
    if len(z) < 2 or not (np.diff(z) > 0).all():
        raise InputError("the stored profile needs F at two or more ascending values of z.")
    period = np.ptp(problem.cv_range) if problem.periodic and problem.cv_range else None
    if (stored.period is None) != (period is None) or (period and not np.isclose(stored.period or 0, period, 1e-3)):
        raise InputError(
            f"the stored profile has the period {stored.period} and the CV has {period}. "
            "Use a table of this CV in its units; declare a period with --periodic and --cv-range."
        )
    span = z[-1] - z[0]
    if not period and (cv.max() < z[0] - span / 2 or cv.min() > z[-1] + span / 2):
        raise InputError(
            f"the stored profile covers z from {z[0]:.4g} to {z[-1]:.4g}, but the CV starts near "
            f"{cv.mean():.4g}. Use a table of this CV, in its units."
        )
