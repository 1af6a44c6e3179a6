"""Modules that PyTorch calls between kernels, the cache of plans, and what a program does when it cannot fuse."""

import re

import pytest
import torch
from models import ForcesFromNumPy, assert_same_tree, scattered
from torch import nn

import torchsamp
from torchsamp.batch import iterate
from torchsamp.fusion import plan, replay
from torchsamp.fusion.graph import Unsupported
from torchsamp.fusion.program import Program
from torchsamp.intake import placement
from torchsamp.intake.prepare import prepare
from torchsamp.intake.probes import evaluate

pytestmark = pytest.mark.filterwarnings("error::torchsamp.SamplingWarning")

START = scattered(37, 4)
BATCH = (START, torch.zeros(37, dtype=torch.int32)), START[:, 0].abs() / 4
SHARED = (torch.tensor([0.3, -0.1], dtype=torch.float64),)


def network(seed=0, width=12):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, width), nn.Tanh(), nn.Linear(width, width))
        layers[0].running_mean.normal_()
        return layers.extend([nn.Tanh(), nn.Linear(width, 1)])


def slope(module, q):
    return module.run(lambda points: evaluate(module, points), q)


def stepper(potential, cv, path="fused", staged=()):
    """A step with what a sampler's has: calls side by side, within a solve and unused, and values of every kind."""
    potential, cv = prepare(potential, like=START, role="potential"), prepare(cv, like=START, role="CV")
    for module in (potential, cv):
        if module.role in staged:
            module.stage("a test wants it", by_choice=True)

    def step(batch, shared):
        ((q, count), size), (shift,) = batch, shared
        rising, kick = q[:, 1] > 0, (q + shift[0]).sin()
        (energy, force), (value, normal) = slope(potential, q + kick), slope(cv, q + kick)
        slope(potential, q * 2)

        def sweep(guess):
            better = size[:, None] * (slope(cv, q + guess)[1] - force * kick.cos())
            return better, (better - guess).square().sum(1) < 1e-12

        move, done = iterate(sweep, 0.1 * normal, 6)
        q = 0.5 * q + move.tanh() + shift[1] * (energy + value).cos()[:, None] * kick
        return q, count + (done & rising).to(torch.int32)

    return Program(step, path, looped=True)


def well(q):
    return (q.square() - 1).square().sum(1) / 8


@pytest.mark.parametrize("staged", [(), ("potential",), ("CV",), ("potential", "CV")])
def test_a_step_is_the_same_whichever_modules_are_staged_and_however_it_is_cut(staged):
    program = stepper(well, network(), staged=staged)
    found, truth = program(BATCH, SHARED, 5), stepper(well, network(), "eager")(BATCH, SHARED, 5)
    assert_same_tree(found, truth, 1e-10)
    assert 0 < truth[1].sum() < 5 * 37
    assert program.path == ("staged" if staged else "fused")
    assert program.ran == {role: "staged" if role in staged else "fused" for role in ("potential", "CV")}
    again = stepper(well, network(), staged=staged)  # as a resumed run has
    assert_same_tree(again((program(BATCH, SHARED, 2), BATCH[1]), SHARED, 3), found, 0)


def test_a_staged_potential_is_called_once_a_step_on_the_whole_batch_or_its_tiles():
    sizes = []
    potential = prepare(lambda q: sizes.append(len(q)) or well(q), like=START, role="potential")
    program = stepper(potential, network(), staged=("potential",))
    whole = program(BATCH, SHARED)
    sizes.clear()
    program(BATCH, SHARED, 3)
    potential.tile = 16
    assert_same_tree(program(BATCH, SHARED), whole, 1e-12)
    assert sizes == [37, 37, 37, 16, 16, 5]


def in_a_closure(layers):
    layers = layers[1:].double()
    return lambda q: layers(q)


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
@pytest.mark.parametrize(
    ("form", "staged"),
    [(nn.Sequential, ()), (nn.Sequential, ("CV",)), (torch.jit.script, ()), (in_a_closure, ())],
)
def test_other_weights_need_no_trace_and_give_their_own_result(form, staged, monkeypatch):
    stepper(well, form(network()), staged=staged)(BATCH, SHARED)
    monkeypatch.setattr(plan, "lower", None)
    program, eager = (stepper(well, form(network(seed=1)), path, staged) for path in ("fused", "eager"))
    assert_same_tree(program(BATCH, SHARED, 2), eager(BATCH, SHARED, 2), 1e-10)
    assert program.ran["CV"] == ("staged" if staged else "fused")


