"""From a potential alone to learned CVs: sample with many CVs or a ladder, train, and check that nothing is missed."""

import logging
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.cvs import Coordinates
from torchsamp.cvs.network import NeuralCV
from torchsamp.engine.ranks import launched
from torchsamp.errors import InputError, warn
from torchsamp.formats.runs.folder import RUN_FILES, RunFolder
from torchsamp.intake.modes import plain_torch
from torchsamp.intake.prepare import prepare
from torchsamp.records.profile import MAX_GRID_CVS
from torchsamp.records.settings import Settings
from torchsamp.report.result import Result
from torchsamp.run.given import NO_CV, checked_positions
from torchsamp.run.presets import PLAIN
from torchsamp.training.selection import as_its_own_cv
from torchsamp.workflows.folding import Plan, learn_folding
from torchsamp.workflows.rounds import CV_FILES, Rounds
from torchsamp.workflows.slow_modes import TrainingPlan, training_plan

log = logging.getLogger("torchsamp")

#: A round has this many replicas: long trajectories teach more than many, and a fifth of them is held out.
REPLICAS = 64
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
    heat: float | None = None,
    beta: float | None = None,
    temperature: float | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    sampler: str = "rmghmc",
    masses: Any = None,
    compile: bool = True,
    network: bool = False,
    run: Result | None = None,
    round_steps: int | None = None,
    resume: bool = False,
    **training: Any,
) -> Any:
    """Learn the slowest modes of the `descriptors`, with no labels. Pass the result to `sample` as its `cv`.

    The first round samples with a molecule's torsions as CVs, or else on a ladder of temperatures, and trains on its
    frames. Each further round samples with what was learned, and if that misses a slow motion, learns this too.
    A protein gets one network of its contacts and its backbone, which each round learns again from all so far.

    Args:
        cv: one CV or a list, which is kept. Only what it misses is learned.
        descriptors: the network's inputs. By default, the fewest of `potential.descriptors()` that will do, which for a
            molecule are its torsions, or else the coordinates.
        rounds: of sampling and training, at most. By default, until nothing is missed, or four for a protein.
        lag: the time lag, in steps. By default, it follows from how fast the slowest mode decays.
        heat: the top rung of the ladder, as a multiple of the temperature. By default, the run chooses.
        out: a folder for each round's run, its losses and its CV.
        sampler, masses, compile: as for `sample`, in every round.
        network: whether to end in one network of up to three outputs. Otherwise each mode is a CV of its own, and a
            slow torsion stays as it is.
        run: a finished run of this potential, whose frames take the place of the first round's.
        round_steps: of each round's production, for a protein. By default, 500 for each atom.
        resume: whether to go on from the rounds that `out` holds. Give the other arguments as they were.
        **training: for `train_cv`.

    Returns:
        The learned CV, or if there are several with those given, a list of all.
    """
    settings = Settings(sampler=sampler, beta=beta, temperature=temperature, seed=seed, masses=masses, compile=compile)
    if not all(value is None or value >= 1 for value in (rounds, lag, heat, round_steps)):
        raise InputError("rounds, lag, heat and round_steps must each be at least 1.")
    positions = checked_positions(positions)
    refuse_ranks()
    if run and run.positions.shape[1:] != positions.shape[1:]:
        raise InputError("the run to learn from is of another system. Give a run of this potential.")
    for path in Path(out).glob("round-*") if out is not None and not resume else ():
        RunFolder(path).refuse_if_used(names=(*RUN_FILES, *CV_FILES))
    options = {name: getattr(settings, name) for name in (*ROUND_SETTINGS, "beta", "temperature")}
    runs = Rounds(potential, options, training, seed, out, progress)
    if cv is None and getattr(potential, "is_protein", False) and not potential.is_dense:
        return learn_folding(runs, positions, descriptors, run, Plan(rounds, round_steps, lag, heat))
    if round_steps:
        raise InputError("round_steps (--round-steps) is for a protein with no given CV. Leave it out.")
    given = [] if cv is None else list(cv) if isinstance(cv, list | tuple) else [cv]
    room = MAX_GRID_CVS - sum(prepare(each, like=positions, role="CV").outputs for each in given)
    search = _Search(runs, positions, descriptors, heat, lag)
    learned: list[NeuralCV] = []
    while (outputs := sum(each.outputs for each in learned)) < room and runs.number < (rounds or MAX_GRID_CVS + 1):
        result = search.sample([*given, *learned], run)
        if result is None:
            log.info(
                f"heated replicas agree with the others, so the {'learned' if learned else 'given'} CV misses nothing"
            )
            break
        plan, run = search.plan(result, room - outputs), None
        learned = [search.retrained(plan)] if network else [*learned, *search.one_by_one(plan)]
    else:
        if room <= 0:
            warn(f"a grid takes {MAX_GRID_CVS} CVs, so none is learned beside those given. Sample with tempering.")
    cvs = [*given, *learned]
    return cvs[0] if len(cvs) == 1 else cvs


