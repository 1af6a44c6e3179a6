"""A protein's melting curve: how probable its folded state is at each temperature that the frames cover."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsamp.errors import InputError
from torchsamp.learning.well_map import WellMap
from torchsamp.records.profile import Array
from torchsamp.report.charts import Chart, Curve
from torchsamp.report.questions import Questions
from torchsamp.report.reweighting import MAX_REWEIGHTING, Average, Ensemble
from torchsamp.report.text import Table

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
        return [["T (K)", "folded", "folding free energy" + f" ({unit})" * bool(unit)], *rows]

    def chart(self) -> Chart:
        share, error = np.array(self.probabilities).T
        curve = Curve(self.temperatures, share, band=np.where(error < math.inf, 2 * error, np.nan))
        return Chart([curve], "temperature (K)", "probability of the folded state", ylim=(0, 1))


def melting(run: Questions, folded: Any) -> Melting:
    """With no `folded` region, it is that state of the run whose energy is lowest, and which heat therefore empties."""
    if folded is None:
        name, inside = _lowest_state(run)
    else:
        name, inside = folded if isinstance(folded, str) else "the given region", run.indicator(folded, "folded state")
    beta, rungs = run.summary["beta"], (run.summary.get("tempering") or {}).get("temperatures")
    heats = np.linspace(1, rungs[-1] if rungs else 1 + MAX_REWEIGHTING, POINTS)
    ensembles = [Ensemble(run.frames, run.summary, beta / heat) for heat in heats]
    return Melting(
        name,
        (heats / (beta * run.about["boltzmann_constant"])).tolist(),
        [each.probability(inside) for each in ensembles],
        [each.delta_f(inside, ~inside) for each in ensembles],
    )


def _lowest_state(run: Questions) -> tuple[str, Any]:
    rows, frames = run.summary.get("conformers") or (), run.frames
    if len(rows) < 2 or frames.cv.ndim > 2 or not run.about.get("wells"):
        raise InputError(
            "this run has no states along one CV. Say what is folded, as in --melting 'rmsd:name CA@folded.pdb < 0.2'."
        )
    wells = WellMap.from_state_dict(run.about["wells"])
    labels: Array = wells.labels(frames.cv.double().view(-1, 1).numpy()).reshape(frames.cv.shape)
    states, own = [labels == labels[tuple(row["frame"])] for row in rows], Ensemble(frames, run.summary)
    energies = [np.average(frames.potential.numpy(), weights=own.weight * inside) for inside in states]
    return f"state {(lowest := int(np.argmin(energies))) + 1}, whose energy is the lowest", states[lowest]
