"""A solute's coupling to its solvent as the CV. All of F is flattened, and its rise is the solvation free energy."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch

from torchsamp.engine.frames import Frames
from torchsamp.errors import InputError
from torchsamp.intake.prepared import Prepared
from torchsamp.learning.observation import Observation
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.records.profile import Array
from torchsamp.records.settings import Settings
from torchsamp.report.statistics import Estimate, Moments, estimate
from torchsamp.run.biases.base import Bias, Reading, Search
from torchsamp.run.biases.grid import FADING, GridBias
from torchsamp.run.presets import asks_for_diffusion_factor
from torchsamp.run.window import Draws

LEVELS = 32  # of the coupling, in each of which the mean force is averaged
MAX_EFFORT = 3.0  # times the mean level's share of the time, for one whose force varies much, or as many times less


class CouplingBias(GridBias):
    """Attributes:
    forces: (replicas, LEVELS, 3), each one's sums of 1, ∂V/∂λ and its square since the histogram was cleared.
    early: with a second axis of 2, what those were at the last two calls of `mark`.
    effort: the share of the time that each level is to get, over the mean level's.
    """

    fixed: ClassVar[dict[str, float]] = Bias.fixed
    scores_tuning, softens_wells, round_trips = False, False, 1.0

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        replicas = self.ranks.own.stop - self.ranks.own.start
        self.forces = torch.zeros(replicas, LEVELS, 3, dtype=torch.float64, device=self.ranks.device)
        self.early, self.effort = torch.stack([self.forces] * 2, 1), np.ones(LEVELS)

    @staticmethod
    def suits(cv: Prepared | None) -> bool:
        return cv is not None and getattr(cv.source, "is_coupling", False)

    @classmethod
    def check(cls, settings: Settings) -> None:
        if asks_for_diffusion_factor(settings) or settings.keep_learning or settings.diffusion != "adaptive":
            raise InputError("a solvation learns its own bias. Leave out alpha, balance, preset and diffusion.")
        if settings.bias != 1:
            raise InputError("a solvation needs all of its bias. Leave out bias (--bias).")

    def observe(self, frames: Frames, measure: Callable[[Frames], Observation]) -> None:
        seen = measure(frames)
        super().observe(frames, lambda _: seen)
        used, z, force = (frames.split(x.to(self.forces)) for x in (seen.used, seen.cv, seen.mean_force))
        level = (z.abs() * LEVELS).long().clamp(max=LEVELS - 1)
        for cell, terms in zip(level, torch.stack([used, force * z.sign(), force**2], 2), strict=True):
            self.forces[torch.arange(len(cell)), cell] += terms

    def clear_histogram(self) -> None:
        super().clear_histogram()
        self.forces.zero_()
        self.early.zero_()

    def mark(self) -> None:
        self.early = torch.stack([self.early[:, 1], self.forces], 1)

    def read(self, min_count: int | None = None) -> None:
        """F is even, so both halves of the circle teach it. It is level where none has been, and so has no cliff."""
        profile = self.estimator.profile(errors=False, inertial=True, min_count=1)
        count, total = profile.count + profile.count[::-1], np.nan_to_num(profile.count * profile.mean_force)
        slope = (total - total[::-1]) / count.clip(self.estimator.min_count)
        curve = (slope.cumsum() - slope / 2) * self.estimator.grid.width[0]
        sigma2 = np.full_like(curve, np.nanmean(profile.sigma2) if count.any() else np.nan)
        columns = {"free_energy": curve - curve.min(), "mean_force": slope, "sigma2": sigma2, "count": count}
        self.surfaces = [FreeEnergySurface(dataclasses.replace(profile, **columns), self.beta)]  # type: ignore[arg-type]

    def close_search(self, last_chance: bool) -> Search:
        """There is nothing to find but the whole circle."""
        self.estimator.fade(FADING)
        return Search(ended=bool(self.fes.profile.count.min() >= self.estimator.min_count))

    def learn(self, draws: Draws, in_equilibrium: bool) -> None:
        """By the mean force alone. The first passes drag the solvent, and overstate F, so they fade."""
        self.read()
        self.estimator.fade(FADING)
        count, first, second = self.ranks.sum(self.forces.sum(0)).numpy().T
        if count.min() >= self.estimator.min_count:  # an integral's error is least if the time goes as the spread
            spread = np.sqrt((second / count - (first / count) ** 2).clip(1e-300))
            self.effort = (spread / spread.mean()).clip(1 / MAX_EFFORT, MAX_EFFORT)

    def histogram_error(self) -> float:
        return 0.0

    def end_refining(self, cut_short: bool, in_equilibrium: bool) -> bool:
        """The mean force at each coupling does not wait for the populations to follow a last correction."""
        self.read()
        return False

    def evidence(self, readings: list[Reading]) -> dict[str, Any]:
        return super().evidence(readings) | {"long_tail": False, "solvation": "solvation"}

    def estimates(self, start: Array) -> dict[str, Estimate]:
        forces, early = (self.ranks.gather(x).numpy() for x in (self.forces, self.early[:, 0]))
        return {"solvation": integral(forces, early, start)}

    def state_dict(self) -> dict[str, Any]:
        forces, early = map(self.ranks.gather, (self.forces, self.early))
        return super().state_dict() | {"forces": forces, "early": early, "effort": self.effort.tolist()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.forces, self.early = (saved[x][self.ranks.own].to(self.forces, copy=True) for x in ("forces", "early"))
        self.effort = np.array(saved["effort"])

    def _flattened(self, fes: FreeEnergySurface) -> Array:
        effort = np.interp(np.abs(fes.z), (np.arange(LEVELS) + 0.5) / LEVELS, self.effort)
        return fes.height + np.log(effort / effort.min())


def integral(forces: Array, early: Array, start: Array) -> Estimate:
    """Of the mean force, to first order an average of each sample's departure from its level's mean.

    It is NaN if a level has no samples.
    """
    count, total, _ = forces.sum(0).T
    mean, weight = (x / np.where(count > 0, count, np.nan) for x in (total, count.sum() / LEVELS))

    def moments(sums: Array) -> Moments:
        ones, first, second = sums.transpose(2, 0, 1)
        return Moments(
            ones.sum(1), (first - mean * ones) @ weight, (second - mean * (2 * first - mean * ones)) @ weight**2
        )

    return estimate(moments(forces), moments(early), start, float(mean.mean()))
