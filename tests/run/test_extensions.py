"""A new move and a new bias, each added as docs/reference/architecture.md says: one class and one line."""

import torch
from models import BETA, Tilted, assert_means, assert_same, averages, quietly, sample_tilted

import torchsamp
from torchsamp.batch import select
from torchsamp.engine.moves.base import Count
from torchsamp.run import biases, choices
from torchsamp.run.biases.separate import SeparateBias


class Reflection:
    """q → −q, which is its own inverse and keeps volume."""

    name = "reflection"

    def __call__(self, batch, stream, context):
        here = batch.state.point
        there = context.sampler.target.evaluate(-here.position)
        log_ratio = context.log_ratio(batch, there)
        proposed = context.sampler.at_rest(batch.state)
        accepted = proposed & (stream.draw(here.energy)[0].uniform.log() < log_ratio)
        state = batch.state._replace(point=select(accepted, there, here))
        return batch._replace(state=state), Count(proposed, accepted)


def test_a_new_move_is_fused_counted_and_saved_and_crosses_a_barrier_that_no_step_does(tmp_path, monkeypatch):
    monkeypatch.setattr(choices, "MOVES", [*choices.MOVES, lambda problem: Reflection()])
    system = Tilted(barrier=20)  # 50 kT
    start, options = (
        system.initial_positions(256),
        {"beta": BETA, "step_size": 0.05, "warmup": 0, "transition_sets": (-0.5, 0.5)},
    )
    whole = quietly(torchsamp.sample, system, start, steps=20_000, **options)
    truth = averages(system, system.cv, BETA, points=1600)["upper_state"]
    assert_means(whole.summary, {"upper_state": truth}, largest_error=0.002)
    moves = whole.summary["moves"]
    assert (
        whole.summary["path"] == "fused"
        and moves["dynamics"]["proposed"] == moves["reflection"]["proposed"] == 256 * 20_000
    )
    assert abs(moves["reflection"]["acceptance"] - 2 * min(truth, 1 - truth)) < 0.005

    quietly(torchsamp.sample, system, start, steps=700, out=tmp_path, **options)
    assert_same(quietly(torchsamp.resume, tmp_path, system, steps=20_000, device="cpu"), whole)


class HalfBias(SeparateBias):
    """For a CV that asks for it, takes only half of each barrier away."""

    @staticmethod
    def suits(cv):
        return getattr(cv and cv.source, "wants_half", False)

    def flatten(self, window, draws):
        super().flatten(window, draws)
        self.remove(self.removed / 2)


class First(torch.nn.Module):
    wants_half = True

    def forward(self, q):
        return q[:, 0]


def test_a_new_bias_is_explored_refined_and_undone_by_the_same_stages(monkeypatch):
    monkeypatch.setattr(biases, "KINDS", [HalfBias, *biases.KINDS])
    result = sample_tilted(256, cv=First(), warmup=None)
    middle = sum(result.summary["transition_sets"]) / 2
    assert_means(result.summary, averages(Tilted(), First(), BETA, middle, points=1600), largest_error=0.01)
    assert result.summary["trusted"] and len(result.summary["wells"]) == 2
    assert 0.7 < float(result.frames.log_weight.max() - result.frames.log_weight.min()) < 1.6  # of a barrier of 3.6 kT
