"""The table whose differences along some links best fit given rises: a weighted Poisson problem on a grid with holes.

A direct factorisation takes seconds in three dimensions. Conjugate gradients take milliseconds, if small blocks of
cells are also moved as wholes, which is what mends the slow modes and the islands that only weak links hold.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsamp.records.profile import Array

BLOCK_SIDE = 3  # cells
TOLERANCE = 1e-9  # of the residual, beside the first one
MAX_ITERATIONS = 2000  # about a hundred are needed


class Links(NamedTuple):
    """Pairs of cells, as flat indices."""

    first: Any
    second: Any
    weight: Array
    strong: Any  #: whether the two are neighbours


def fitted(given: Array, shape: tuple[int, ...], links: Links, rise: Array) -> Array:
    """Fill the NaN of `given`, (..., cells), so that value[second] − value[first] fits `rise`.

    Cells with no way to a given one stay NaN.
    """
    from scipy import sparse  # slow to import, and one CV does without
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    (first, second, weight, strong), size = links, given.shape[-1]
    values = given.reshape(-1, size).copy()
    rows, fixed = np.arange(len(first)), np.isfinite(values[0])
    signs, places = np.repeat([-1.0, 1.0], len(rows)), (np.tile(rows, 2), np.append(first, second))
    difference = sparse.csr_array((signs, places), (len(rows), size))
    weighted = difference.T @ sparse.diags_array(weight)
    laplacian = (weighted @ difference).tocsr()
    part = connected_components(laplacian, directed=False)[1]
    if not len(free := np.flatnonzero(np.isin(part, part[fixed]) & ~fixed)):
        return values.reshape(given.shape)
    source = (weighted @ rise.reshape(len(values), -1).T - laplacian @ np.nan_to_num(values).T)[free]
    block = np.indices(shape).reshape(len(shape), -1) // BLOCK_SIDE
    within = strong & (block[:, first] == block[:, second]).all(0)
    joined = sparse.csr_array((np.ones(within.sum()), (first[within], second[within])), (size, size))
    group = np.unique(connected_components(joined, directed=False)[1][free], return_inverse=True)[1]
    matrix, members = laplacian[free][:, free], sparse.csr_array((np.ones(len(free)), (group, np.arange(len(free)))))
    coarse = splu((members @ matrix @ members.T).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    diagonal = matrix.diagonal()[:, None]
    values[:, free] = _solved(matrix, source, lambda x: x / diagonal + coarse.solve(members @ x)[group]).T
    return values.reshape(given.shape)


def _solved(matrix: Any, source: Array, preconditioned: Any) -> Array:
    """By conjugate gradients, for each column of `source`."""

    def dot(a: Array, b: Array) -> Array:
        return np.einsum("ij,ij->j", a, b)

    solution, residual = np.zeros_like(source), source.copy()
    direction = preconditioned(residual)
    size = dot(residual, direction)
    goal = TOLERANCE**2 * size
    for _ in range(MAX_ITERATIONS):
        if not (size > goal).any():
            break
        image = matrix @ direction
        length = size / dot(direction, image).clip(1e-300)
        solution += length * direction
        residual -= length * image
        better, before = preconditioned(residual), size
        size = dot(residual, better)
        direction = better + size / before.clip(1e-300) * direction
    return solution
