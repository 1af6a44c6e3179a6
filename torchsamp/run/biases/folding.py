"""One CV of a protein, beside its jumps and its ladder.

Such a CV relaxes over thousands of crossing times, so there is no search for wells, and no mean force: its histogram
over all rungs is flattened in part, as in well-tempered metadynamics (Barducci, Bussi and Parrinello, 2008). That also
leads on beyond what a learned CV was trained on.
"""

import numpy as np

from torchsamp.learning.shaving import Shaving
from torchsamp.learning.surface import FreeEnergySurface
from torchsamp.learning.wells import THERMAL
from torchsamp.records.profile import Array, Profile
from torchsamp.run.biases.base import MARGIN, MIN_COMPARED_SHARE, Search
from torchsamp.run.biases.separate import SeparateBias
from torchsamp.run.window import Draws, Window

BIAS_FACTOR = 10.0  # by which F is lower under the bias
DEPTH = 10.0  # kT, the most that it takes off
MIN_BARRIER = 1.5  # kT; the histogram of a few transitions has lower ones by chance
MAX_OUTSIDE = 1e-3  # of the samples; with more beyond the bins, the replicas are still coming to new places


class FoldingBias(SeparateBias):
    """It has two wells, which are parted where F is highest between them."""

    round_trips, first_transitions, folds = 2.0, 3.0, True

    def search(self) -> bool:
        return True

    def close_search(self, last_chance: bool) -> Search:
        return Search(ended=True)

    def learn(self, draws: Draws, in_equilibrium: bool) -> None:
        self._learn()
        negative_low, high = self.ranks.max(self.extremes).double().numpy()
        self._regrid(np.column_stack([-negative_low, high]) + MARGIN / 2 * np.outer(high + negative_low, [-1, 1]))

    def flatten(self, window: Window, draws: Draws | None) -> None:
        self.remove(((1 - 1 / BIAS_FACTOR) * self.shaving.free_energy).clip(max=DEPTH), DEPTH)

    def histogram_error(self, min_share: float = MIN_COMPARED_SHARE) -> float:
        counts = self.histograms.totals()[0][0]
        is_spreading = bool(self.growing) and counts[-1] > MAX_OUTSIDE * counts.sum()
        return np.inf if is_spreading else super().histogram_error(min_share)

    def end_refining(self, cut_short: bool, in_equilibrium: bool) -> bool:
        self.growing = []
        return False

    def _use(self, shaving: Shaving) -> None:
        self.shaving, (z,), (curve,) = shaving, self.histograms.z, shaving.free_energy
        (low, high), cells = _ends(curve), np.arange(len(z))
        low, high = min(low, len(z) - 3), max(high, min(low, len(z) - 3) + 2)
        margin = max((high - low) // 8, 1)
        top = low + margin + int(curve[low + margin : high - margin + 1].argmax())
        height = 2 * THERMAL * np.interp(cells, [-1, low, top, high, len(z)], [0.1, 0, 1, 0, 0.1])
        self.surfaces = [FreeEnergySurface(Profile(z, height / self.beta), self.beta)]


def _ends(curve: Array) -> tuple[int, int]:
    """The bins of the two wells that the highest barrier parts. If none stands out, the centres of two clusters."""
    left, right = np.minimum.accumulate(curve), np.minimum.accumulate(curve[::-1])[::-1]
    depth = np.where(np.maximum(left, right) < DEPTH, curve - np.maximum(left, right), 0)
    if depth[top := int(depth.argmax())] > MIN_BARRIER:
        return int(curve[:top].argmin()), top + int(curve[top:].argmin())
    share, cells = np.exp(-curve / BIAS_FACTOR), np.arange(len(curve))
    below, moment = (np.cumsum(x)[:-1] for x in (share, share * (cells - np.average(cells, weights=share))))
    split = 1 + int(np.argmax(moment**2 / (below * (share.sum() - below)).clip(1e-300)))
    low, high = (round(np.average(part, weights=share[part])) for part in np.split(cells, [split]))
    return low, high
