"""Samples in the form that ArviZ analyses."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsamp.errors import InputError, warn
from torchsamp.records.profile import Array
from torchsamp.records.samples import Samples, observables_of

MIN_WEIGHT_ESS = 20


def to_arviz(samples: Samples, *, seed: int = 0) -> Any:
    """``positions``, ``cv``, ``potential`` and the observables as a posterior whose chains are the replicas.

    ArviZ knows no weights, so the frames of a biased run are resampled by weight, within each replica and
    in the order of time. The chains then stay independent, and repeated frames count as autocorrelation.
    ``sample_stats`` holds the ``step`` that each draw came from. It holds no weights, as the draws have
    none left, and the posterior's attribute ``resampled`` is 1.

    Args:
        seed: of the resampling.

    Returns:
        An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` from 1.0 on.
    """
    try:
        import arviz
    except ImportError as error:
        raise InputError(
            "to_arviz needs ArviZ. Install the extra torchsamp[arviz], or run: pip install arviz"
        ) from error
    log_weight = samples.log_weight.double().numpy(force=True).T
    if log_weight.size == 0:
        raise InputError("the run kept no samples. Run it for more steps, or keep frames more often.")
    if not np.isfinite(log_weight.max(axis=1)).all():
        raise InputError("some replica has a weight that is NaN or infinite, or only zeros. Leave it out.")
    replicas, frames = log_weight.shape
    weighted = bool((log_weight != log_weight[0, 0]).any())
    frame = _resample(log_weight, seed) if weighted else np.tile(np.arange(frames), (replicas, 1))
    replica = np.arange(replicas)[:, None]
    variables = {name: getattr(samples, name) for name in ("positions", "cv", "potential")}
    for name, values in observables_of(samples).items():
        name = name.replace("/", "_")  # which a DataTree takes for a path
        while name in (*variables, "chain", "draw"):
            name += "_observable"
        variables[name] = values
    groups = {
        "posterior": {name: values.numpy(force=True)[frame, replica] for name, values in variables.items()},
        "sample_stats": {"step": samples.step.numpy(force=True)[frame]},
    }
    from_dict: Any = arviz.from_dict
    with warnings.catch_warnings():
        # More replicas than frames is usual here, and not the swap of axes that ArviZ suspects.
        warnings.filterwarnings("ignore", message=".*(More chains|chain dimension).*")
        data = from_dict(**groups) if arviz.__version__.startswith("0.") else from_dict(groups)
    data["posterior"].attrs.update(inference_library="torchsamp", resampled=int(weighted))
    return data


def _resample(log_weight: Array, seed: int) -> NDArray[np.int64]:
    """Ascending frame indices ``(replicas, frames)``, by systematic resampling of each replica."""
    replicas, frames = log_weight.shape
    weights = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    # Normalising each replica by itself has a bias of order 1/ESS, which more replicas do not reduce.
    ess = np.median(1 / (weights**2).sum(axis=1))
    if ess < MIN_WEIGHT_ESS:
        warn(
            f"the weights leave a typical replica {ess:.1f} effective frames, so the resampled draws are "
            "biased. Keep more frames, or average over all samples with their weights."
        )
    offsets = np.random.default_rng(seed).random((replicas, 1))
    targets = (offsets + np.arange(frames)) / frames
    chosen = [
        np.searchsorted(total, target * total[-1], side="right")
        for total, target in zip(weights.cumsum(axis=1), targets, strict=True)
    ]
    return np.minimum(chosen, frames - 1)