def refuse_ranks() -> None:
    if launched()[1] > 1:
        raise InputError("a CV is discovered in one process. Do that without torchrun, then sample with the CV.")


class _Search:
    def __init__(
        self, runs: Rounds, positions: Tensor, descriptors: nn.Module | None, heat: float | None, lag: int | None
    ) -> None:
        self.runs, self.potential, self.heat, self.lag = runs, (potential := runs.potential), heat, lag
        self.positions = positions[torch.arange(REPLICAS) % len(positions)]
        offered = potential.descriptors() if descriptors is None and hasattr(potential, "descriptors") else None
        self.candidates = offered or [Coordinates() if descriptors is None else descriptors]
        self.first: TrainingPlan | None = None  # of the round in which all slow motions were free

    def sample(self, cvs: list[Any], saved: Result | None) -> Result | None:
        """A run whose frames show what the `cvs` miss, or None if they miss nothing."""
        self.runs.number += 1
        if saved:
            return saved
        ladder = {"tempering": self.heat or "auto"}
        if not cvs:
            log.info("round %d: sampling with no given CV", self.runs.number)
            own = self.potential.default_cvs() if hasattr(self.potential, "default_cvs") else None
            return self._run(own or NO_CV, ladder)
        log.info("round %d: sampling, to see what is missed", self.runs.number)
        if self.heat and self._run(cvs, {"tempering": "off", "steps": 1000}, False).summary["cross_check"] == "agreed":
            return None
        result = self._run(cvs, ladder)
        return None if result.summary["cross_check"] == "agreed" and not self.heat else result

    def plan(self, result: Result, room: int) -> TrainingPlan:
        frames = result.frames or result.samples
        lag = max(round(self.lag / frames.spacing), 1) if self.lag and frames else None
        return training_plan(result, self.candidates, room, self.runs.torsions, lag)

    def one_by_one(self, plan: TrainingPlan) -> list[NeuralCV]:
        angles = [as_its_own_cv(part, self.positions.shape[1:]) for part in plan.descriptors]
        if len(angles) == plan.outputs and all(angles):
            return [
                self.runs.keep(angle, plan.samples.positions, number)
                for number, angle in enumerate(filter(None, angles))
            ]
        return [self._train(plan._replace(outputs=1))]

    def retrained(self, plan: TrainingPlan) -> NeuralCV:
        """One network for the modes of all rounds so far. A later round only names further inputs and outputs."""
        if first := self.first:
            inputs = {repr(getattr(x, "arguments", None)): x for x in (*first.descriptors, *plan.descriptors)}
            plan = first._replace(descriptors=list(inputs.values()), outputs=first.outputs + plan.outputs)
        self.first = plan
        return self._train(plan)

    def _run(self, cv: Any, options: dict[str, Any], kept: bool = True) -> Result:
        plain = PLAIN | {"jumps": False}  # they would hide what is slow
        return self.runs.run(self.positions, cv, plain | options, kept)

    def _train(self, plan: TrainingPlan) -> NeuralCV:
        return self.runs.keep(self.runs.trained(plan.train), plan.samples.positions)
