"""Each stage of warm-up alone. No replica moves: the windows and the bins' samples are made up."""

import math

import numpy as np
import pytest
import torch
from models import scattered

from torchsamp import InputError, Settings
from torchsamp.engine.frames import Frames
from torchsamp.engine.ranks import Ranks
from torchsamp.engine.tally import COLUMNS, FIRST, OUTCOMES, TRANSITIONS, WEIGHT
from torchsamp.learning.observation import observe
from torchsamp.learning.step_size import StepSize
from torchsamp.method.noise import Stream
from torchsamp.run.adapted import Adapted
from torchsamp.run.budget import Budget
from torchsamp.run.given import Given
from torchsamp.run.pace import Pace
from torchsamp.run.problem import Problem
from torchsamp.run.warmup.cross_check import CrossCheck
from torchsamp.run.warmup.diffusion import TuneDiffusion
from torchsamp.run.warmup.explore import Explore
from torchsamp.run.warmup.learn import Learn
from torchsamp.run.warmup.refine import Refine, Temper
from torchsamp.run.warmup.rest import Rest
from torchsamp.run.warmup.settle import Settle
from torchsamp.run.warmup.stage import noting
from torchsamp.run.warmup.tune import Tune
from torchsamp.run.window import Draws, Window

REPLICAS = 256


def potential(q):
    return 5 * (q[:, 0] ** 2 - 1) ** 2 + 0.5 * q[:, 1] ** 2


class Bench:
    """Holds a stage, and plays the replicas: at each step they are drawn anew under the tables that it asked for."""

    def __init__(self, kind, replicas=REPLICAS, **options):
        start = scattered(replicas, 2) / 4 + torch.tensor([1.0, 0.0])
        self.problem = Problem(Given(potential, start, Settings(**options), lambda q: q[:, 0]))
        self.ranks, self.random = Ranks(replicas, start.device), np.random.default_rng(0)
        self.bias, self.positions, self.tuning = self.problem.bias(self.ranks), start, {"bias": 0}
        pace = Pace(type(self.problem.sampler(True)), 1.0, replicas, step=StepSize(0.1, 10), transition=100)
        self.now, self.stage = Adapted.first(self.problem, pace), kind(self.problem, self.bias)
        self.bias.place(self.window(), 0.1)

    def window(self, acceptance=None, transitions=0.0, upper=0.5, draws=None, limit=1.0, **fields):
        """Rehearsals accept all steps up to the `limit`, and none beyond."""
        target, count = self.problem.target, len(self.positions)
        sums = torch.zeros(count, COLUMNS, dtype=torch.float64)
        accepted = 200 * torch.as_tensor(self.now.pace.sampler.acceptance if acceptance is None else acceptance)
        sums[:, WEIGHT], sums[:, OUTCOMES.start], sums[:, OUTCOMES.stop - 1] = 200, accepted, 200 - accepted
        sums[:, TRANSITIONS], sums[:, FIRST.stop - 1] = transitions, 200 * torch.as_tensor(upper)
        nothing = Draws(*np.zeros((3, 0)), *np.zeros((2, count, 0, 0)))
        ranks, point = self.ranks.of(count), target.evaluate(self.positions)
        probes = lambda: draws or nothing, lambda tuning, _: float(tuning["step_size"] <= limit), None
        return Window(
            ranks, target, point, sums, torch.zeros(count), *probes, np.zeros((0, 2)), torch.ones(1), **fields
        )

    def take(self, update):
        self.now, self.tuning = update.get("now", self.now), update.get("tuning", self.tuning)
        self.bias.share = self.tuning["bias"]
        return update

    def begin(self, **window):
        return self.take(self.stage.begin(self.now, self.window(**window)))

    def update(self, **window):
        self.stage.step += self.stage.update_every(self.now.pace)
        return self.take(self.stage.update(self.now, self.window(**window)))

    def end(self, done=True, **window):
        return self.take(self.stage.end(self.now, self.window(**window), done))

    def sample(self, frames=40, lowest=-2.5, wait=0.0):
        z = torch.linspace(lowest, 2.5, 4001, dtype=torch.float64)
        weight = (-potential(torch.stack([z, 0 * z], 1)) - self.bias.log_weight_at(z)).softmax(0).numpy()
        count = frames * len(self.positions)
        positions = torch.tensor(
            np.column_stack([self.random.choice(z, count, p=weight), self.random.normal(size=count)])
        )
        self.show(positions, frames, wait)
        self.positions = positions[: len(self.positions)]

    def show(self, positions, frames=1, wait=0.0):
        target, zero = self.problem.target, torch.zeros(len(positions), dtype=torch.float64)
        point, log_bias = target.evaluate(positions), self.bias.log_weight_at(positions[:, 0])
        tuning = type("Tuning", (), {"step_size": zero})
        seen = Frames(list(range(frames)), point, None, tuning, log_bias, log_bias, zero, zero + wait, zero, point.cv)
        noise = Stream.from_seed(0, len(positions)).draw(positions)[0]
        if self.stage.binned:
            self.bias.observe(seen, lambda _: observe(target, point, 1.0, noise))
        self.stage.observe(self.now, seen, lambda _: observe(target, point, 1.0, noise))

    def run(self, most=200, sample=None, **window):
        """The updates until the stage is done, or None."""
        for count in range(1, most + 1):
            if sample is not None:
                self.sample(**sample)
            if self.update(**window).get("done"):
                return count
        return None

    def knowing_f(self, kind):
        """After a search, with a stage of another kind."""
        self.stage = Explore(self.problem, self.bias)
        self.begin()
        self.run(sample={})
        self.bias.watch_wells()
        self.stage = kind(self.problem, self.bias)
        return self


