"""The network that torchsamp trains as a CV."""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.errors import InputError


class Head(nn.Module):
    """From descriptor values ``(replicas, features)`` to ``(replicas, outputs)``.

    With x the standardised features, it returns ``layers(x) + skip(x)``. The linear skip path keeps a slope
    in the wells, where the tanh layers level off.

    If it is `periodic`, the features are angles. The skip path then only picks one for each output, and the layers
    add a function of the sines and cosines of all. Each output is thus an angle too, and no circle is folded.
    """

    mean: Tensor
    inverse_scale: Tensor

    def __init__(self, features: int, hidden: Sequence[int], outputs: int = 1, periodic: bool = False) -> None:
        super().__init__()
        self.periodic = periodic
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("inverse_scale", torch.ones(features))
        self.skip = nn.Linear(features, outputs)
        self.layers = nn.Sequential()
        for before, after in itertools.pairwise([features * (1 + periodic), *hidden]):
            self.layers.extend([nn.Linear(before, after), nn.Tanh()])
        self.last = nn.Linear(hidden[-1], outputs, bias=False) if hidden else None

    def forward(self, features: Tensor) -> Tensor:
        standard = (features - self.mean) * self.inverse_scale
        value = self.skip(standard)
        if self.last is None:
            return value
        return value + self.last(
            self.layers(torch.cat([standard.sin(), standard.cos()], -1) if self.periodic else standard)
        )


class NeuralCV(nn.Module):
    """Descriptors followed by a small smooth network, from positions to ``(replicas,)`` or ``(replicas, outputs)``.

    Args:
        descriptors: a module from positions to ``(replicas, features)``.
        shape: the shape of one replica's positions.
        hidden: the widths of the tanh layers. With none, the CV is linear in the descriptors.
        seed: of the initial weights. Torch's global generator is left as it was.
        periodic: whether the descriptors and the outputs are angles: see `Head`.

    Attributes:
        report: what `train_cv` found on the replicas that it held out. A file does not keep it,
        starts: nor these positions all along a protein's CV, which `discover_cv` gives for the replicas to start from.
    """

    report: Any = None
    starts: Tensor | None = None

    def __init__(
        self,
        descriptors: nn.Module,
        *,
        shape: Sequence[int],
        hidden: Sequence[int] = (12, 12),
        seed: int = 0,
        outputs: int = 1,
        periodic: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(hidden, Sequence) or not all(isinstance(n, Integral) and n > 0 for n in hidden):
            raise InputError(f"hidden must list the layers' widths, such as (12, 12), not {hidden!r}.")
        self.shape = tuple(map(int, shape))
        self.hidden = tuple(map(int, hidden))
        self.descriptors, self.outputs = descriptors, outputs
        tensors = itertools.chain(descriptors.parameters(), descriptors.buffers())
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), torch.zeros(()))
        self.features = descriptors(like.new_zeros(2, *self.shape))[0].numel()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.head = Head(self.features, self.hidden, outputs, periodic)
        if periodic:
            self.periodic_range, self.unit = (-math.pi, math.pi), "rad"

    def forward(self, positions: Tensor) -> Tensor:
        if positions.shape[1:] != self.shape:
            raise InputError(
                f"this CV was made for replicas of shape {self.shape}, not {tuple(positions.shape[1:])}. "
                "Train one on this system."
            )
        return self.head(self.descriptors(positions).reshape(-1, self.features)).squeeze(1)
