"""Preconditions by kinetic energy: 1 / (H - e_i) is taken as 1 / sqrt(T^2 + (e_top - e_i + shift)^2).

That underrates the antibonding states, which lie low for their kinetic energy T. soft_states.py makes up for it.
"""

from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Algebra, Array, Blocks, Rows
from ..basis.kinetic_energy import divide_by_kinetic, shifted_kinetic
from ..basis.spheres import Spheres

SHIFT = 0.5  # hartree


class Screening(NamedTuple):
    """Holds the weights for the small shift, and the Z that go with them. Axes: (member, [wave,] empty, filled)."""

    weights: Blocks
    modes: Blocks


class SoftStates(NamedTuple):
    """Holds each stack's lowest empty states from the guess, in single precision. Old pickles name this class.

    Their `weights` serve for any nearby orbitals. The `screening` takes their place in a descent from the guess itself.
    """

    states: Blocks
    weights: Blocks  # D less what the kinetic preconditioner gives. Axes: (member, empty, filled)
    screening: Screening | None = None

    def unscreened(self) -> "SoftStates":
        return SoftStates(self.states, self.weights)


def _shifts(depths: Array) -> Array:
    return np.maximum(depths, 0.0) + SHIFT


def denominators(kinetic: Array, depths: Array, dtype: np.dtype) -> Array:
    """Return sqrt(T^2 + (depth + shift)^2). Axes: (member, row, orbital)."""
    return shifted_kinetic(kinetic, _shifts(depths), dtype)


def precondition(algebra: Algebra, spheres: Spheres, vectors: Array, depths: Array, factor: float = 1.0) -> Array:
    """Divide residuals by `denominators`. The columns should belong to nearly canonical orbitals.

    `depths` are e_top - e_i, with axes (member, orbital).
    """

    def task(rows: Rows, out: Array) -> None:
        divide_by_kinetic(spheres.kinetic[:, rows[1]], _shifts(depths), factor, vectors[rows], out)

    return algebra.fill_rows(task, vectors)