def test_settle_shortens_the_step_of_a_replica_on_a_wall_alone_and_learns_masses_from_the_forces():
    bench, scale = Bench(Settle), np.array([0.01, 1.0])
    assert 0.05 < bench.begin(limit=0.3)["tuning"]["step_size"] <= 0.3
    first, normal = bench.now.pace.step.value, bench.random.normal(size=(REPLICAS, 50, 2))
    steps = bench.update(acceptance=[0.0] + [0.88] * (REPLICAS - 1))["step_sizes"]
    assert steps[0] < first / 2 and steps[1:].numpy() == pytest.approx(first)
    draws = Draws(*np.zeros((3, 0)), scale * normal, normal / scale)
    found = [update["masses"] for _ in range(9) if "masses" in (update := bench.update(draws=draws))]
    assert len(found) == 1 and found[0].lengths[0] / found[0].lengths[1] == pytest.approx(0.01, rel=0.05)


def test_settle_goes_on_while_the_energy_falls_and_refuses_one_without_a_bottom():
    bench = Bench(Settle, masses="equal")
    bench.begin()
    assert bench.run() == 30  # three windows
    bench = Bench(Settle, masses="equal")
    bench.begin()
    with pytest.raises(InputError, match="no lower bound"):
        for count in range(1, 201):
            bench.stage.step, window = 20 * count, bench.window()
            window = window._replace(point=window.point._replace(energy=window.point.energy - 50 * count))
            assert not bench.stage.update(bench.now, window).get("done")


def test_explore_fills_the_wells_until_f_is_known_up_to_its_depth():
    bench = Bench(Explore, explore_depth=15)
    assert bench.begin()["tuning"]["bias"] == 1
    assert bench.run(sample={}) and bench.end()["now"].findings.explored
    fes = bench.bias.fes
    inside = fes.known & (fes.free_energy < 14)
    assert fes.enclosed(13) and np.ptp((fes.free_energy - 5 * (fes.z**2 - 1) ** 2)[inside]) < 0.1
    assert not bench.end(done=False)["now"].findings.explored


def test_explore_steers_the_step_to_the_samplers_acceptance():
    low, high = Bench(Explore), Bench(Explore)
    for bench, acceptance in ((low, 0.5), (high, 1.0)):
        bench.begin()
        bench.update(acceptance=acceptance)
    assert low.tuning["step_size"] < 0.1 < high.tuning["step_size"]


@pytest.mark.parametrize("transitions", [0.0, 2.0])
def test_refine_doubles_its_windows_and_ends_only_after_round_trips(transitions):
    bench = Bench(Refine, masses="equal").knowing_f(Refine)
    bench.begin()
    first, updates = bench.stage.length, bench.run(30, {}, transitions=transitions)
    assert bool(updates) == bool(transitions) and bench.stage.length >= 2 * first
    update = bench.end(bool(updates))
    assert update["now"].share == 1 and not update["from_unbiased"]
    assert not transitions or update["now"].pace.transition == pytest.approx(100, rel=0.01)


def test_refine_that_is_cut_short_at_once_goes_on_from_the_unbiased_replicas():
    bench = Bench(Refine).knowing_f(Refine)
    bench.begin()
    assert bench.end(done=False)["from_unbiased"]


@pytest.mark.parametrize("strays", [0, 20])
def test_the_cross_check_finds_heated_copies_that_stay_apart_and_hands_them_to_a_ladder(strays):
    bench = Bench(CrossCheck).knowing_f(CrossCheck)
    update, heats = bench.begin(), []
    while not update.get("done"):
        heats += [update["heat"]] if "heat" in update else []
        count = len(update.get("copies", bench.positions))
        bench.positions = torch.zeros(count, 2, dtype=torch.float64)
        for _ in range(4):
            bench.stage.step += 50
            bench.positions = torch.tensor(bench.random.normal([1, 0], [0.1, 0.3], (count, 2)))
            bench.positions[:strays, 1] += 3
            bench.show(bench.positions)
        update = bench.stage.update(bench.now, bench.window())
    update = bench.end()
    found = update["now"].findings
    assert heats[:3] == [1, 2.5, 1] and update["copies"] is None and found.outliers == strays
    if strays:
        assert found.hidden_coordinate == "coordinates:1" and (update["positions"][1::2, 1] > 1.5).all()


