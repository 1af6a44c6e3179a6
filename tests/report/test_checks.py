"""Each check on made-up statistics: silent for a sound run, and with its own code and a fitting cure for its fault."""

import dataclasses
import math
import re

import numpy as np
import pytest
from models import ROOT

from torchsamp import Profile, Settings
from torchsamp.learning.waits import Stalls
from torchsamp.report.checks import CHECKS, diagnose
from torchsamp.report.checks.precision import planned_steps
from torchsamp.report.diagnostics import Diagnostic, Severity, least_errors, profile_errors, verdict, widened
from torchsamp.report.evidence import Evidence, HiddenMotion, Rounding, State
from torchsamp.report.statistics import Estimate, Halves

REPLICAS = 256
Z = np.linspace(-2, 2, 41)


def made_up(seed, mean=0.0, sd=1.0, **changes):
    influence = np.random.default_rng(seed).normal(size=REPLICAS) * sd / 100 / REPLICAS**0.5
    return dataclasses.replace(Estimate(mean, sd / 100, sd, 1e4, 1.0, 0.03, Halves(0, 0, 0, 0), influence), **changes)


def profile(**changes):
    return Profile(Z, **{"free_energy": (Z**2 - 1) ** 2, "count": 0 * Z + 50, "probability": 0 * Z + 1 / 41} | changes)


def well(number, place, entries=5000, expected=0.5):
    return State(f"well {number}", entries, expected, expected, [place])


ESTIMATES = {"cv": made_up(0), "y": made_up(1)} | dict.fromkeys(
    ["upper_state", "well 1", "well 2"], made_up(2, 0.5, 0.5)
)
SOUND = Evidence(
    ESTIMATES,
    REPLICAS,
    5000,
    bias=1.0,
    upper_state=State("upper_state", 5000, 0, 0),
    wells=[well(1, -1), well(2, 1)],
    profile=profile(),
)


def having(y=None, **changes):
    """The sound run with some changes, where `y` has those of that observable."""
    return dataclasses.replace(SOUND, **{"estimates": ESTIMATES | {"y": made_up(1, **y or {})}} | changes)


def crossing(entries):
    return {"upper_state": State("upper_state", entries, 0, 0), "wells": [well(1, -1, entries), well(2, 1, entries)]}


def third_well(expected):
    estimates = ESTIMATES | {"well 3": made_up(3, 0, 0, ess=math.nan)}
    return having(estimates=estimates, wells=[*SOUND.wells, well(3, 1.9, 0, expected)])


