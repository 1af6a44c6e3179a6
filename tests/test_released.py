"""Nothing that a release offered may go. The fixture lists it; a star marks an argument that is given by name."""

import inspect
import json
import operator

import pytest
import torch
from models import ROOT, Curved, Tilted, sample_tilted, scattered, wavy_landscape

import torchsamp
from torchsamp.cli import commands
from torchsamp.kernels import MALA, Stream, Target, Tuning

RELEASED = json.loads((ROOT / "tests/fixtures/released.json").read_text())


def test_every_released_name_takes_its_arguments_in_their_order():
    for path, arguments in RELEASED["names"].items():
        found = operator.attrgetter(path.removeprefix("torchsamp."))(torchsamp)
        parent, _, name = path.rpartition(".")
        owner = (
            torchsamp if parent == "torchsamp" else operator.attrgetter(parent.removeprefix("torchsamp."))(torchsamp)
        )
        assert not inspect.ismodule(owner) or name in owner.__all__, path
        if arguments is not None:
            now = {key: value for key, value in inspect.signature(found).parameters.items() if key != "self"}
            then = [word.lstrip("*") for word in arguments.split()]
            by_position = [word for word in arguments.split() if word[0] != "*"]
            assert list(now)[: len(by_position)] == by_position and set(then) <= now.keys(), path
            added = [now[key] for key in now.keys() - set(then)]
            assert all(p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in added), path


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_every_released_flag_is_there(name):
    flags = {flag for option in commands.commands[name].params for flag in (*option.opts, *option.secondary_opts)}
    assert set(RELEASED["commands"][name].split()) <= flags


def test_every_released_key_of_the_summary_is_there_and_the_tuning_can_be_given_back():
    summary = sample_tilted(64, sampler="rmhmc", warmup=100, steps=20).summary
    for path in RELEASED["summary"]:
        entry = summary
        for key in path.split("."):
            entry = entry[key]
    for sampler in ("mala", "rmghmc"):
        tuning = sample_tilted(8, sampler=sampler, warmup=0, steps=1, compile=False).summary["tuning"]
        assert tuning.keys() - set(torchsamp.Settings.names()) == {"kappa"}


def test_the_pieces_of_a_loop_unpack_as_they_did():
    position = scattered(5, 2)
    target = Target(Tilted(), Curved(), position)
    point, noise = target.evaluate(position), Stream.from_seed(0, 5).draw(position)[0]
    tuning = Tuning(*Tuning.of(position, step_size=0.01)[:8])
    _, (outcome, non_finite) = MALA(target).step(
        MALA(target).start(point, noise), noise, tuning, wavy_landscape(position)
    )
    assert outcome.shape == non_finite.shape == point.cv.shape == (5,)
    turn, along, across = target.curvature(point)
    hessian = torch.autograd.functional.hessian(lambda q: Curved()(q[None])[0], position[0])
    torch.testing.assert_close(turn[0], hessian @ point.cv_gradient[0] / point.cv_gradient[0].norm())
    torch.testing.assert_close((along + across)[0], hessian.trace())
