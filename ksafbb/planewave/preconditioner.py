"""An estimate of 1 / (H - e_i) outside the occupied space: 1 / sqrt(T^2 + (e_top - e_i + shift)^2)."""

import numpy as np

from ..stiefel.algebra import Algebra, Array
from .basis import Basis

_SHIFT = 0.5  # hartree


def precondition(algebra: Algebra, basis: Basis, vectors: Array, depths: Array, factor: float = 1.0) -> Array:
    """`depths` are e_top - e_i. The columns should belong to nearly canonical orbitals."""
    dtype = vectors.real.dtype
    kinetic = ((basis.kinetic / factor) ** 2).astype(dtype)[:, None]
    offsets = (((np.maximum(depths, 0.0) + _SHIFT) / factor) ** 2).astype(dtype)

    def task(rows: slice, out: Array) -> None:
        denominators = kinetic[rows] + offsets
        np.divide(vectors[rows], np.sqrt(denominators, out=denominators), out=out)

    return algebra.fill_rows(task, vectors)
