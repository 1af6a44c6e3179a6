"""The explicit integrator, for a constant diffusion, with several time steps where the potential has a stiff part."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchsamp.method.target import Point
from torchsamp.samplers.base import standing
from torchsamp.samplers.hamiltonian import Hamiltonian

#: The shares of a step that its kicks have, for one stage and for two. The second are those of least error (Omelyan,
#: Mryglod and Folk, 2002), which the Metropolis test of many coordinates repays: they allow over twice the step.
KICKS = {1: (0.5, 0.5), 2: (0.1932, 0.6136, 0.1932)}


@dataclass(frozen=True)
class Leapfrog:
    """One step of Störmer–Verlet, or with `substeps` one of r-RESPA (Tuckerman, Berne and Martyna, 1992).

    The stiff part then takes so many short steps between the two half kicks of all the rest. Either map is reversible
    and keeps volume, whatever the stiff part is, so a wrong one costs acceptance and never exactness.
    """

    substeps: int = 1
    stages: int = 1  #: the evaluations of the whole force in a step

    plain: ClassVar[bool] = True

    def step(self, system: Hamiltonian, point: Point, momentum: Tensor) -> tuple[Point, Tensor, Tensor]:
        target, time, beta = system.target, system.tuning.step_size, system.landscape.beta
        count, (first, *others) = self.substeps, KICKS[self.stages]
        kick, drift = time * beta.sqrt(), time * beta.rsqrt() / (count * self.stages)
        diffusion, substep = system.diffusion(point), 1 / (count * self.stages)

        def outer_kick(point: Point, share: float, substeps: float) -> Tensor:
            """So much of a step of the rest, and so many substeps of the stiff part."""
            gradient = system.site(point).gradient
            if count > 1:
                gradient = gradient - (1 - substeps * substep / share) * point.stiff_gradient  # type: ignore[attr-defined]
            return diffusion.apply(gradient, 0.5, share * kick)

        momentum = momentum - outer_kick(point, first, 0.5)
        for stage, share in enumerate(others, 1):
            position = target.moved(point.position, diffusion.apply(momentum, 0.5, drift))
            for _ in range(count - 1):
                momentum = momentum - diffusion.apply(target.stiff_gradient(position), 0.5, substep * kick)
                position = target.moved(position, diffusion.apply(momentum, 0.5, drift))
            point = target.evaluate(position)
            momentum = momentum - outer_kick(point, share, 0.5 if stage == self.stages else 1)
        return point, momentum, standing(time)
