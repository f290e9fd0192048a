"""Computes the kinetic energy, sum_i f_i sum_G |k + G|^2 / 2 |x_Gi|^2."""

from ...stiefel.algebra import Array, Rows
from ..basis.derivatives import Derivatives
from ..basis.kinetic_energy import add_kinetic
from ..basis.stacks import Stack
from .base import OrbitalTerm


class Kinetic(OrbitalTerm):
    """Applies the kinetic energy operator, which is diagonal in plane waves."""

    name = "kinetic"

    def apply(self, stack: Stack, x: Array, out: Array) -> Array:
        kinetic = stack.spheres.kinetic
        return self._layout.algebra.sum_over_rows(lambda rows: add_kinetic(kinetic[:, rows[1]], x[rows], out[rows]), x)

    def derivatives(self, stack: Stack, x: Array, occupations: Array) -> Derivatives:
        def task(rows: Rows) -> Array:
            vectors = stack.spheres.vectors(rows[1]).reshape(-1, 3)
            weights = abs(x[rows]) ** 2 @ (stack.weights[:, None] * occupations)[..., None]
            return -(vectors.T * weights.ravel()) @ vectors

        return Derivatives(strain=self._layout.algebra.sum_over_rows(task, x))
