"""Results to draw, which cost no sampling."""

import numpy as np
import torch

from torchsamp import Profile, Result
from torchsamp.records.samples import Traces


def made_up(count, height=5.0, **summary):
    """A run over this many angles, whose first is unvisited near its barrier."""
    axes = [np.linspace(-np.pi, np.pi, 2 * size + 1)[1::2] for size in (24, 18, 6)[:count]]
    shape = sum((1 - np.cos(z - 1)) / (1 + i) for i, z in enumerate(np.meshgrid(*axes, indexing="ij")))
    shape[3] = np.nan
    profile = Profile(
        axes, height * shape, count=np.nan_to_num(1e4 / (1 + shape)), period=2 * np.pi, unit="kJ/mol", z_unit="rad"
    )
    wells = [{"place": [z] * count, "probability": p, "stderr": 0.002} for z, p in ((1.0, 0.97), (-2.0, 0.03))]
    usual = {"finished": False, "steps": 100, "trusted": True, "warnings": [], "wells": wells, "outside_range": 0}
    usual |= {"observables": {"cv": {"mean": 1, "stderr": 0.1, "rhat": 1}}, "steps_per_effective_sample": 50}
    usual |= {"transition_time": {"mean": 100}}
    cv = height * torch.arange(40.0 * count).sin().reshape(10, 4, count).squeeze(-1)
    traces = Traces(torch.arange(10), cv, torch.zeros(10, 4))
    return Result(torch.zeros(4, 2), profile, np.exp(profile.free_energy / 5), usual | summary, None, traces)
