"""Models of the kinds that users bring, with seeded weights. As a script, it times one's start in a new process."""

import itertools
import sys
import time
import warnings

import torch
from torch import nn

import torchsamp
from torchsamp.cvs import Distances
from torchsamp.systems import Dimer


class Tethers(nn.Module):
    """A spring from each particle to its site: nearly free, so that the other module's cost shows."""

    def __init__(self, particles):
        super().__init__()
        self.register_buffer("sites", 1.5 * torch.randn(particles, 3, generator=torch.Generator().manual_seed(0)))

    def forward(self, q):
        return 8 * (q - self.sites).square().sum((1, 2))

    def initial_positions(self, replicas):
        noise = torch.randn(replicas, *self.sites.shape, generator=torch.Generator().manual_seed(1))
        return self.sites + 0.25 * noise


def perceptron(*widths, activation=nn.Tanh):
    layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def on_distances(particles, *hidden, box=None):
    pairs = torch.triu_indices(particles, particles, 1).T.tolist()
    return nn.Sequential(Distances(pairs, box), perceptron(len(pairs), *hidden, 1))


def first_bond(q):
    return (q[:, 1] - q[:, 0]).norm(dim=1)


class Transformer(nn.Module):
    def __init__(self, width=16):
        super().__init__()
        layer = nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, "gelu", batch_first=True)
        self.layers = nn.Sequential(nn.Linear(3, width), layer, nn.Linear(width, 1))

    def forward(self, q):
        return self.layers(q).mean((1, 2))


class Alignment(Tethers):
    """The mean square distance from the sites after the best orthogonal fit, from singular values."""

    def forward(self, q):
        moved, sites = q - q.mean(1, keepdim=True), self.sites - self.sites.mean(0)
        overlap = torch.linalg.svdvals(moved.mT @ sites).sum(1)
        return (moved.square().sum((1, 2)) + sites.square().sum() - 2 * overlap) / len(sites)


class Convolutions(Tethers):
    """A potential of continuous filters on the distances, as in SchNet."""

    def __init__(self, particles, width=32):
        super().__init__(particles)
        self.register_buffer("radii", torch.linspace(0, 6, 20))
        self.register_buffer("diagonal", torch.eye(particles))
        self.species = nn.Parameter(torch.randn(particles, width))
        self.filters = nn.ModuleList(perceptron(20, width, width, activation=nn.SiLU) for _ in range(2))
        self.energy = perceptron(width, width, 1, activation=nn.SiLU)

    def forward(self, q):
        distances = ((q[:, :, None] - q[:, None]).square().sum(3) + self.diagonal).sqrt()
        radial, features = (-5 * (distances[..., None] - self.radii).square()).exp(), self.species
        for network in self.filters:
            features = features + (network(radial) * features.unsqueeze(-3)).mean(2)
        return self.energy(features).sum((1, 2)) + super().forward(q)


#: Each gives a potential and a CV.
MODELS = {
    "a 45-30-30-1 CV": lambda: (Tethers(10), on_distances(10, 30, 30)),
    "a 190-256-256-1 CV": lambda: (Tethers(20), on_distances(20, 256, 256)),
    "a transformer CV": lambda: (Tethers(6), Transformer()),
    "a CV with cdist": lambda: (Tethers(12), lambda q: (-torch.cdist(q[:, :4], q[:, 4:])).exp().sum((1, 2))),
    "a CV with an SVD": lambda: (Tethers(10), Alignment(10)),
    "a graph network potential": lambda: (Convolutions(10), first_bond),
    "256 particles": lambda: (dimer := Dimer(256), dimer.cv),
}
LARGE = "a 190-256-256-1 CV", "a graph network potential"


def build(name, seed=0):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return MODELS[name]()


def fitted_to_the_bond(dimer, positions, epochs):
    """A 120-64-64-1 network on all the dimer's distances, fitted by least squares."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = on_distances(dimer.particles, 64, 64, box=dimer.box)
        distances, layers = network[0](positions), network[1]
        mean, spread, bond = distances.mean(0), distances.std(0), dimer.cv(positions)
        # The decay takes the weight off the solvent's distances, which would only roughen the CV.
        optimiser = torch.optim.AdamW(layers.parameters(), 3e-3, weight_decay=0.1)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
        for _ in range(epochs):
            for rows in torch.randperm(len(positions)).split(256):
                optimiser.zero_grad()
                (layers((distances[rows] - mean) / spread)[:, 0] - bond[rows]).square().mean().backward()
                optimiser.step()
            schedule.step()
    with torch.no_grad():
        layers[0].weight /= spread
        layers[0].bias -= layers[0].weight @ mean
    return network


if __name__ == "__main__":
    name, seed, device = sys.argv[1:]
    potential, cv = build(name, int(seed))
    warnings.simplefilter("ignore", torchsamp.SamplingWarning)
    start, started = potential.initial_positions(64).to(device), time.perf_counter()
    summary = torchsamp.sample(potential, start, cv=cv, warmup=0, steps=1, progress=False).summary
    print(time.perf_counter() - started, summary["path"])
