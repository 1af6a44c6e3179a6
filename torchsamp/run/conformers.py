"""A molecule's conformers: the combinations of its CVs' wells, with those that a symmetry exchanges as one."""

import itertools
import math
from collections.abc import Container, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsamp.learning.well_map import Label, WellMap
from torchsamp.records.profile import Array
from torchsamp.records.samples import Samples, stored_frames
from torchsamp.report.reweighting import Ensemble, free_energy_difference
from torchsamp.report.statistics import Estimate, Moments, estimate
from torchsamp.run.production import Production

if TYPE_CHECKING:
    from torchsamp.run.evidence import Surface

ROWS = 12, 200  # at least and at most
MIN_PROBABILITY, COVERED = 1e-4, 0.95
COMMON = 0.05  # a conformer of this probability is held to the precision
COPIES_AT_ONCE = 128  # about; they are sought for several structures together, since each call of the CVs is slow
HEAVIEST_SHARE = 0.25  # of a conformer's frames, among which its structure is chosen, so that it is not a hot one


class Conformer(NamedTuple):
    label: Label  #: of its most probable copy, whose
    place: Array  #: mean CVs and
    frame: int  #: typical frame these are
    copies: set[Label]
    degeneracy: int
    estimate: Any = None
    weight: Any = None  #: that each replica brings to it
    least_error: float = 0.0  #: of ln p, were its stored samples independent; 0 if those are all that there were


