"""What each neural CV of a run rests on, at the replicas' present positions."""

import torch

from torchsamp.cvs.network import NeuralCV
from torchsamp.engine.chain import Chain
from torchsamp.intake.mapped import unmapped
from torchsamp.learning.masses import are_particles
from torchsamp.run.problem import Problem
from torchsamp.run.window import PROBED_REPLICAS
from torchsamp.training.selection import reliance


def reliance_of_cvs(problem: Problem, chain: Chain) -> dict[str, dict[str, float]]:
    """By the CV's name: the share of each descriptor, or for another program's network of each particle."""
    target, found = problem.target, dict[str, dict[str, float]]()
    several = getattr(target.cv.module, "parts", None) if isinstance(target.cv.source, list | tuple) else None
    position, first = chain.point.position[: target.cv.affordable(2, PROBED_REPLICAS)], 0
    for part in several or filter(None, [problem.modules.get("CV")]):
        axes, first = range(first, first + part.outputs), first + part.outputs
        if isinstance(source := unmapped(part.source), NeuralCV):
            shares = reliance(source, target.shown(position).cpu()[None], problem.about["torsions"])
        elif any(True for _ in part.parameters()):
            shares = [_by_position(chain, position, axis) for axis in axes]
        else:
            continue
        found |= {problem.axes.names[axis]: each for axis, each in zip(axes, shares, strict=True)}
    return found


def _by_position(chain: Chain, position: torch.Tensor, axis: int) -> dict[str, float]:
    target = chain.target.with_lengths(torch.ones_like(chain.lengths))
    squares = torch.zeros_like(position[:1])
    squares[0, : target.cv_dimension] = target.one_cv(position[:, : target.cv_dimension], axis)[1].square().nanmean(0)
    squares, particles = target.unflatten(squares)[0].cpu(), are_particles(target.shape)
    squares = (squares.sum(1) if particles else squares.flatten()) / (squares.sum() or 1)
    order = squares.argsort(descending=True, stable=True).tolist()
    return {f"{'particle' if particles else 'coordinate'} {index}": float(squares[index]) for index in order}
