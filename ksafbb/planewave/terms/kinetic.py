"""E = sum_i f_i sum_G |k + G|^2 / 2 |x_Gi|^2."""

import numpy as np

from ...stiefel.algebra import Algebra, Array
from ..space.basis import Basis
from .base import OrbitalTerm


class Kinetic(OrbitalTerm):
    name = "kinetic"

    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra

    def apply(self, basis: Basis, x: Array, out: Array) -> Array:
        kinetic = basis.kinetic.astype(x.real.dtype)[:, None]

        def task(rows: slice) -> Array:
            image = kinetic[rows] * x[rows]
            out[rows] += image
            return np.einsum("gi,gi->i", x[rows].conj(), image).real

        return self._algebra.sum_over_rows(task, x)

    def strain_derivative(self, basis: Basis, x: Array, occupations: Array) -> Array:
        def task(rows: slice) -> Array:
            return -(basis.vectors[rows].T * (abs(x[rows]) ** 2 @ occupations)) @ basis.vectors[rows]

        return self._algebra.sum_over_rows(task, x)
