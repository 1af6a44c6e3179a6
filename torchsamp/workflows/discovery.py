"""From a potential alone to learned CVs: heat, train, sample with the result, and go on until nothing is missed."""

import logging
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.cvs import Concatenate, Coordinates
from torchsamp.cvs.network import NeuralCV
from torchsamp.engine.ranks import Ranks
from torchsamp.errors import InputError, warn
from torchsamp.formats.cv_file import save_cv
from torchsamp.formats.run_folder import RunFolder
from torchsamp.intake.copying import private_copy
from torchsamp.intake.modes import plain_torch
from torchsamp.records.profile import MAX_GRID_CVS
from torchsamp.records.samples import Samples
from torchsamp.records.settings import Settings
from torchsamp.report.result import Result
from torchsamp.run.pace import MOST_DAMPING
from torchsamp.run.problem import beta_of, checked_positions
from torchsamp.run.tempering import CHECK_HEAT as HEAT
from torchsamp.run.warmup.cross_check import HEATED
from torchsamp.systems.planar import Coordinate
from torchsamp.training.dataset import over_frames
from torchsamp.training.fitting import train_cv
from torchsamp.training.selection import (
    as_its_own_cv,
    fewest_descriptors,
    reliance,
    standard_features,
    typical_replicas,
)
from torchsamp.workflows.sampling import FROM_PYTHON, start

log = logging.getLogger("torchsamp")
#: Each round keeps this many frames of at most this many replicas. A hot round leaves out the first few.
FRAMES, MOST_REPLICAS, UNSETTLED = 240, 1024, 40
#: The pilot run, which finds the masses, the step size and the lag.
PILOT = {"warmup": 6000, "steps": 50, "keep_every": 1, "explore_depth": 0, "bias": 0}
#: The lag is this many times the steps in which the slowest descriptor moves by its own spread, and at least that long.
SPREADS_PER_LAG, SHORTEST_LAG = 6, 40
#: The friction of a hot round renews the momentum in this many lags.
LAGS_PER_RENEWAL = 3
#: A cold round leaves part of each barrier standing, so that crossing stays the slowest motion.
COLD_BIAS = 0.7
#: What is learned from a cold round replaces the CV that it was sampled with, if they are this well correlated.
SAME_MODE = 0.8
PLAIN = {"alpha": 0, "balance": 1}
#: The settings that hold in every round, beside the temperature and the seed. A round chooses the others itself.
ROUND_SETTINGS = ("sampler", "masses", "compile")


@plain_torch()
def discover_cv(
    potential: Any,
    positions: Tensor,
    *,
    cv: Any = None,
    descriptors: nn.Module | None = None,
    rounds: int | None = None,
    lag: int | None = None,
    heat: float = HEAT,
    beta: float | None = None,
    temperature: float | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    sampler: str = "rmghmc",
    masses: Any = None,
    compile: bool = True,
    **training: Any,
) -> Any:
    """Learn the slowest mode of the `descriptors`, with no labels. Pass the result to `sample` as its `cv`.

    A hot round finds the states and a first CV. A cold round samples along that, improves it, and checks with heated
    replicas whether anything slow is still missed. If so, both are repeated for a further CV.

    Args:
        cv: one CV or a list, which is kept. Only what it misses is learned.
        descriptors: the network's inputs. By default, the fewest of `potential.descriptors()` that will do, which for a
            molecule are its torsions, or else the coordinates.
        rounds: of sampling and training, at most. By default, until nothing is missed.
        lag: the time lag, in steps. By default, it follows from how fast the descriptors move.
        heat: a hot round samples at this many times the temperature.
        out: a folder for each round's run, its losses and its CV.
        sampler, masses, compile: as for `sample`, in every round.
        **training: for `train_cv`.

    Returns:
        The learned CV, or if there are several with those given, a list of all.
    """
    settings = Settings(sampler, beta=beta, temperature=temperature, seed=seed, masses=masses, compile=compile)
    if not all(value is None or value >= 1 for value in (rounds, lag, heat)):
        raise InputError("rounds, lag and heat must each be at least 1.")
    positions = checked_positions(positions)
    if Ranks(len(positions), positions.device).size > 1:
        raise InputError("a CV is discovered in one process. Do that without torchrun, then sample with the CV.")
    for path in Path(out).glob("round-*") if out is not None else ():
        RunFolder(path).refuse_if_used()
    search = _Search(potential, positions, descriptors, settings, heat, out, progress, training)
    search.measure(lag)

    cvs = [] if cv is None else list(cv) if isinstance(cv, list | tuple) else [cv]
    agreed, left = bool(cvs) and _agreed(search.cold(cvs)), rounds or 2 * MAX_GRID_CVS
    if agreed:
        log.info("heated replicas agree with the others, so the given CV misses nothing that can be found")
    while not agreed and left > 0 and len(cvs) < MAX_GRID_CVS:
        learned = search.learn_hot(cvs)
        if left > 1:
            result = search.cold([*cvs, learned])
            agreed, learned = _agreed(result), search.improve(learned, result)
        cvs, left = [*cvs, learned], left - 2
    if not agreed and left >= 0:
        warn("heated replicas still differ from the others, so these CVs miss something. Try other descriptors.")
    return cvs[0] if len(cvs) == 1 else cvs


