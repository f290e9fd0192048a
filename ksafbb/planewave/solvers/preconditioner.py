"""Preconditions by kinetic energy: 1 / (H - e_i) is taken as 1 / sqrt(T^2 + (e_top - e_i + shift)^2).

That underrates the antibonding states, which lie low for their kinetic energy T. soft_states.py makes up for it.
"""

import numpy as np

from ...stiefel.algebra import Algebra, Array, Rows, as_real
from ..basis.spheres import Spheres

SHIFT = 0.5  # hartree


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
