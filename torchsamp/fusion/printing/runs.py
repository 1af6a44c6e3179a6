"""Divides the indices of a loop into runs: the inner loops of a CPU, and the rounds of a GPU's threads."""

from typing import NamedTuple

import numpy as np

from torchsamp.fusion.graph import Array

#: An inner loop that is shorter than this on average costs more to start than it saves.
MIN_RUN = 6
#: A total is added up in runs of at most this length, so that float32 keeps its digits over a million terms.
MAX_RUN = 512


class Runs(NamedTuple):
    order: Array | slice  #: the indices, in the order in which they are taken
    starts: Array  #: the place in that order where each run starts, and then the end


def inner_loops(length: int, targets: list[Array]) -> Runs:
    """Runs over which one of the `targets` stays the same, as the first atom does over a list of all pairs."""
    breaks = (np.flatnonzero(rows[1:] != rows[:-1]) + 1 for rows in targets)
    best = max((found for found in breaks if MIN_RUN * (len(found) + 1) <= length), key=len, default=np.zeros(0, int))
    starts = np.concatenate([[0], best, [length]])
    long = np.flatnonzero((np.diff(starts) > MAX_RUN) & bool(targets))
    cuts = [np.arange(starts[run], starts[run + 1], MAX_RUN) for run in long]
    return Runs(slice(None), np.unique(np.concatenate([starts, *cuts])))


def rounds(length: int, targets: list[Array]) -> Runs:
    """Runs in which no two indices add to the same row, so that threads need no atomic sums and the order is fixed.

    This colours the edges of a graph greedily. Taken in the order of i + j mod n, all pairs of n atoms get the n rounds
    of a round-robin tournament.
    """
    if not targets or (len(targets) == 1 and np.bincount(targets[0]).max() == 1):
        return Runs(slice(None), np.array([0, length]))
    rows = np.stack(targets, 1)
    busy = [0] * (int(rows.max()) + 1)  # a bit for each round
    order, colours = (rows.sum(1) % len(busy)).argsort(kind="stable"), []
    for touched in zip(*rows[order].T.tolist(), strict=True):
        taken = 0
        for row in touched:
            taken |= busy[row]
        free = ~taken & (taken + 1)
        for row in touched:
            busy[row] |= free
        colours.append(free.bit_length())
    return Runs(order[np.argsort(colours, kind="stable")], np.cumsum(np.bincount(colours)))
