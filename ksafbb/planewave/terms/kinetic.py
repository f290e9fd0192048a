"""Computes the kinetic energy, sum_i f_i sum_G |k + G|^2 / 2 |x_Gi|^2."""

import numpy as np

from ...stiefel.algebra import Array, Rows, as_real
from ..basis.derivatives import Derivatives
from ..basis.stacks import Stack
from .base import OrbitalTerm


class Kinetic(OrbitalTerm):
    """Applies the kinetic energy operator, which is diagonal in plane waves."""

    name = "kinetic"

    def apply(self, stack: Stack, x: Array, out: Array) -> Array:
        kinetic = stack.spheres.kinetic.astype(x.real.dtype)[..., None]

        def task(rows: Rows) -> Array:
            real = as_real(x[rows])
            image = kinetic[rows] * real
            as_real(out[rows])[...] += image
            image *= real
            return (
                (np.ones(image.shape[1], image.dtype) @ image)
                .reshape(len(x), x.shape[2], 2 - stack.spheres.real)
                .sum(axis=2)
            )

        return self._layout.algebra.sum_over_rows(task, x)

    def derivatives(self, stack: Stack, x: Array, occupations: Array) -> Derivatives:
        def task(rows: Rows) -> Array:
            vectors = stack.spheres.vectors(rows[1]).reshape(-1, 3)
            weights = abs(x[rows]) ** 2 @ (stack.weights[:, None] * occupations)[..., None]
            return -(vectors.T * weights.ravel()) @ vectors

        return Derivatives(strain=self._layout.algebra.sum_over_rows(task, x))
