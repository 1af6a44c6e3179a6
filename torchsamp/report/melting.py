"""A protein's melting curve: how probable its folded state is at each temperature that the frames cover."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsamp.errors import InputError
from torchsamp.learning.well_map import WellMap
from torchsamp.report.charts import Chart, Curve
from torchsamp.report.questions import Questions
from torchsamp.report.reweighting import MAX_REWEIGHTING, Average, Ensemble
from torchsamp.report.text import Table, with_unit

POINTS = 12  # from the run's temperature up, at even steps


class Melting(NamedTuple):
    """Row 0 is at the run's own temperature."""

    state: str  #: what counts as folded
    temperatures: list[float]  #: in kelvin
    probabilities: list[Average]
    delta_f: list[Average]  #: of the folded state above all the rest

    @property
    def midpoint(self) -> float | None:
        """The melting temperature, if the curve passes it."""
        energy = np.array([each.mean for each in self.delta_f])
        if energy[0] > 0 or energy.max() < 0:
            return None
        above = slice((first := max(int((energy >= 0).argmax()), 1)) - 1, first + 1)
        return float(np.interp(0, energy[above], self.temperatures[above]))

    def table(self, unit: str | None) -> Table:
        rows = ([f"{kelvin:.0f}", repr(share), repr(energy)] for kelvin, share, energy in zip(*self[1:], strict=True))
        return [["T (K)", "folded", with_unit("folding free energy", unit)], *rows]

    def chart(self) -> Chart:
        share, error = np.array(self.probabilities).T
        curve = Curve(self.temperatures, share, band=np.where(error < math.inf, 2 * error, np.nan))
        return Chart([curve], "temperature (K)", "probability of the folded state", ylim=(0, 1))


def melting(run: Questions, folded: Any) -> Melting:
    """`folded` is a region, or the number of one of the run's states. By default it is the most probable fold."""
    if folded is None or isinstance(folded, int):
        name, inside = _state(run, folded)
    else:
        name, inside = folded if isinstance(folded, str) else "the given region", run.indicator(folded, "folded state")
    beta, heats = run.summary["beta"], np.linspace(1, _hottest(run), POINTS)
    ensembles = [Ensemble(run.frames, run.summary, beta / heat) for heat in heats]
    return Melting(
        name,
        (heats / (beta * run.about["boltzmann_constant"])).tolist(),
        [each.probability(inside) for each in ensembles],
        [each.delta_f(inside, ~inside) for each in ensembles],
    )


def _state(run: Questions, number: int | None) -> tuple[str, Any]:
    """The folds are all states but the one that heat fills."""
    rows, frames = run.summary.get("conformers") or (), run.frames
    if len(rows) < 2 or not run.summary.get("folding"):
        raise InputError(
            "this run has no states of a protein. Say what is folded, as in --melting 'rmsd:name CA@folded.pdb < 0.2'."
        )
    if number is not None and not 1 <= number <= len(rows):
        raise InputError(f"the run has no state {number}. Choose from 1 to {len(rows)}.")
    labels = WellMap.from_state_dict(run.about["wells"]).labels(frames.cv.double().flatten(0, 1).numpy())
    labels = labels.reshape(*frames.potential.shape, -1)
    states = [(labels == labels[tuple(row["frame"])]).all(2) for row in rows]
    hot = Ensemble(frames, run.summary, run.summary["beta"] / _hottest(run)).weight
    number = number or (2 if np.argmax([hot[inside].sum() for inside in states]) == 0 else 1)
    return f"state {number}", states[number - 1]


def _hottest(run: Questions) -> float:
    return float((run.summary.get("tempering") or {}).get("temperatures", [1 + MAX_REWEIGHTING])[-1])
