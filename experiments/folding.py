"""Compares finished runs of one protein: the round trips between folded and unfolded, and the folding free energy.

A round trip leads from a Cα RMSD below 0.12 nm to one above 0.45 nm and back. Folded means below 0.2 nm.
"""

import argparse
import warnings

import numpy as np
from whole_runs import show

import torchsamp
from torchsamp.report.reweighting import Ensemble, free_energy_difference

NATIVE, FOLDED, UNFOLDED = 0.12, 0.2, 0.45  # nm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folded", help="a PDB file")
parser.add_argument("runs", nargs="+", help="their folders")
options = parser.parse_args()
warnings.simplefilter("ignore", torchsamp.SamplingWarning)
results, rmsd = {folder: torchsamp.load(folder) for folder in options.runs}, f"rmsd:name CA@{options.folded}"
spacing = max(result.frames.spacing for result in results.values())  # closer frames would show more round trips
print(f"The frames are about {spacing:,.0f} steps apart.\n")
titles = "Run|Steps|Round trips|In a million steps|Steps a second|ΔF, kJ/mol|Trusted".split("|")
show(*titles), show(*["---"] * len(titles))
for folder, result in results.items():
    native, folded, within = (result._questions.indicator(f"{rmsd} < {x}", "state") for x in (NATIVE, FOLDED, UNFOLDED))
    stride = round(spacing / result.frames.spacing)
    pairs = zip(native[::stride].T, within[::stride].T, strict=True)
    trips = sum(np.abs(np.diff(1 * inside[inside | ~near])).sum() for inside, near in pairs) / 2
    summary, ensemble = result.summary, Ensemble(result.frames, result.summary)
    steps, parts = summary["replicas"] * summary["steps"], [ensemble.estimate(1.0 * x) for x in (folded, ~folded)]
    mean, error = free_energy_difference(*parts, summary["beta"]) if folded.any() else (np.inf, np.nan)
    rates = f"{1e6 * trips / steps:.1f}", f"{summary['replica_steps_per_second']:,.0f}"
    show(folder, f"{steps:,}", f"{trips:g}", *rates, f"{mean:.2f} ± {error:.2f}", summary["trusted"])
