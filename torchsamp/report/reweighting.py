"""Averages, free-energy differences and profiles from a run's weighted frames, checked as its observables are."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsamp.errors import InputError
from torchsamp.learning.grid import Grid
from torchsamp.learning.waits import Stalls
from torchsamp.records.profile import Array, Profile
from torchsamp.records.samples import Samples, observables_of
from torchsamp.records.units import BAR
from torchsamp.report.checks import mixing
from torchsamp.report.checks.moves import trapped_error
from torchsamp.report.evidence import Evidence
from torchsamp.report.statistics import Estimate, Moments, circular_mean, estimate
from torchsamp.report.text import distrust, with_error

MAX_REWEIGHTING = 0.2  # of the run's temperature; further off, a state that no frame shows may have taken over
MAX_TAIL_INDEX = 0.6  # of the weights at another temperature, as in Pareto smoothing; from ½ on they have no variance
MIN_COUNT = 10  # of frames, for a bin to be known
DEFAULT_BINS = 72, 36  # along one coordinate, and along each of two
SLABS = 8, 4  # likewise, the coarse parts of a profile whose probabilities are checked
OUTLYING = 2e-4  # of the frames at either end, which a profile's range leaves out
#: These findings only say that a run's errors are large, which the errors of an answer show by themselves.
HARMLESS = "precision_missed", "low_ess"

Circle = tuple[float, float] | None


class Average(NamedTuple):
    """A value and its standard error, which is infinite where the frames cannot vouch for the value."""

    mean: float
    stderr: float

    def __repr__(self) -> str:
        mean, stderr = (value if math.isfinite(value) else None for value in self)
        return with_error(mean, stderr)


class Ensemble:
    """A run's frames at one temperature, by default its own. Values and regions are (frames, replicas).

    Attributes:
        doubt: why no answer has an error, or None.
        remarks: what the user is to be told of the answers that were given.
    """

    def __init__(self, frames: Samples, summary: Mapping[str, Any], beta: float | None = None) -> None:
        self.frames, self.summary, self.beta = frames, summary, beta or summary["beta"]
        energy, box = frames.potential.double(), summary.get("box") or {}
        if box.get("pressure"):
            volume = box["volume"] * summary["observables"]["density"]["mean"] / observables_of(frames)["density"]
            energy = energy + BAR * box["pressure"] * volume
        log_weight = (frames.log_weight.double() - (self.beta - summary["beta"]) * energy).numpy()
        self.weight = np.exp(log_weight - log_weight.max())
        self._first_cv = frames.cv.reshape(*self.weight.shape, -1)[0, :, 0].numpy()
        self._findings = {found["code"]: found for found in summary.get("diagnostics", ())}
        stalls = self._findings.get("stalls", {}).get("evidence", {})
        self._stalls, self._trapped = Stalls(stalls.get("share", 0.0)), stalls.get("replicas", [])
        self.doubt = self._distrust() or self._poor_coverage(log_weight)
        self.remarks: list[str] = []

    def average(self, values: Array, circle: Circle = None, name: str = "the quantity") -> Average:
        if not circle and np.isin(values, (0, 1)).all():
            return self.probability(values == 1, name)
        parts = self._components(values, circle)
        if np.ptp(values) == 0:
            return self._vouched(values.flat[0], 0, f"{name} has the same value in all frames.")
        if not circle:
            doubt = self._poor_mixing(name, parts) or self._in_tail(name, parts[0])
            return self._vouched(parts[0].mean, self._error(parts[0]), doubt)
        mean, stderr, *_ = circular_mean(parts[0], parts[1], circle)
        if math.isnan(mean):
            self.remarks.append(f"{name} has no mean direction. Average its cosine and its sine, or a region.")
        return self._vouched(mean, stderr * self._widening(parts), self._poor_mixing(name, parts))

    def probability(self, inside: Any, name: str = "the region") -> Average:
        found = self.estimate(1.0 * inside)
        doubt = self.scarcity(inside, name) or self.scarcity(~inside, f"the outside of {name}")
        return self._vouched(found.mean, self._error(found), doubt or self._poor_mixing(name, [found]))

    def delta_f(self, state: Any, reference: Any) -> Average:
        found, doubt = [], None
        for inside, name in ((state, "the state"), (reference, "the reference")):
            if not (self.weight * inside).any():
                raise InputError(
                    f"no frame lies in {name}. Check its bounds and their unit. "
                    "Run for longer, or with a CV that leads there."
                )
            found.append(self.estimate(1.0 * inside))
            doubt = doubt or self.scarcity(inside, name) or self._poor_mixing(name, found[-1:])
        mean, stderr = free_energy_difference(found[0], found[1], self.beta)
        return self._vouched(mean, stderr * self._widening(found), doubt)

    def profile(self, columns: Sequence[Array], circles: Sequence[Circle], bins: Sequence[int] | None) -> Profile:
        shape = tuple(bins or [DEFAULT_BINS[len(columns) - 1]] * len(columns))
        lower, upper = np.array(
            [circle or np.quantile(x, [OUTLYING, 1 - OUTLYING]) for x, circle in zip(columns, circles, strict=True)]
        ).T
        if not (upper > lower).all():
            raise InputError("this coordinate has the same value in all frames, so it has no free energy.")
        grid = Grid(tuple(lower), tuple((upper - lower) / shape), shape, tuple(map(bool, circles)))
        cell, inside, _ = (x.numpy() for x in grid.locate(torch.from_numpy(np.stack(columns, 2)).flatten(0, 1)))
        count, weight, error = self._histogram(np.where(inside, cell, grid.size), grid.size)
        known = (count >= MIN_COUNT) & (weight > 0)
        curve = (
            -np.log(np.where(known, weight, np.nan) / (weight[known].max(initial=0) or 1)).reshape(shape) / self.beta
        )
        vouched = known & self._mixed_cells(grid, cell.reshape(self.weight.shape))
        slope = grid.gradient(curve)
        return Profile(
            grid.axes,
            curve,
            slope if len(shape) > 1 else slope[:, 0],
            count=count.reshape(shape),
            free_energy_stderr=np.where(vouched, error / self.beta, np.nan).reshape(shape),
            probability=weight.reshape(shape) / self.weight.sum(),
            period=grid.periods,
        )

    def estimate(self, values: Array) -> Estimate:
        centre = float(values.mean()) * (not np.isin(values, (0, 1)).all())
        terms = self.weight, (first := self.weight * (values - centre)), first * (values - centre)
        whole, early = (Moments(*(term[:end].sum(0) for term in terms)) for end in (None, len(values) // 2))
        return estimate(whole, early, self._first_cv, centre)

    def scarcity(self, inside: Any, name: str = "the region") -> str | None:
        """What is amiss if too few replicas have been in a region."""
        return self._few_replicas((self.weight * inside).sum(0), name)

    def error_of(self, found: Estimate, weight: Array) -> float:
        """Of a probability that was estimated from more samples, given the weight that each replica brings to it."""
        doubt = self.doubt or self._few_replicas(weight, "it") or self._poor_mixing("it", [found])
        return math.inf if doubt else self._error(found)

    def _few_replicas(self, weight: Array, name: str) -> str | None:
        if (replicas := weight.sum() ** 2 / ((weight**2).sum() or 1)) >= mixing.MIN_WITNESSES:
            return None
        return f"only {replicas:.0f} replica(s) bring weight to {name}. Run for longer, or with a CV that leads there."

    def _components(self, values: Array, circle: Circle) -> list[Estimate]:
        """A periodic quantity is known by its cosine and its sine."""
        if not circle:
            return [self.estimate(values)]
        angle = values * (2 * math.pi / (circle[1] - circle[0]))
        return [self.estimate(np.cos(angle)), self.estimate(np.sin(angle))]

    def _poor_mixing(self, name: str, parts: Sequence[Estimate]) -> str | None:
        """The first finding of the checks that the run made of its observables, with its cure."""
        estimates = {str(number): part for number, part in enumerate(parts)}
        frames, replicas = len(self.weight), len(parts[0].influence)
        evidence = Evidence(estimates, replicas, frames, owners=dict.fromkeys(estimates, name), stalls=self._stalls)
        findings = (found for check in (mixing.few_replicas, mixing.memory, mixing.drift) for found in check(evidence))
        return next((found.text for found in findings), None)

    def _in_tail(self, name: str, found: Estimate) -> str | None:
        """Where the run withheld some means for a long tail, those that grow on it as well have no error."""
        frames, entries = self.frames, self.summary.get("observables", {})
        cvs = frames.cv.reshape(*self.weight.shape, -1).unbind(2)
        stored = {f"cv{number + 1}" if number else "cv": cv for number, cv in enumerate(cvs)}
        stored |= {"potential": frames.potential} | observables_of(frames)
        doubted = [x for key, x in stored.items() if entries.get(key, {}).get("stderr", 0) is None]
        if not {"heavy_tail", "force_mismatch"} & self._findings.keys() or not doubted:
            return None
        if mixing.rests_on_few(found) or any(found.is_copy_of(self.estimate(x.double().numpy())) for x in doubted):
            return f"{name} grows on a long tail, which the run has not sampled well. Average a bounded function of it."
        return None

    def _histogram(self, cell: Any, size: int) -> tuple[Any, Any, Array]:
        """Of each cell: the frames, the weight, and the error of its logarithm against that of the fullest cell.

        The frames beyond the range have the cell `size`. Only the pairs of a cell and a replica that occur are held.
        """
        frames, replicas = self.weight.shape
        count, weight = (np.bincount(cell, x, size + 1) for x in (None, self.weight.ravel()))
        pairs, which = np.unique(cell * replicas + np.tile(np.arange(replicas), frames), return_inverse=True)
        where, who = np.divmod(pairs, replicas)
        share = np.bincount(which, self.weight.ravel()) / np.where(weight > 0, weight, 1)[where]
        fullest = np.where(count >= MIN_COUNT, weight, 0)[:size].argmax()
        reference = np.bincount(who, share * (where == fullest), replicas)
        trapped = np.isin(np.arange(replicas), self._trapped)
        squares, products, in_trap = (
            np.bincount(where, share * factor, size + 1) for factor in (share, reference[who], trapped[who])
        )
        variance = (squares - 2 * products + products[fullest]).clip(0) * replicas / max(replicas - 1, 1)
        error = np.maximum(np.sqrt(variance), np.abs(in_trap - in_trap[fullest]))
        enough = np.maximum(squares, squares[fullest]) * mixing.MIN_WITNESSES <= 1
        return count[:size], weight[:size], np.where(enough, error, np.nan)[:size]

    def _mixed_cells(self, grid: Grid, cell: Any) -> Any:
        """Which cells of a profile may have an error, as the probabilities of its coarse parts show.

        A part that is poorly mixed and holds next to no weight puts only its own cells in doubt.
        """
        across = SLABS[len(grid.shape) - 1]
        slab_of = sum(
            index * across // bins * across**axis
            for axis, (index, bins) in enumerate(zip(np.indices(grid.shape, sparse=True), grid.shape, strict=True))
        )
        slab_of, doubt = np.ravel(slab_of), self.doubt
        mixed, slab = np.ones(grid.size, bool), slab_of[cell]
        for number in np.unique(slab):
            found = self.estimate(1.0 * (slab == number))
            if fault := self._poor_mixing("this coordinate", [found]):
                mixed &= slab_of != number
                doubt = doubt or (fault if found.mean >= mixing.RARE_PROBABILITY else None)
        self._vouched(0, 0, doubt)
        return mixed & (not doubt)

    def _error(self, found: Estimate) -> float:
        return max(found.stderr, trapped_error(found, self._stalls.share, self._trapped))

    def _widening(self, parts: Sequence[Estimate]) -> float:
        """The factor on the error of a function of these."""
        return max(self._error(part) / part.stderr if part.stderr > 0 else 1 for part in parts)

    def _vouched(self, mean: float, stderr: float, doubt: str | None) -> Average:
        if doubt := self.doubt or doubt:
            self.remarks.append(f"the errors are withheld: {doubt}")
        return Average(float(mean), float(stderr) if not doubt and stderr >= 0 else math.inf)

    def _distrust(self) -> str | None:
        grave = [code for code, found in self._findings.items() if found["severity"] == "error"]
        reason = None if grave and set(grave) <= set(HARMLESS) else distrust(self.summary)
        return reason and f"the run is not to be trusted: {reason}"

    def _poor_coverage(self, log_weight: Array) -> str | None:
        heat, weight = float(self.summary["beta"] / self.beta), self.weight
        if math.isclose(heat, 1, rel_tol=1e-4):
            return None
        hottest = max([1 + MAX_REWEIGHTING, *(self.summary.get("tempering") or {}).get("temperatures", ())])
        tail = np.sort(log_weight.ravel())[-round(3 * math.sqrt(log_weight.size)) :]
        if not math.isclose(heat, np.clip(heat, 1 - MAX_REWEIGHTING, hottest), rel_tol=1e-4):
            cause = f"they show the states that matter only from {1 - MAX_REWEIGHTING:g} to {hottest:.3g} times it"
        elif (ess := weight.sum() ** 2 / (weight**2).sum()) < mixing.MIN_ESS:
            cause = f"their weights leave {ess:.0f} effective frames"
        elif (tail - tail[0]).mean() > MAX_TAIL_INDEX:
            cause = "the few of most extreme energy would decide"
        else:
            return None
        return (
            f"the frames do not cover {heat:.3g} times the run's temperature: {cause}. "
            f"Run at that temperature{', or with a ladder that reaches it (--tempering)' * (heat > 1)}."
        )


def free_energy_difference(state: Estimate, reference: Estimate, beta: float) -> tuple[float, float]:
    """Of two probabilities, with its standard error."""
    influence, replicas = state.influence / state.mean - reference.influence / reference.mean, len(state.influence)
    stderr = math.sqrt((influence**2).sum() * replicas / (replicas - 1)) if replicas > 1 else math.nan
    return math.log(reference.mean / state.mean) / beta, stderr / beta
