"""An estimate of 1 / (H - e_i) outside the occupied space: 1 / sqrt(T^2 + (e_top - e_i + shift)^2).

That underrates the antibonding states, which lie low for their kinetic energy T. `SoftStates` makes up the difference.
"""

from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Algebra, Array, Blocks, adjoint, in_single
from ..space.basis import Basis

_SHIFT = 0.5  # hartree
_RESPONSE = 0.25  # hartree: what the change of the potential adds to an excitation energy


def _denominators(basis: Basis, rows: slice, depths: Array, factor: float, dtype: np.dtype) -> Array:
    kinetic = ((basis.kinetic[rows] / factor) ** 2).astype(dtype)[:, None]
    squares = kinetic + (((np.maximum(depths, 0.0) + _SHIFT) / factor) ** 2).astype(dtype)
    return np.sqrt(squares, out=squares)


def precondition(algebra: Algebra, basis: Basis, vectors: Array, depths: Array, factor: float = 1.0) -> Array:
    """`depths` are e_top - e_i. The columns should belong to nearly canonical orbitals."""

    def task(rows: slice, out: Array) -> None:
        np.divide(vectors[rows], _denominators(basis, rows, depths, factor, vectors.real.dtype), out=out)

    return algebra.fill_rows(task, vectors)


def soft_weights(algebra: Algebra, basis: Basis, empty: Array, empty_levels: Array, levels: Array) -> Array:
    """1 / (e_a - e_i + response) less <a|precondition|a>, with axes (empty state, orbital)."""

    def task(rows: slice) -> Array:
        return (abs(empty[rows]) ** 2).T @ (1 / _denominators(basis, rows, levels[-1] - levels, 1.0, empty.real.dtype))

    return np.maximum(1 / (empty_levels[:, None] - levels + _RESPONSE) - algebra.sum_over_rows(task, empty), 0.0)


class SoftStates(NamedTuple):
    """For each channel, the guess's lowest empty states in single precision, and their `soft_weights`."""

    states: Blocks
    weights: Blocks

    def add(self, algebra: Algebra, block: int, vectors: Array, factor: float, out: Array) -> None:
        """Add factor * sum_a |a> weight_ai <a|vector_i> to `out`."""
        states = self.states[block]
        overlaps = algebra.sum_over_rows(lambda rows: adjoint(states[rows]) @ in_single(vectors[rows]), vectors)
        amounts = in_single(factor * self.weights[block] * overlaps)

        def task(rows: slice) -> None:
            out[rows] += states[rows] @ amounts

        algebra.over_rows(task, out)
