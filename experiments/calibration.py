"""Does the verdict hold? Samples random targets whose truth is known by quadrature, half of them with poor settings.

It exits with 1 unless no trusted mean is more than 5 errors off, the trusted 95 % intervals cover the truth as often as
they claim, and 95 % of the runs with default settings and a sound CV are trusted.
"""

import argparse
import json
import math
import sys
import time
import warnings

import numpy as np
from random_targets import FAMILIES
from scipy import stats

import torchsamp

POOR_SETTINGS = ("short warm-up", "no bias", "wrong table", "few replicas")
MAX_Z_SCORE, CONFIDENCE, MAX_BINOMIAL_ERRORS, MIN_TRUSTED = 5.0, 0.95, 3.0, 0.95


def settings_of(kind, target, random):
    """The replicas and the options."""
    steps = {"steps": int(random.choice([2000, 4000, 8000]))}
    if kind == "short warm-up":
        return 256, steps | {"warmup": 100 * round(math.exp(random.uniform(math.log(3), math.log(120))))}
    if kind == "no bias":
        return 256, steps | {"bias": 0}
    if kind == "wrong table":  # in kcal/mol for kJ/mol, the other way round, or of the mirrored CV
        z, free_energy = target.table()
        wrong = (free_energy / 4.184, free_energy * 4.184, free_energy[::-1])[random.integers(3)]
        return 256, steps | {"diffusion": torchsamp.Profile(z, wrong), "bias": 1}
    if kind == "few replicas":
        return int(random.choice([4, 8, 16])), steps
    return 256, {}


def trial(number, seed=0):
    """One run, with each mean's distance from the truth in standard errors."""
    random = np.random.default_rng([seed, number])
    family = FAMILIES[number % len(FAMILIES)]
    rounds = number // len(FAMILIES)
    kind = POOR_SETTINGS[rounds // 2 % len(POOR_SETTINGS)] if rounds % 2 else "default"
    target, started = family(random), time.process_time()
    replicas, options = settings_of(kind, target, random)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchsamp.SamplingWarning)
        modules = {"cv": target.cv, "observables": {"own": target.observable}}
        summary = torchsamp.sample(target, target.start.repeat(replicas, 1), **modules, seed=number, **options).summary
    truths = target.means() | {"upper_state": target.probability(np.mean(summary["transition_sets"]), None)}
    found = {name: (summary["observables"][name]["mean"], summary["observables"][name]["stderr"]) for name in truths}
    for index, well in enumerate(summary["wells"] if len(summary["wells"]) > 1 else (), 1):
        truths[f"well {index}"] = target.probability(*well["basin"])
        found[f"well {index}"] = well["probability"], well["stderr"]
    return {
        "number": number,
        "family": family.__name__,
        "settings": kind,
        "sound": target.sound,
        "replicas": replicas,
        "trusted": summary["trusted"],
        "codes": [each["code"] for each in summary["diagnostics"] if each["severity"] == "error"],
        "z_scores": {
            name: (mean - truths[name]) / error if error else math.inf
            for name, (mean, error) in found.items()
            if error is not None
        },
        "seconds": round(time.process_time() - started, 1),
    }


def criteria(trials):
    """Each one's figure, and whether it is met. The means of one run are correlated, so each name counts alone."""
    trusted = [each for each in trials if each["trusted"]]
    worst = max((abs(z) for each in trusted for z in each["z_scores"].values()), default=0)
    yield f"the worst mean of {len(trusted)} trusted runs is {worst:.1f} errors off", worst <= MAX_Z_SCORE
    for name in ("cv", "potential", "upper_state", "own", "well 1"):
        covered = [
            abs(each["z_scores"][name]) < stats.t.ppf((1 + CONFIDENCE) / 2, each["replicas"] - 1)
            for each in trusted
            if name in each["z_scores"]
        ]
        slack = MAX_BINOMIAL_ERRORS * math.sqrt(CONFIDENCE * (1 - CONFIDENCE) * len(covered))
        met = abs(sum(covered) - CONFIDENCE * len(covered)) <= slack
        yield f"{sum(covered)} of {len(covered)} intervals of {name} cover the truth", met
    sound = [each["trusted"] for each in trials if each["settings"] == "default" and each["sound"]]
    yield f"{sum(sound)} of {len(sound)} sound runs are trusted", sum(sound) >= MIN_TRUSTED * len(sound)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="the targets to run [default: 0 to 199]")
    parser.add_argument("--seed", type=int, default=0, help="draws other targets")
    options, trials = parser.parse_args(), []
    for number in options.numbers or range(200):
        trials.append(trial(number, options.seed))
        print(json.dumps(trials[-1]), flush=True)
    outcomes = list(criteria(trials))
    for figure, met in outcomes:
        print(f"{'met' if met else 'MISSED'}: {figure}")
    sys.exit(not all(met for _, met in outcomes))


if __name__ == "__main__":
    main()
