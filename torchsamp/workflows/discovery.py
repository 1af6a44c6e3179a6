"""From a potential alone to a learned CV: sample, train, sample with it, retrain."""

import logging
import os
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchsamp.cvs.network import NeuralCV
from torchsamp.engine.ranks import Ranks
from torchsamp.errors import InputError
from torchsamp.formats.cv_file import save_cv
from torchsamp.formats.run_folder import RunFolder
from torchsamp.method.target import Function
from torchsamp.records.settings import Settings
from torchsamp.run.problem import beta_of
from torchsamp.systems.planar import Coordinate
from torchsamp.training.fitting import train_cv
from torchsamp.workflows.sampling import FROM_PYTHON, start

log = logging.getLogger("torchsamp")
#: Each round's sampling, which keeps this many frames of at most this many replicas.
WARMUP, FRAMES, REPLICAS = 6000, 200, 1024


def discover_cv(
    potential: Function,
    positions: Tensor,
    *,
    descriptors: nn.Module | None = None,
    rounds: int = 2,
    lag: int = 40,
    heat: float = 2.0,
    beta: float | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **training: Any,
) -> NeuralCV:
    """Learn the slowest mode of the `descriptors`, with no labels. Pass the result to `sample` as its `cv`.

    Args:
        descriptors: the network's inputs. By default, the coordinates.
        rounds: of sampling and training. The first has no CV to help it. Each later one lowers the barriers
            along the last CV.
        lag: the time lag, in steps.
        heat: the first round samples at this many times the temperature, so that it finds the states.
        out: a folder for each round's run, its losses and its CV.
        **training: for `train_cv`.
    """
    beta = beta_of(potential, Settings(beta=beta, seed=seed))
    if not (rounds >= 1 and lag >= 1 and heat >= 1):
        raise InputError("rounds, lag and heat must each be at least 1.")
    if Ranks(len(positions), positions.device).size > 1:
        raise InputError("a CV is discovered in one process. Do that without torchrun, then sample with the CV.")
    folders = [None if out is None else Path(out, f"round-{number + 1}") for number in range(rounds)]
    for path in filter(None, folders):
        RunFolder(path).refuse_if_used()
    cv: Any = Coordinate(0)
    options: dict[str, Any] = {"beta": beta / heat, "diffusion": "constant", "explore_depth": 0}
    for number, folder in enumerate(folders):
        log.info("round %d of %d: sampling", number + 1, rounds)
        options |= {"warmup": WARMUP, "steps": FRAMES * lag, "keep_every": lag, "seed": seed + number}
        result = start(
            potential,
            positions[:REPLICAS],
            {"cv": cv},
            options,
            {"system": FROM_PYTHON},
            folder,
            False,
            progress,
        )
        assert result.samples
        # The weights would hide the barrier again, which is where the CV matters most.
        samples = result.samples._replace(log_weight=0 * result.samples.log_weight)
        log.info("round %d of %d: training", number + 1, rounds)
        cv = train_cv(samples, descriptors=descriptors, seed=seed, out=folder and folder / "training", **training)
        if folder:
            save_cv(cv, folder / "cv.pt")
        # Overdamped, and with part of each barrier left, so that crossing stays the slowest motion.
        positions, options = result.positions, {"beta": beta, "bias": 0.7, "sampler": "mala", "diffusion": "constant"}
    return cv