ONE_FAR_OUT = {"between": 0.9, "influence": np.r_[1, np.full(REPLICAS - 1, 1e-3)]}
MOTION = HiddenMotion(12, {"cv": 0.1, "y": 4.0}, "dihedrals:4-6-8-14", "torchsamp discover")
ON_A_WALL = having(stalls=Stalls(0.002, 32, [1.8]), trapped=[3], factor_at_stalls=300)
FAULTS = [
    ("few_replicas", "error", having(replicas=4), "8 replicas"),
    ("few_transitions", "error", having(**crossing(100), bias=0.0), "200 transitions.*--bias 1"),
    ("few_transitions", "error", having(**crossing(0), settings=Settings(diffusion="f.csv")), "no replica.*its unit"),
    ("few_transitions", "error", third_well(0.3), "the well at 1.9 was entered 0 times"),
    ("rare_well", "note", third_well(1e-5), "the well at 1.9"),
    ("memory", "error", having({"rhat": 1.05}), "start in y.*misses a slow motion"),
    ("memory", "error", having({"halves": Halves(0, 0, 0.9, 8)}), "90%"),
    ("memory", "error", having(ONE_FAR_OUT), "start in y"),
    ("heavy_tail", "warning", having(ONE_FAR_OUT, long_tail=True), "mean of y"),
    ("drift", "error", having({"halves": Halves(0.1, 5, 0, 0)}), "mean of y drifts.*Run for longer"),
    ("low_ess", "error", having({"ess": 50}), "samples of y"),
    ("low_ess", "error", having({"ess": math.nan}), "samples of y"),
    ("hidden_motion", "error", having(hidden_motion=MOTION), r"y by \+4, cv.*--cv dihedrals:4-6-8-14"),
    ("unconfined", "error", having(unconfined=True), "add a wall"),
    ("undeclared_period", "error", having(seams={0: (-3.0, 3.0)}), "--cv-range -3 3"),
    ("unvisited_arc", "error", having(profile=profile(period=4.1, count=Z < 1)), "27%.*explore_depth"),
    ("incomplete_search", "error", having(searched=False), "Try a better CV"),
    ("incomplete_search", "error", having(searched=False, settings=Settings(warmup=9)), "Leave warmup unset"),
    ("force_mismatch", "warning", having(force_mismatch=1.5, jumps=True), "because V has a jump"),
    ("force_mismatch", "warning", having(force_mismatch=1.5), "no jump was found"),
    ("force_mismatch", "error", having(force_mismatch=1.5, **crossing(300)), "too short to tell"),
    ("coarse_bins", "warning", having(profile=profile(probability=np.where(Z == 0, 0.6, 0.01))), "holds 60%"),
    ("outside_range", "warning", having(outside_range=0.05), "give a cv_range"),
    ("outside_range", "warning", having(outside_range=0.05, settings=Settings(cv_range=(0, 1))), "Widen"),
    ("stalls", "error", having(stalls=Stalls(0.01, 32, [-4.0]), tuning={"step_size": 0.5}), "about -4:.*below 0.5"),
    ("stalls", "error", having(stalls=Stalls(0.01, 32, [0.0]), settings=Settings(step_size=1)), "leave it unset"),
    ("stalls", "warning", ON_A_WALL, "about 1.8.*diffusion factor, at 300 times.*--cap"),
    ("stalls", "error", dataclasses.replace(ON_A_WALL, stalls=Stalls(0.05, 32, [1.8])), "diffusion factor"),
    ("step_cycle", "note", having(shortest_step=1 / 16), "1/16"),
    ("rounding", "error", having(rounding=Rounding(0.5, 0, True)), "constant out.*float64"),
    ("rounding", "error", having(rounding=Rounding(0, 0.5, False)), r"to the origin\.$"),
    ("low_acceptance", "warning", having(acceptance=0.01, settings=Settings(step_size=1)), "Lower step_size"),
    ("low_acceptance", "warning", having(acceptance=0.3, failed_solves=0.5), "sweeps"),
    ("non_finite_energy", "warning", having(non_finite=0.01), "not finite"),
    ("non_finite_observable", "warning", having({"mean": math.nan}), "observable y"),
    ("precision_missed", "error", having(settings=Settings(precision=1e-3, steps=10)), "should have 0.001.*Resume"),
    ("lost_fold", "error", having(in_first_fold=2), "only 2 replica.*rmsd"),
    (
        "scarce_fold",
        "error",
        having(folds=[(0.3, 40, 90), (0.2, 3, 4), (0.1, 2, 30), (0.01, 1, 30)]),
        "about 10%.* 2 replica.*discover",
    ),
    ("short_warmup", "note", having(cut_short=["refine"]), "at its limit"),
    ("no_cross_check", "note", having(cross_check="off"), "turned off"),
]


def test_a_sound_run_has_no_finding():
    assert diagnose(SOUND) == [] and diagnose(having(smooth_cv=False)) == []


@pytest.mark.parametrize(("code", "severity", "run", "words"), FAULTS, ids=[fault[0] for fault in FAULTS])
def test_each_fault_gives_its_own_finding_and_no_other(code, severity, run, words):
    (found,) = diagnose(run)
    assert (found.code, found.severity.value) == (code, severity) and re.search(words, found.text)
    assert severity != "error" or (found.cure and found.quantities)
    assert severity == "error" or "not converged" not in found.text


def test_every_check_is_tested_and_the_manual_explains_every_code():
    codes = {check.__name__ for check in CHECKS}
    assert codes == {fault[0] for fault in FAULTS} | {"guessed_profile", "side_averages"}
    relayed = re.findall(r'\("(\w+)", Severity', (ROOT / "torchsamp/run/summary.py").read_text("utf-8"))
    page = (ROOT / "docs/reference/diagnostics.md").read_text("utf-8")
    assert set(re.findall(r"^\| `(\w+)` \| (?:error|warning|note)", page, re.M)) == codes | set(relayed)


def test_a_solvation_waits_for_its_own_estimate_alone():
    scarce = having({"ess": 20})
    (name,) = (name for name, estimate in scarce.estimates.items() if estimate.ess == 20)
    (note,) = diagnose(dataclasses.replace(scarce, solvation="potential"))
    assert note.code == "side_averages" and note.min_stderr == {name: math.inf}
    assert [found.code for found in diagnose(dataclasses.replace(scarce, solvation=name))] == ["low_ess"]


