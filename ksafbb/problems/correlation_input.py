"""Checks the arguments of `nearest_correlation`."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..stiefel.algebra import Array
from ..stiefel.constraints import column_inner


class FixedEntries(NamedTuple):
    """The entries off the diagonal that the result must have. Each pair stands once."""

    rows: Array
    columns: Array
    values: Array

    def violations(self, v: Array) -> Array:
        return column_inner(v[:, self.rows], v[:, self.columns]) - self.values


def symmetric_matrix(name: str, given: Any, order: int | None = None) -> Array:
    matrix = np.asarray(given)
    if (
        matrix.dtype.kind not in "biuf"
        or matrix.ndim != 2
        or not matrix.size
        or matrix.shape != (order or len(matrix),) * 2
    ):
        raise ValueError(f"{name} must be a real square matrix" + (f" of order {order}" if order else ""))
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(f"{name} must be finite, and entry ({row}, {column}) is {matrix[row, column]}")
    rounding = max(1e-10, 10 * float(np.finfo(matrix.dtype).eps)) if matrix.dtype.kind == "f" else 0.0
    matrix = matrix.astype(float, copy=False)
    if np.array_equal(matrix, matrix.T):
        return np.ascontiguousarray(matrix)
    asymmetry = abs(matrix - matrix.T)
    if asymmetry.max() > rounding * abs(matrix).max():
        row, column = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise ValueError(f"{name} must be symmetric, and entries ({row}, {column}) and ({column}, {row}) differ")
    return (matrix + matrix.T) / 2


def _triples(fixed: Any, order: int) -> list[tuple]:
    if isinstance(fixed, Mapping):
        return [(*pair, value) for pair, value in fixed.items()]
    if isinstance(fixed, np.ndarray) and fixed.shape == (order, order) and fixed.dtype.kind == "f":
        return [(i, j, fixed[i, j]) for i, j in np.argwhere(~np.isnan(fixed))]
    return [tuple(triple) for triple in fixed]


def fixed_entries(fixed: Any, order: int) -> FixedEntries | None:
    """Read the fixed entries from any of their three forms, and refuse those that no matrix can have."""
    entries: dict[tuple[int, int], float] = {}
    try:
        triples = [(i, j, float(value)) for i, j, value in _triples(() if fixed is None else fixed, order)]
    except (TypeError, ValueError):
        raise ValueError(
            "fixed must be a dict {(i, j): value}, a list of (i, j, value), or an array with NaN"
        ) from None
    for i, j, value in triples:
        if not all(isinstance(index, numbers.Real) and index in range(order) for index in (i, j)):
            raise ValueError(f"the fixed entry ({i}, {j}) lies outside a matrix of order {order}")
        if not -1 <= value <= 1 or (i == j and value != 1):
            raise ValueError(
                f"the fixed entry ({i}, {j}) cannot be met: a correlation matrix cannot hold {value} there"
            )
        if i != j and entries.setdefault((int(max(i, j)), int(min(i, j))), value) != value:
            raise ValueError(f"the fixed entry ({i}, {j}) cannot be met: it has two different values")
    if not entries:
        return None
    rows, columns = np.transpose(list(entries))
    return FixedEntries(rows, columns, np.array(list(entries.values())))
