"""Determinants, inverses and factors of small matrices, in elementary operations that autograd differentiates.

Torch's own derivatives of these go through factorisations that branch, so they are replaced before autograd sees them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp.fusion.graph import Unsupported
from torchsamp.fusion.recording.primitives import require

#: Elimination is written out, and grows with the cube of this.
LARGEST = 8
_RESULTS: Any = torch.return_types


def _size(matrix: Tensor) -> int:
    size = matrix.shape[-1]
    if matrix.ndim < 2 or matrix.shape[-2] != size or not 0 < size <= LARGEST:
        raise Unsupported(f"the fused kernel factorises square matrices of up to {LARGEST} rows only")
    return size


def _identity(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device).expand_as(matrix)


def _eliminate(matrix: Tensor) -> tuple[list[Tensor], Tensor]:
    """Gauss's method with the largest pivots: the triangle's rows from the diagonal on, and the sign of the swaps."""
    rows, done, sign = list(matrix.unbind(-2)), [], matrix.new_ones(matrix.shape[:-2])
    while rows:
        top = rows.pop(0)
        for place, row in enumerate(rows):
            swap = row[..., :1].abs() > top[..., :1].abs()
            top, rows[place] = torch.where(swap, row, top), torch.where(swap, top, row)
            sign = torch.where(swap[..., 0], -sign, sign)
        pivot = torch.where(top[..., :1] == 0, 1, top[..., :1])
        rows = [row[..., 1:] - row[..., :1] / pivot * top[..., 1:] for row in rows]
        done.append(top)
    return done, sign


def _determinant(matrix: Tensor) -> Tensor:
    """By cofactors where that is as short, since their derivatives hold at a singular matrix too."""
    size = _size(matrix)
    if size == 2:
        return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]
    if size == 3:
        return (torch.linalg.cross(matrix[..., 0, :], matrix[..., 1, :]) * matrix[..., 2, :]).sum(-1)
    rows, product = _eliminate(matrix)
    for row in rows:
        product = product * row[..., 0]
    return product


def _signed_log_determinant(matrix: Tensor) -> Any:
    _size(matrix)
    rows, sign = _eliminate(matrix)
    pivots = torch.stack([row[..., 0] for row in rows], -1)
    return _RESULTS.linalg_slogdet((sign * pivots.detach().sign().prod(-1), pivots.abs().log().sum(-1)))


def _log_determinant(matrix: Tensor) -> Tensor:
    sign, logarithm = _signed_log_determinant(matrix)
    return torch.where(sign < 0, torch.nan, logarithm)


def _substitute(triangle: Tensor, right: Tensor) -> Tensor:
    """Solve with an upper triangle."""
    solved = []
    for row in reversed(range(triangle.shape[-1])):
        solved.append(right[..., row:, :] / triangle[..., row, row, None, None])
        right = right[..., :row, :] - triangle[..., :row, row, None] * solved[-1]
    return torch.cat(solved[::-1], -2)


def _solve(matrix: Tensor, right: Tensor, *, left: bool = True) -> Tensor:
    if not left:
        return _solve(matrix.mT, right.mT).mT
    size, is_vector = _size(matrix), right.ndim == 1 or right.shape == matrix.shape[:-1]
    right = right[..., None] if is_vector else right
    batch = torch.broadcast_tensors(matrix[..., 0, 0], right[..., 0, 0])[0].shape
    rows, _ = _eliminate(torch.cat([matrix.expand(*batch, -1, -1), right.expand(*batch, -1, -1)], -1))
    reduced = torch.stack([torch.nn.functional.pad(row, (place, 0)) for place, row in enumerate(rows)], -2)
    require(reduced.diagonal(0, -2, -1) != 0)
    solution = _substitute(reduced[..., :size], reduced[..., size:])
    return solution[..., 0] if is_vector else solution


def _solve_triangular(
    matrix: Tensor, right: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    if not left:
        return _solve_triangular(matrix.mT, right.mT, upper=not upper, unitriangular=unitriangular).mT
    if not upper:
        return _solve_triangular(matrix.flip(-2, -1), right.flip(-2), upper=True, unitriangular=unitriangular).flip(-2)
    return _substitute(matrix.triu(1) + _identity(matrix) if unitriangular else matrix, right)


def _factor(matrix: Tensor) -> Tensor:
    """Cholesky's, from the lower triangle."""
    size, change = _size(matrix), matrix - matrix.detach()
    rest, columns = matrix.detach() + 0.5 * (change + change.mT), []  # torch's gradient is symmetric
    for done in range(size):
        root = rest[..., :1, 0].sqrt()
        below = rest[..., 1:, 0] / root
        columns.append(torch.cat([matrix.new_zeros(*matrix.shape[:-2], done), root, below], -1))
        rest = rest[..., 1:, 1:] - below[..., None] * below[..., None, :]
    return torch.stack(columns, -1)


def _inverse(matrix: Tensor) -> Tensor:
    return _solve(matrix, _identity(matrix))


def _cholesky_with_status(matrix: Tensor, *, upper: bool = False, check_errors: bool = False) -> Any:
    """The status is the first row that is not positive definite, counted from 1, or 0. torch.distributions asks it."""
    factor = _factor(matrix.mT).mT if upper else _factor(matrix)
    sound = factor.diagonal(0, -2, -1) > 0
    if check_errors:
        require(sound)
    status = torch.where(sound.all(-1), 0, sound.cumprod(-1).sum(-1) + 1)
    return _RESULTS.linalg_cholesky_ex((factor, status.int()))


REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((torch.linalg.det, torch.det, Tensor.det), _determinant),
    **dict.fromkeys((torch.linalg.slogdet, torch.slogdet, Tensor.slogdet), _signed_log_determinant),
    **dict.fromkeys((torch.logdet, Tensor.logdet), _log_determinant),
    **dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), _inverse),
    torch.linalg.solve: _solve,
    torch.linalg.solve_triangular: _solve_triangular,
    torch.linalg.cholesky: lambda matrix, **options: _cholesky_with_status(matrix, check_errors=True, **options).L,
    torch.linalg.cholesky_ex: _cholesky_with_status,
}