def test_f_across_unvisited_bins_has_an_error_only_if_the_histogram_can_vouch_for_it():
    gap = profile(free_energy=np.where(abs(Z) < 0.3, np.nan, 0), free_energy_stderr=0 * Z)
    found = diagnose(having(profile=gap, **crossing(100)))
    assert "unvisited bins" in found[-1].text and np.isnan(profile_errors(found, gap, 1.0)).all()
    assert diagnose(having(profile=gap)) == []


def test_production_is_lengthened_only_for_what_a_longer_one_may_cure():
    coarse = dataclasses.replace(SOUND, settings=Settings(precision=5e-3))
    assert planned_steps(coarse, diagnose(coarse), 1000) == pytest.approx(1.3 * 4 * 5000)
    unconfined = dataclasses.replace(coarse, unconfined=True)
    assert planned_steps(unconfined, diagnose(unconfined), 1000) == 5000
    stuck = dataclasses.replace(coarse, **crossing(0))
    assert [planned_steps(stuck, diagnose(stuck), first) for first in (1000, 50)] == [40_000, 5000]


def test_no_check_switches_off_another():
    run = having({"rhat": 3, "ess": 50, "halves": Halves(1, 9, 0, 0)}, **crossing(0), smooth_cv=False)
    found = {each.code: each for each in diagnose(run)}
    assert list(found) == ["few_transitions", "memory", "drift", "low_ess", "guessed_profile"]
    assert found["memory"].quantities == ["y"] and "own states mix" not in found["memory"].text


@pytest.mark.parametrize("long_tail", [False, True])
def test_a_histogram_that_contradicts_a_long_tail_withholds_the_errors_of_what_grows_there(long_tail):
    estimates = ESTIMATES | {"potential": made_up(4)}
    errors = least_errors(diagnose(having(estimates=estimates, force_mismatch=1.5, long_tail=long_tail)), estimates)
    assert [name for name, error in errors.items() if error == math.inf] == ["cv", "potential"] * long_tail


def test_a_trap_on_a_wall_widens_each_error_by_what_it_moves_that_mean_and_spoils_only_the_top_of_f():
    influence = np.where(np.arange(REPLICAS) == 3, 0.02, -0.02 / (REPLICAS - 1))
    run = dataclasses.replace(ON_A_WALL, estimates=ESTIMATES | {"y": made_up(1, influence=influence)})
    errors = least_errors(found := diagnose(run), run.estimates)
    assert errors["y"] == pytest.approx(0.02, rel=0.01) and errors["cv"] < ESTIMATES["cv"].stderr
    kept = np.isfinite(profile_errors(found, profile(free_energy_stderr=0 * Z), 1.0))
    assert kept[abs(Z) < 1.6].all() and not kept[abs(Z) > 1.75].any()
    wells = ESTIMATES | {"well 2": made_up(2, 0.5, 0.5, influence=influence)}
    (finer,) = diagnose(dataclasses.replace(run, estimates=wells, settings=Settings(precision=0.02, steps=10)))
    assert finer.severity is Severity.ERROR


def test_drift_needs_more_errors_among_few_replicas():
    halves = {"halves": Halves(0.1, 5, 0, 0)}
    assert diagnose(having(halves)) and not diagnose(having(halves, replicas=8))


def test_the_verdict_and_its_words_follow_from_the_list():
    note, warning = Diagnostic("a", Severity.NOTE, "A."), Diagnostic("b", Severity.WARNING, "B.", "Do b.")
    error = Diagnostic("c", Severity.ERROR, "C.", quantities=["cos(cv)", "sin(cv)", "y"])
    assert verdict([note, warning], {})["trusted"]
    found = verdict([note, warning, error], {"cos(cv)": "cv", "sin(cv)": "cv"})
    assert (found["trusted"], found["warnings"], found["notes"]) == (False, ["C.", "B. Do b."], ["A."])
    assert [each["code"] for each in found["diagnostics"]] == ["c", "b", "a"]
    assert found["diagnostics"][0]["quantities"] == ["cv", "y"]


def test_one_quantity_under_two_names_gets_one_error_and_keeps_its_own():
    doubt = Diagnostic("c", Severity.ERROR, "C.", min_stderr={"upper_state": 0.25, "y": math.nan})
    assert least_errors([doubt], ESTIMATES) == {"cv": 0, "y": 0, "upper_state": 0.25, "well 1": 0.25, "well 2": 0.25}
    entry = widened({"stderr": 0.005, "sd": 0.5, "ess": 1e4}, 0.25)
    assert entry == {"stderr": 0.25, "unwidened_stderr": 0.005, "sd": 0.5, "ess": 4}