class Conformers:
    """Every rank must make it.

    Args:
        sums: production's, of all replicas.

    Attributes:
        rows: the most probable first.
    """

    def __init__(self, production: Production, surfaces: Sequence["Surface"], sums: dict[str, Any], frames: Samples):
        self.production, self.problem, self.surfaces, self.frames = production, production.problem, surfaces, frames
        grids = [each.tracker.grid for each in surfaces]
        self.lower, self.widths = (np.concatenate([getattr(x, name) for x in grids]) for name in ("lower", "width"))
        self.periods = np.array([period or 0.0 for grid in grids for period in grid.periods])
        self.cv = frames.cv.double().view(frames.potential.numel(), -1).numpy()
        self.log_weight = frames.log_weight.double().numpy().ravel()
        symmetries = self.problem.motions.symmetries() if self.problem.motions and production.bias.guides else []
        self.wells = WellMap(grids, [each.basin for each in surfaces], symmetries)
        labels = self.wells.labels(self.cv)
        rows = self._estimated(self._merged(labels), labels, sums)
        rows = sorted((x for x in rows if x.estimate.mean >= MIN_PROBABILITY), key=lambda x: -x.estimate.mean)
        needed = 1 + np.searchsorted(np.cumsum([row.estimate.mean for row in rows]), COVERED)
        self.rows = rows[: np.clip(needed, *ROWS)]

    @classmethod
    def of(cls, production: Production, surfaces: Sequence["Surface"], sums: dict[str, Any]) -> "Conformers | None":
        """None unless this is a molecule's run, whose CVs have wells unless it is rigid."""
        sets = production.problem.about["torsions"]
        if getattr(production.chain.target.coordinates, "couples", False):  # its frames are partly in the gas
            return None
        if sets is None or (sets["torsions"] and not production.bias.guides):
            return None
        frames = stored_frames(production.frames.state_dict())
        return cls(production, surfaces, sums, frames) if frames else None

    def state_dict(self) -> dict[str, Any]:
        """What it takes to find the conformer of a given structure."""
        hold = self.problem.motions and self.problem.motions.hold
        return self.wells.state_dict() | {"held": hold.kept() if hold else []}

    def common_errors(self) -> list[tuple[int, float, float]]:
        """The number of each common one, the error of its ln p, and the least that a longer run could make that."""
        common = (each for each in enumerate(self.rows, 1) if each[1].estimate.mean >= COMMON)
        return [(number, row.estimate.stderr / row.estimate.mean, row.least_error) for number, row in common]

    def listed(self, wells: list[list[dict[str, Any]]], summary: dict[str, Any]) -> list[dict[str, Any]]:
        """For the summary, each with its free energy above the first. `wells` are the summary's, of each surface."""
        ensemble, found, widening = Ensemble(self.frames, summary), [], list[float]()
        proper = self._copies([row.label for row in self.rows], [row.frame for row in self.rows], mirrors=False)
        for row, unmirrored in zip(self.rows, proper, strict=True):
            place, error = row.place.tolist(), ensemble.error_of(row.estimate, row.weight)
            if len(wells) == 1:
                own = [wells[0][label[0]] for label in sorted(row.copies, key=row.label.__ne__)]
                place, wider = (
                    own[0]["place"],
                    [x["stderr"] for x in own if x["stderr"] != x.get("unwidened_stderr", x["stderr"])],
                )
                error = max(error, sum(wider))
            widening.append(error / (row.estimate.stderr or 1))
            delta_f, its_error = free_energy_difference(row.estimate, self.rows[0].estimate, self.problem.beta)
            found.append(
                {
                    "place": place,
                    "degeneracy": row.degeneracy,
                    "mirrored": row.degeneracy > len(unmirrored),
                    "probability": row.estimate.mean,
                    "stderr": error,
                    "unwidened_stderr": row.estimate.stderr,
                    "delta_f": delta_f,
                    "delta_f_stderr": its_error * max(widening[0], widening[-1]),
                    "frame": list(divmod(row.frame, self.frames.potential.shape[1])),
                }
            )
        return found

    def _merged(self, labels: Any) -> list[Conformer]:
        """Twice as many as may be listed, since many rare copies can make a common conformer."""
        rows, taken = list[Conformer](), dict[Label, Conformer]()
        for label, place, frame, copies in self._candidates(labels, taken):
            if len(rows) == 2 * ROWS[1]:
                break
            # Noise may have split a shallow well, and not its copy. It is then one conformer with that.
            if not (row := next((taken[each] for each in sorted(copies) if each in taken), None)):
                rows.append(row := Conformer(label, place, frame, set(), len(copies)))
            row.copies.update(copies - taken.keys())
            taken.update(dict.fromkeys(copies - taken.keys(), row))
        return rows

    def _candidates(self, labels: Any, taken: Container[Label]) -> Iterator[tuple[Label, Array, int, set[Label]]]:
        """The heaviest first, each with its place, its frame and its copies, unless it is `taken` by its turn."""
        distinct, which = _distinct(labels)
        weight, size = np.bincount(which, np.exp(self.log_weight - self.log_weight.max())), 1
        waiting = (number for number in np.argsort(-weight, kind="stable") if distinct[number] not in taken)
        while numbers := list(itertools.islice(waiting, size)):
            own = [distinct[number] for number in numbers]
            places, frames = zip(*map(self._typical, own, (np.flatnonzero(which == n) for n in numbers)), strict=True)
            copies = self._copies(own, frames, mirrors=True)
            yield from (each for each in zip(own, places, frames, copies, strict=True) if each[0] not in taken)
            size = max(COPIES_AT_ONCE // max(map(len, copies)), 1)

    def _typical(self, label: Label, members: Any) -> tuple[Array, int]:
        """A CV's well is a sum over all conformers, each of which lies elsewhere within it."""
        pairs = zip(self.surfaces, label, strict=True)
        place = np.concatenate([each.tracker.places[np.argmax(each.groups == well)] for each, well in pairs])
        shares = np.exp(self.log_weight[members] - self.log_weight[members].max())
        place = place + np.average(self._wrapped(self.cv[members] - place, -self.periods / 2), 0, shares)
        members = members[np.argsort(-shares, stable=True)[: math.ceil(HEAVIEST_SHARE * len(members))]]
        gap = self._wrapped(self.cv[members] - place, -self.periods / 2)
        return self._wrapped(place, self.lower), int(members[((gap / self.widths) ** 2).sum(1).argmin()])

    def _copies(self, labels: Sequence[Label], frames: Sequence[int], mirrors: bool) -> list[set[Label]]:
        structures = self.frames.positions.flatten(0, 1)[list(frames)].to(self.problem.positions)
        return self.wells.copies(structures, labels, self.problem.on_atoms.cv, mirrors)

    def _estimated(self, rows: list[Conformer], labels: Any, sums: dict[str, Any]) -> list[Conformer]:
        """Production sums the wells of one surface over all its frames. It stores the labels of several."""
        least = np.zeros(len(rows))
        if len(self.surfaces) == 1:
            groups = self.surfaces[0].groups.tolist()
            member = np.array([[(group,) in row.copies for row in rows] for group in groups])
            parts = [(sums[x][:, 0, 0], sums[x][:, : len(groups), 1] @ member) for x in ("own", "own_early")]
        else:
            log_weight, thinned = self.log_weight.reshape(self.frames.potential.shape), False
            if (stored := self.production.wells.stored()).log_weight.size >= log_weight.size:
                labels = np.column_stack([x.groups[own] for x, own in zip(self.surfaces, stored.wells.T, strict=True)])
                log_weight, thinned = stored.log_weight, stored.thinned
            (distinct, which), replicas = _distinct(labels), log_weight.shape[1]
            row_of = {label: number for number, row in enumerate(rows) for label in row.copies}
            number = np.array([row_of.get(label, len(rows)) for label in distinct])[which].reshape(log_weight.shape)
            cell, weight = np.arange(replicas) * (len(rows) + 1) + number, np.exp(log_weight - log_weight.max())
            size, parts = replicas * (len(rows) + 1), []
            for end in (None, len(weight) // 2):
                inside = np.bincount(cell[:end].ravel(), weight[:end].ravel(), size).reshape(replicas, -1)
                parts.append((inside.sum(1), inside[:, :-1]))
            squares = np.bincount(number.ravel(), weight.ravel() ** 2, len(rows) + 1)[:-1]
            least = thinned * np.sqrt(squares) / parts[0][1].sum(0).clip(1e-300)
        start = sums["start"][: len(parts[0][0])]

        def of(column: int) -> Estimate:
            whole, early = (Moments(total, inside[:, column], inside[:, column]) for total, inside in parts)
            return estimate(whole, early, start)

        return [
            row._replace(estimate=of(column), weight=parts[0][1][:, column], least_error=float(least[column]))
            for column, row in enumerate(rows)
        ]

    def _wrapped(self, values: Array, lower: Array) -> Array:
        """Each column within one period above its `lower` end. A period of 0 leaves it as it is."""
        return values - self.periods * np.floor((values - lower) / np.where(self.periods > 0, self.periods, 1))


def _distinct(labels: Any) -> tuple[list[Label], Any]:
    """With the number of each sample's among them. Rows are sorted many times sooner as bytes."""
    rows = np.ascontiguousarray(labels, np.uint8).view(f"V{labels.shape[1]}").ravel()
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    return list(map(tuple, labels[first].tolist())), which
