"""What a CV is trained for. An objective draws batches by weight, so its loss needs no weights."""

import torch
from torch import Tensor, nn

from torchsamp.errors import InputError

RIDGE = 1e-4  # keeps linear fits from leaning on the differences of nearly equal features


class Objective:
    """A loss over the examples of some frames.

    Args:
        features: ``(frames, replicas, features)``, standardised.
        weight: one per example.
    """

    def __init__(self, features: Tensor, weight: Tensor) -> None:
        if not weight.sum() > 0:
            raise InputError("too few samples carry weight to train and validate. Sample for longer.")
        self.features = features.flatten(0, 1)
        self.cumulative = (weight.flatten() / weight.sum()).cumsum(0)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Indices of examples, in proportion to their weights, one from each of ``count`` equal strata."""
        uniform = (torch.arange(count) + torch.rand(count, generator=generator, dtype=torch.float64)) / count
        return torch.searchsorted(self.cumulative, uniform * self.cumulative[-1])

    def loss(self, network: nn.Module, batch: Tensor) -> Tensor:
        raise NotImplementedError

    def linear_solution(self, batch: Tensor) -> Tensor:
        """The slopes of the best linear functions of the features, (outputs, features)."""
        raise NotImplementedError


class SlowMode(Objective):
    """Deep-TICA: the mean over the modes of 1 − autocorrelation = ⟨(ξ(t + lag) − ξ(t))²⟩ / (2 Var ξ).

    A pair of frames has the geometric mean of their weights. That keeps the estimate reversible, and undoes
    a bias to first order in the lag. Where `labels` say which configuration each frame shows, only pairs of one
    configuration count.
    """

    def __init__(
        self, features: Tensor, weight: Tensor, lag: int, labels: Tensor | None = None, outputs: int = 1
    ) -> None:
        followed = 1 if labels is None else labels[:-lag] == labels[lag:]
        super().__init__(features, (weight[:-lag] * weight[lag:]).sqrt() * followed)
        self.offset, self.outputs = lag * features.shape[1], outputs

    def loss(self, network: nn.Module, batch: Tensor) -> Tensor:
        return _decay_matrix(network(self._pairs(batch))).diagonal().mean()

    def decays(self, network: nn.Module, batch: Tensor) -> Tensor:
        """1 − autocorrelation of each mode that the outputs span, the slowest first."""
        return torch.linalg.eigvals(_decay_matrix(network(self._pairs(batch))).double()).real.sort().values

    def linear_solution(self, batch: Tensor) -> Tensor:
        pairs = self._pairs(batch).double()
        pairs = pairs - pairs.mean((0, 1))
        variances, axes = torch.linalg.eigh(_second_moment(pairs.flatten(0, 1)))
        whiten = axes * (variances + RIDGE).rsqrt()
        lagged = (pairs[0] @ whiten).T @ (pairs[1] @ whiten)
        return (whiten @ torch.linalg.eigh(lagged + lagged.T)[1].flip(1)[:, : self.outputs]).T

    def _pairs(self, batch: Tensor) -> Tensor:
        return self.features[torch.stack([batch, batch + self.offset])]


class SlowAngles(SlowMode):
    """The same for outputs that are angles: each is a point on the unit circle, and is made as slow as it can be."""

    def loss(self, network: nn.Module, batch: Tensor) -> Tensor:
        return self.decays(network, batch).mean()

    def decays(self, network: nn.Module, batch: Tensor) -> Tensor:
        """In the order of the outputs."""
        angles = network(self._pairs(batch))
        variance = 1 - angles.cos().mean((0, 1)).square() - angles.sin().mean((0, 1)).square()
        return (1 - (angles[1] - angles[0]).cos()).mean(0) / (variance + 1e-12)


class LeastSquares(Objective):
    """The mean squared distance to ``target``. For two labels, this is Fisher's discriminant."""

    def __init__(self, features: Tensor, weight: Tensor, target: Tensor) -> None:
        super().__init__(features, weight)
        self.target = target.flatten(0, 1).squeeze(-1).to(features.dtype)

    def loss(self, network: nn.Module, batch: Tensor) -> Tensor:
        return (network(self.features[batch]).squeeze(-1) - self.target[batch]).square().mean()

    def linear_solution(self, batch: Tensor) -> Tensor:
        return linear_fit(self.features[batch], self.target[batch])[None]


def linear_fit(features: Tensor, values: Tensor) -> Tensor:
    """The slopes of the least-squares plane through ``values``."""
    centred = (features - features.mean(0)).double()
    covariance = _second_moment(centred) + RIDGE * torch.eye(centred.shape[1])
    return torch.linalg.solve(covariance, centred.T @ values.double() / len(values))


def two_states(values: Tensor, weight: Tensor, threshold: float | None) -> tuple[Tensor, Tensor]:
    """Labels ±1, and weights under which both states count the same.

    The default threshold leaves the least variance within the states.
    """
    if threshold is None:
        ordered, order = values.flatten().sort()
        share = weight.flatten()[order] / weight.sum()
        below = share.cumsum(0)
        moment = (share * (ordered - share @ ordered)).cumsum(0)
        threshold = float(ordered[(moment.square() / (below * (1 - below)).clamp_min(1e-9)).argmax()])
    upper = values > threshold
    totals = weight[upper].sum(), weight[~upper].sum()
    if not all(totals):
        raise InputError(
            f"all samples lie on one side of the threshold {threshold:.4g}, so there is one state. "
            "Choose another threshold, or sample until both states are visited."
        )
    return torch.where(upper, 1.0, -1.0), weight / torch.where(upper, *totals)


def _decay_matrix(values: Tensor) -> Tensor:
    """From the outputs at both ends of some pairs, (2, pairs, outputs)."""
    covariance = _second_moment((values - values.mean((0, 1))).flatten(0, 1))
    return torch.linalg.solve(
        2 * covariance + 1e-12 * torch.eye(len(covariance)), _second_moment(values[1] - values[0])
    )


def _second_moment(rows: Tensor) -> Tensor:
    return rows.T @ rows / len(rows)
