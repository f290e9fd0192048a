"""Preconditions by kinetic energy: 1 / (H - e_i) is taken as 1 / sqrt(T^2 + (e_top - e_i + shift)^2).

That underrates the antibonding states, which lie low for their kinetic energy T. `SoftStates` makes up the difference.
"""

from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Algebra, Array, Blocks, Rows, in_single
from ..basis.kinetic_energy import divide_by_kinetic, shifted_kinetic
from ..basis.spheres import Spheres

SHIFT = 0.5  # hartree
_EXCITATION_SHIFT = 0.25  # hartree: what the change of the potential adds to an excitation energy


def _shifts(depths: Array) -> Array:
    return np.maximum(depths, 0.0) + SHIFT


def denominators(kinetic: Array, depths: Array, factor: float, dtype: np.dtype) -> Array:
    """Return sqrt(T^2 + (depth + shift)^2) / factor. Axes: (member, row, orbital)."""
    return shifted_kinetic(kinetic / factor, _shifts(depths) / factor, dtype)


def precondition(algebra: Algebra, spheres: Spheres, vectors: Array, depths: Array, factor: float = 1.0) -> Array:
    """Divide residuals by `denominators`. The columns should belong to nearly canonical orbitals.

    `depths` are e_top - e_i, with axes (member, orbital).
    """

    def task(rows: Rows, out: Array) -> None:
        divide_by_kinetic(spheres.kinetic[:, rows[1]], _shifts(depths), factor, vectors[rows], out)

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
