"""Preconditions by kinetic energy: 1 / (H - e_i) is taken as 1 / sqrt(T^2 + (e_top - e_i + shift)^2).

That underrates the antibonding states, which lie low for their kinetic energy T. `SoftStates` makes up the difference.
"""

from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Algebra, Array, Blocks, Rows, as_real, in_single
from ..basis.spheres import Spheres

SHIFT = 0.5  # hartree
_EXCITATION_SHIFT = 0.25  # hartree: what the change of the potential adds to an excitation energy


def denominators(kinetic: Array, depths: Array, factor: float, dtype: np.dtype) -> Array:
    """Return sqrt(T^2 + (depth + shift)^2) / factor. Axes: (member, row, orbital)."""
    shifts = (((np.maximum(depths, 0.0) + SHIFT) / factor) ** 2).astype(dtype)
    squares = ((kinetic / factor) ** 2).astype(dtype)[..., None] + shifts[:, None]
    return np.sqrt(squares, out=squares)


def precondition(algebra: Algebra, spheres: Spheres, vectors: Array, depths: Array, factor: float = 1.0) -> Array:
    """Divide residuals by `denominators`. The columns should belong to nearly canonical orbitals.

    `depths` are e_top - e_i, with axes (member, orbital).
    """
    depths = depths if spheres.real else np.repeat(depths, 2, axis=1)

    def task(rows: Rows, out: Array) -> None:
        divisors = denominators(spheres.kinetic[:, rows[1]], depths, factor, vectors.real.dtype)
        np.divide(as_real(vectors[rows]), divisors, out=as_real(out))

    return algebra.fill_rows(task, vectors)


def soft_weights(algebra: Algebra, spheres: Spheres, empty: Array, empty_levels: Array, levels: Array) -> Array:
    """Return 1 / (e_a - e_i + shift) - <a|precondition|a>. Axes: (member, empty state, orbital)."""

    def task(rows: Rows) -> Array:
        inverses = 1 / denominators(spheres.kinetic[:, rows[1]], levels[:, -1:] - levels, 1.0, empty.real.dtype)
        return (abs(empty[rows]) ** 2).swapaxes(1, 2) @ inverses

    exact = 1 / (empty_levels[:, :, None] - levels[:, None] + _EXCITATION_SHIFT)
    return np.maximum(exact - algebra.sum_over_rows(task, empty), 0.0)


class SoftStates(NamedTuple):
    """Holds each stack's lowest empty states from the guess, in single precision, with their `soft_weights`."""

    states: Blocks
    weights: Blocks

    def add(self, algebra: Algebra, block: int, vectors: Array, factor: float, out: Array) -> None:
        """Add factor * sum_a |a> weight_ai <a|vector_i> to `out`."""
        states = self.states[block]
        amounts = in_single(factor * self.weights[block] * algebra.gram(states, in_single(vectors)))

        def task(rows: Rows) -> None:
            out[rows] += states[rows] @ amounts

        algebra.over_rows(task, out)