def test_the_cache_tells_constants_apart_and_survives_damage(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSAMP_CACHE", str(tmp_path))
    sites, order = scattered(4), torch.tensor([0, 1, 2, 3])

    def check(power):
        def function(q, _):
            return (q[:, order] - sites).pow(power).sum(1)

        program = Program(function, "fused")
        torch.testing.assert_close(program(START), function(START, ()))
        assert program.path == "fused"

    check(2)
    check(3)
    sites[2] += 1e-4
    check(3)
    order[0] = 1
    check(3)
    for path in tmp_path.glob("*.plan"):
        path.write_bytes(path.read_bytes()[:60])
    check(3)


@pytest.mark.filterwarnings("ignore::torchsamp.SamplingWarning")
@pytest.mark.parametrize(
    ("potential", "reason"),
    [
        (lambda q: well(q) if q.abs().max() < 1e6 else q[:, 0], "branch"),
        (lambda q: ForcesFromNumPy.apply(q).sum(1) / 9, "(?i)numpy"),
        (lambda q: torch.linalg.svdvals(q.view(-1, 2, 2))[:, 0], "svd"),
    ],
)
def test_what_cannot_be_traced_is_staged_with_the_reason(potential, reason):
    program = stepper(potential, network())
    assert_same_tree(program(BATCH, SHARED, 2), stepper(potential, network(), "eager")(BATCH, SHARED, 2), 1e-10)
    assert program.ran == {"potential": "staged", "CV": "fused"}
    assert re.search(reason, program.notes[0])


def test_a_wide_network_is_staged_with_no_warning_and_a_great_loss_is_warned_of_once():
    wide = stepper(well, network(width=300))
    wide(BATCH, SHARED)
    assert wide.ran["CV"] == "staged" and "matrix products" in wide.notes[0] and not wide.warnings

    def branching(q):
        return well(q.repeat(1, 400)) / 400 if q.max() < 1e6 else q[:, 0]

    potential = prepare(branching, like=START, role="potential")
    with pytest.warns(torchsamp.SamplingWarning, match="potential.*many times slower.*branch") as heard:
        for _ in range(2):
            stepper(potential, network())(BATCH, SHARED)
    assert len(heard) == 1


def test_a_cv_that_is_slow_to_compile_is_fused_in_the_step_alone_and_a_slower_one_nowhere(monkeypatch):
    def waves(count):
        scales = torch.linspace(1, 2, count, dtype=torch.float64)
        return prepare(lambda q: (q[:, [0, 2], None] * scales).sin().sum((1, 2)), like=START, role="CV")

    small, bulky, looped = map(waves, (10, 1000, 5000))
    assert not looped.bulky and not looped.staged
    monkeypatch.setattr(placement, "MAX_CV_OPERATIONS", 2000)
    large = waves(1000)
    assert [(cv.bulky, cv.staged) for cv in (small, bulky, large)] == [(False, False), (True, False), (True, True)]
    assert small.reads == looped.reads == bulky.reads == large.reads == [0, 2]
    seldom = Program(lambda q, _: slope(bulky, q), "fused")
    assert_same_tree(seldom(START), slope(bulky, START), 1e-10)
    assert seldom.path == "staged" and not seldom.notes and not bulky.staged


def test_a_step_that_fails_to_compile_stages_its_costliest_module_for_that_program_alone(monkeypatch, tmp_path):
    def lower(recording, written_out, real=plan.lower):
        monkeypatch.setattr(plan, "lower", real)
        raise Unsupported("it is too long")

    monkeypatch.setenv("TORCHSAMP_CACHE", str(tmp_path))
    monkeypatch.setattr(plan, "lower", lower)
    cv = prepare(network(), like=START, role="CV")
    program = stepper(well, cv)
    assert_same_tree(program(BATCH, SHARED), stepper(well, cv, "eager")(BATCH, SHARED), 1e-10)
    assert program.ran == {"potential": "fused", "CV": "staged"} and "too long" in program.notes[0] and not cv.staged


def test_a_device_with_no_kernels_runs_eagerly_and_says_so():
    program = Program(lambda q, _: q.sum(1), "fused")
    with pytest.warns(torchsamp.SamplingWarning, match="eagerly.*meta"):
        assert program(START.to("meta")).shape == (37,)
    assert program.path == "eager"


def test_a_replayed_step_reads_new_inputs_and_tables_and_keeps_earlier_outputs(monkeypatch):
    def capture(advance, device):
        advance()  # a real capture spoils the buffers too
        captures.append(device)
        return advance

    captures, plain = [], stepper(well, network(), staged=("CV",))
    other = (SHARED[0] * 2,)
    first = plain(BATCH, SHARED, 3)
    second = plain((first, 2 * BATCH[1]), other, 2)
    monkeypatch.setattr(replay, "has_graphs", lambda device: True)
    monkeypatch.setattr(replay, "capture", capture)
    program = stepper(well, network(), staged=("CV",))
    found = program(BATCH, SHARED, 3)
    assert_same_tree((program((found, 2 * BATCH[1]), other, 2), found), (second, first), 0)
    assert len(captures) == 1


def test_a_failed_capture_is_named_and_the_step_stays_staged(monkeypatch):
    def capture(advance, device):
        advance()
        raise RuntimeError("called a synchronizing CUDA operation")

    truth = stepper(well, network(), staged=("CV",))(BATCH, SHARED, 3)
    monkeypatch.setattr(replay, "has_graphs", lambda device: True)
    monkeypatch.setattr(replay, "capture", capture)
    program = stepper(well, network(), staged=("CV",))
    with pytest.warns(torchsamp.SamplingWarning, match="CUDA graph.*synchronizing"):
        assert_same_tree(program(BATCH, SHARED, 3), truth, 0)
    assert_same_tree(program(BATCH, SHARED, 3), truth, 0)
    assert program.path == "staged"