def _agreed(result: Result) -> bool:
    return bool(result.summary["cross_check"] == "agreed")


class _Search:
    def __init__(
        self,
        potential: Any,
        positions: Tensor,
        descriptors: nn.Module | None,
        settings: Settings,
        heat: float,
        out: str | os.PathLike[str] | None,
        progress: bool | None,
        training: dict[str, Any],
    ) -> None:
        self.potential, self.beta, self.heat, self.seed = potential, beta_of(potential, settings), heat, settings.seed
        self.given = {name: getattr(settings, name) for name in ROUND_SETTINGS}
        self.out, self.progress, self.training, self.round = out, progress, training, 0
        self.positions = positions[torch.arange(min(max(len(positions), HEATED), MOST_REPLICAS)) % len(positions)]
        offered = potential.descriptors() if descriptors is None and hasattr(potential, "descriptors") else None
        chosen = offered or [Coordinates() if descriptors is None else descriptors]
        self.candidates = [private_copy(part, torch.zeros((), dtype=torch.float64), "descriptor") for part in chosen]

    def measure(self, lag: int | None) -> None:
        log.info("measuring how fast the descriptors move")
        pilot = self._sample(Coordinate(0), None, PILOT | {"beta": self.beta / self.heat, "cross_check": False})
        assert pilot.samples
        moves = self._features(pilot.samples).diff(dim=0).square().mean((0, 1)).sqrt()
        slowest = float(moves[moves > 0].min()) if moves.any() else 1.0
        sampler, tuning = self.given["sampler"], pilot.summary["tuning"]
        # MALA diffuses across a spread, where the others fly.
        steps = slowest ** (-2 if sampler == "mala" else -1)
        self.lag = lag or max(SHORTEST_LAG, round(SPREADS_PER_LAG * steps))
        self.unguided = {"masses": pilot.masses, "step_size": tuning["step_size"], "warmup": 0}
        if sampler == "rmghmc":
            self.unguided["friction"] = min(MOST_DAMPING, 1 / (LAGS_PER_RENEWAL * self.lag)) / tuning["step_size"]
        elif sampler == "rmhmc":
            self.unguided["leaps"] = round(tuning["leaps"])

    def learn_hot(self, cvs: list[Any]) -> NeuralCV:
        """The slowest mode that is left when the barriers along the `cvs` are flattened."""
        options = {"bias": 1, "explore_depth": Settings().explore_depth / self.heat} if cvs else self.unguided
        options = options | {"beta": self.beta / self.heat, "cross_check": False}
        samples = self._round("hot", cvs or Coordinate(0), options).samples
        assert samples
        samples = Samples(*(field[UNSETTLED:] for field in samples))
        kept = typical_replicas(self._features(samples))
        samples = Samples(samples.step, *(field[:, kept] for field in samples[1:]))
        parts = fewest_descriptors(self.candidates, samples.positions)
        inputs = parts[0] if len(parts) == 1 else Concatenate(*parts)
        angle = as_its_own_cv(inputs, samples.positions.shape[2:])
        return self._keep(angle or self._train(samples, inputs), samples)

    def cold(self, cvs: list[Any]) -> Result:
        return self._round("cold", cvs, {"beta": self.beta, "bias": COLD_BIAS})

    def improve(self, cv: NeuralCV, result: Result) -> NeuralCV:
        assert result.samples
        if hasattr(cv, "periodic_range"):
            return self._keep(cv, result.samples)
        better = self._train(result.samples, cv.descriptors)
        values = torch.stack([over_frames(each, result.samples.positions, "CV").flatten() for each in (cv, better)])
        return self._keep(better if values.corrcoef()[0, 1].abs() > SAME_MODE else cv, result.samples)

    @property
    def _folder(self) -> Path | None:
        return None if self.out is None else Path(self.out, f"round-{self.round}")

    def _round(self, kind: str, cv: Any, options: dict[str, Any]) -> Result:
        self.round += 1
        log.info("round %d: sampling, %s", self.round, kind)
        return self._sample(cv, self._folder, options | {"steps": FRAMES * self.lag, "keep_every": self.lag})

    def _sample(self, cv: Any, folder: Path | None, options: dict[str, Any]) -> Result:
        options = self.given | options | PLAIN | {"seed": self.seed + self.round}
        return start(
            self.potential, self.positions, {"cv": cv}, options, {"system": FROM_PYTHON}, folder, False, self.progress
        )

    def _features(self, samples: Samples) -> Tensor:
        return torch.cat([standard_features(part, samples.positions) for part in self.candidates], 2)

    def _train(self, samples: Samples, descriptors: nn.Module) -> NeuralCV:
        log.info("round %d: training", self.round)
        # The weights would hide the barrier again, which is where the CV matters most.
        samples, folder = samples._replace(log_weight=0 * samples.log_weight), self._folder
        return train_cv(
            samples, descriptors=descriptors, seed=self.seed, out=folder and folder / "training", **self.training
        )

    def _keep(self, cv: NeuralCV, samples: Samples) -> NeuralCV:
        shares = [f"{name} ({share:.0%})" for name, share in reliance(cv, samples.positions).items() if share >= 0.01]
        log.info("round %d: the CV rests on %s", self.round, ", ".join(shares[:8]))
        if self._folder:
            save_cv(cv, self._folder / "cv.pt")
        return cv