def test_the_cross_check_fills_a_cards_batch_and_is_made_outside_a_given_warm_up_only_if_it_is_cheap():
    cpu, card, dear = (Bench(CrossCheck, replicas=3000) for _ in range(3))
    card.problem.chosen.budget, dear.problem.chosen.budget = Budget(speed=1e12, width=3000), Budget(speed=1e6)
    for bench in (cpu, card, dear):
        bench.now = noting(bench.now, explored=True)
    assert [3 * len(bench.begin(left=0)["copies"]) for bench in (cpu, card)] == [384, 3000]
    assert cpu.stage.free and dear.begin(left=0)["done"] and "copies" in dear.begin() and not dear.stage.free


def test_temper_starts_a_ladder_only_for_a_missed_motion_and_leaves_the_finding_if_it_is_cut_short():
    bench = Bench(Temper).knowing_f(Temper)
    assert bench.begin() == {"done": True}
    bench.now = noting(bench.now, hidden_index=1, hidden_coordinate="coordinates:1")
    assert bench.begin()["now"].rungs.hottest == pytest.approx(3)
    assert bench.end(done=False)["now"].findings.hidden_time == math.inf
    assert bench.end()["now"].findings.cross_check == "tempered"


def scores(bench, best):
    """Each replica's share of the time in the upper state, which is nearest a half with the `best` settings."""
    distance = sum(np.log(bench.tuning[name] / value) ** 2 for name, value in best.items())
    return 0.5 + bench.random.choice([-0.5, 0.5], REPLICAS) * np.sqrt(1 - 0.5 * np.exp(-distance))


def test_tune_first_shortens_a_step_that_is_refused_and_then_climbs_to_the_best_one():
    bench = Bench(Tune, sampler="mala").knowing_f(Tune)
    bench.now = bench.now._replace(share=1.0)
    assert 0.02 < bench.begin(limit=0.03)["now"].parameters["step_size"] <= 0.03
    assert any(bench.update(upper=scores(bench, {"step_size": 0.01})).get("done") for _ in range(100))
    assert bench.end()["tuning"]["step_size"] == pytest.approx(0.01, rel=0.2)


def test_tune_keeps_the_measured_pace_where_a_precision_is_asked_for():
    bench = Bench(Tune, precision=0.1).knowing_f(Tune)
    update = bench.begin()
    assert update["done"] and update["tuning"]["step_size"] == bench.now.pace.step.value


@pytest.mark.parametrize("helps", [False, True])
def test_a_diffusion_factor_is_kept_only_if_the_replicas_that_have_it_mix_faster(helps):
    bench = Bench(TuneDiffusion, sampler="mala").knowing_f(TuneDiffusion)
    bench.now = bench.now._replace(share=1.0)
    bench.begin()
    for _ in range(200):
        faster = helps & (np.asarray(bench.tuning["balance"]) != 1)
        upper = 0.5 + np.resize([1, 1, -1, -1], REPLICAS) * np.where(faster, 0.1, 0.4)
        if bench.update(upper=upper, transitions=2.0).get("done"):
            break
    assert len(bench.stage.comparison) == 4 and bench.problem.is_plain(bench.end()["tuning"]) != helps


@pytest.mark.parametrize(("wait", "cycle"), [(0.0, 0), (5000.0, 3)])
def test_rest_adds_shorter_steps_for_as_long_as_replicas_stall(wait, cycle):
    bench = Bench(Rest).knowing_f(Tune)
    bench.sample(wait=wait)
    bench.stage = Rest(bench.problem, bench.bias)
    bench.begin()
    assert bench.run(sample={"frames": 1, "wait": wait}) and bench.now.cycle == cycle


@pytest.mark.parametrize("transitions", [0.0, 1.0])
def test_the_papers_stage_lets_the_diffusion_follow_the_bins_until_replicas_have_crossed(transitions):
    bench = Bench(Learn, preset="paper", sampler="mala", cv_range=(-1.4, 1.4), bins=28, min_count=5)
    assert bench.begin()["tuning"]["bias"] == 0
    assert bool(bench.run(20, {}, transitions=transitions)) == bool(transitions)
    assert float(bench.bias.tables.height[14:16].mean()) == pytest.approx(5, abs=0.2)
