"""Families of random targets at β = 1, each with its truth by quadrature along the first coordinate x.

The random numbers are a module's parameters, which a kernel reads as data, so that a family shares its kernels.
"""

import numpy as np
import torch
from torch import nn


def parameter(values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float32), requires_grad=False)


class Target(nn.Module):
    """V = along(x) + 2(y − tanh x)², unless a family has another form."""

    sound = True  #: whether the CV sees every slow motion
    has_variance = True  #: whether the CV has one, without which its mean has no standard error
    x = torch.linspace(-12, 12, 240_001, dtype=torch.float64)

    def forward(self, q):
        return self.along(q[:, 0]) + 2 * (q[:, 1] - q[:, 0].tanh()) ** 2

    @staticmethod
    def cv(q):
        return q[:, 0]

    @staticmethod
    def observable(q):
        return q[:, 1]

    def marginal(self):
        """At each x: its free energy, and the means of V and of the observable."""
        along = self.along(self.x)
        return along, along + 0.5, self.x.tanh()

    def means(self):
        free_energy, potential, own = self.marginal()
        values = {"potential": potential, "own": own} | ({"cv": self._z()} if self.has_variance else {})
        return {name: float(self._weights(free_energy) @ value) for name, value in values.items()}

    def probability(self, low, high):
        """That of the CV between two values, of which None is no bound."""
        weights = self._weights(self.marginal()[0])
        below, above = np.interp(
            [-np.inf if low is None else low, np.inf if high is None else high],
            self._z(),
            weights.cumsum(0) - weights / 2,
        )
        return float(above - below)

    def table(self):
        """F along the CV, up to 12 kT."""
        z = self._z().numpy()
        free_energy = self.marginal()[0].numpy() + np.log(np.gradient(z, self.x).clip(1e-300))
        free_energy -= free_energy[abs(self.x) < 3].min()
        points = np.linspace(*z[(free_energy < 12) & (abs(self.x.numpy()) < 12)][[0, -1]], 200)
        return points, np.interp(points, z, free_energy)

    def _z(self):
        return self.cv(self.x[:, None])

    def _weights(self, free_energy):
        return (torch.gradient(self.x)[0].log() - free_energy).softmax(0)


class Wells(Target):
    """A mixture of two to four Gaussians, with barriers of about 1 to 15 kT between neighbours."""

    def __init__(self, random):
        super().__init__()
        count, widths = random.integers(2, 5), random.uniform(0.15, 0.4, 4)
        gaps = (widths[1:] + widths[:-1]) * np.sqrt(2 * random.uniform(2, 15, 3))
        centres = np.r_[0, gaps.cumsum()][:count]
        chosen = np.arange(4) % count  # the same size for any count
        self.centres, self.widths = parameter((centres - centres.mean())[chosen]), parameter(widths[chosen])
        self.log_heights = parameter(random.uniform(-3, 0, 4))
        self.start = torch.tensor([float(self.centres[random.integers(count)]), 0.0])

    def along(self, x):
        return -(self.log_heights - 0.5 * ((x[:, None] - self.centres) / self.widths) ** 2).logsumexp(1)


class HiddenBarrier(Target):
    """A double well in x, coupled to one in y that the CV does not see, of 1 to 15 kT."""

    x = torch.linspace(-3, 3, 6001, dtype=torch.float64)

    def __init__(self, random):
        super().__init__()
        hidden = random.uniform(1, 15)
        self.barriers, self.tilts = parameter([random.uniform(2, 8), hidden]), parameter(random.uniform(-0.8, 0.8, 3))
        self.start, self.sound = torch.tensor(random.choice([-1.0, 1.0], 2)).float(), hidden < 4

    def forward(self, q):
        x, y = q.unbind(1)
        return (self.barriers * (q**2 - 1) ** 2 + self.tilts[:2] * q).sum(1) + self.tilts[2] * x * y

    def marginal(self):
        y = self.x[::20]
        energy = self(torch.cartesian_prod(self.x, y)).view(len(self.x), -1)
        conditional = (-energy).softmax(1)
        return -(-energy).logsumexp(1), (conditional * energy).sum(1), conditional @ y


class Funnel(Target):
    """Neal's funnel: x is normal with an sd of 0.5 to 2, and is the log-variance of four other coordinates."""

    def __init__(self, random):
        super().__init__()
        self.sd, self.start = parameter([random.uniform(0.5, 2)]), torch.tensor([0.0, 1, 1, 1, 1])

    def forward(self, q):
        x = q[:, 0]
        return 0.5 * (x / self.sd) ** 2 + 2 * x + 0.5 * q[:, 1:].square().sum(1) * (-x).exp()

    @staticmethod
    def observable(q):
        return q[:, 0] ** 2

    def marginal(self):
        free_energy = 0.5 * (self.x / self.sd) ** 2
        return free_energy, free_energy + 2 * self.x + 2, self.x**2


class HeavyTails(Target):
    """A mixture of two Student distributions, with 1 to 8 degrees of freedom."""

    x = torch.linspace(-25, 25, 500_001, dtype=torch.float64).sinh()

    def __init__(self, random):
        super().__init__()
        degrees, apart = np.exp(random.uniform(0, np.log(8))), random.uniform(0, 6)
        self.degrees, self.centres = parameter([degrees]), parameter([-apart, apart])
        self.log_heights = parameter(random.uniform(-2, 0, 2))
        self.start, self.has_variance = torch.tensor([-apart, 0.0]).float(), degrees > 2

    def along(self, x):
        squares = (x[:, None] - self.centres) ** 2 / self.degrees
        return -(self.log_heights - 0.5 * (self.degrees + 1) * squares.log1p()).logsumexp(1)


class Exponential(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = parameter([rate])

    def forward(self, q):
        return (self.rate * q[:, 0]).exp() / self.rate


class WarpedCV(Target):
    """A tilted double well of 1 to 10 kT, seen through an exponential with a rate of up to ±3."""

    x = torch.linspace(-3, 3, 60_001, dtype=torch.float64)
    cv = None

    def __init__(self, random):
        super().__init__()
        self.shape = parameter([random.uniform(1, 10), random.uniform(-1, 1)])
        vars(self)["cv"] = Exponential(random.uniform(0.3, 3) * random.choice([-1, 1]))  # no part of the potential
        self.start = torch.tensor([float(random.choice([-1, 1])), 0.0])

    def along(self, x):
        return self.shape[0] * (x**2 - 1) ** 2 + self.shape[1] * x


FAMILIES = (Wells, HiddenBarrier, Funnel, HeavyTails, WarpedCV)
