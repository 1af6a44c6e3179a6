"""Moves that go far at once, each with one Metropolis test on the whole density: walls, bias and rung.

A sampler's momentum is whitened, and so independent of the position. It stays as it is, as does the persistent uniform.
"""

import torch
from torch import Tensor

from torchsamp.batch import select
from torchsamp.engine.moves.base import Batch, Context, Count
from torchsamp.intake.prepared import Prepared
from torchsamp.method.noise import Stream
from torchsamp.method.turns import UNIFORMS, Turns


class Jump:
    """One of a molecule's own. `Batch.scores` counts each kind's proposals, and those accepted that left a well."""

    name = "jump"

    def __init__(self, turns: Turns) -> None:
        self.turns, self.kinds = turns, turns.kinds

    def __call__(self, batch: Batch, stream: Stream, context: Context) -> tuple[Batch, Count]:
        target, position = context.sampler.target, batch.state.point.position
        uniform = stream.uniforms(position, UNIFORMS + 1)
        proposal, log_ratio, chosen, far = self.turns.propose(target.unflatten(position), uniform, context.shared.jumps)
        batch, count = _tested(batch, context, target.flatten(proposal), log_ratio, uniform[:, -1])
        own = torch.arange(self.kinds, dtype=torch.int32, device=chosen.device) == chosen[:, None]
        events = zip(batch.scores, (count.proposed, count.accepted & far), strict=True)
        return batch._replace(scores=Count(*(old + (own & new[:, None]).int() for old, new in events))), count


class GivenMove:
    """The user's own, as `intake/moves.py` prepares it."""

    def __init__(self, name: str, module: Prepared) -> None:
        self.name, self.module = name, module

    def __call__(self, batch: Batch, stream: Stream, context: Context) -> tuple[Batch, Count]:
        target, position = context.sampler.target, batch.state.point.position
        noise = stream.draw(position)[0]

        def propose(position: Tensor, normal: Tensor) -> Tensor:
            with torch.no_grad():
                return self.module(torch.stack([target.unflatten(position), target.unflatten(normal)], 1))

        found = self.module.run(propose, position, noise.normal)
        return _tested(batch, context, target.flatten(found[:, :-1]), found[:, -1], noise.uniform)


def _tested(
    batch: Batch, context: Context, position: Tensor, log_ratio: Tensor, uniform: Tensor
) -> tuple[Batch, Count]:
    sampler, state = context.sampler, batch.state
    point, proposed = sampler.target.evaluate(position), sampler.at_rest(state)
    log_ratio = log_ratio + context.log_ratio(batch, point)
    accepted = proposed & (uniform.log() < log_ratio) & log_ratio.isfinite()
    return batch._replace(state=select(accepted, sampler.moved_to(state, point), state)), Count(proposed, accepted)
