"""A user's potential, which acts on the electrons alone: E = the integral of V n."""

from collections.abc import Callable

import numpy as np

from ...stiefel.algebra import Array
from ..fields.field import Field, Sum, total
from ..fields.grid import Grid
from ..fields.precision import Precisions
from .base import DensityTerm, Derivatives


def sample(external: Callable[[Array], Array] | Array, grid: Grid, origin: Array) -> Array:
    """The potential on the mesh, from its values there or from a function of positions with axes (..., xyz)."""
    values = np.asarray(external(grid.points() + origin) if callable(external) else external)
    if values.shape != grid.mesh:
        raise ValueError(f"the external potential has shape {values.shape}, and the mesh {grid.mesh}")
    if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise ValueError("the external potential must be real and finite, without NaN, at every point of the mesh")
    return values.astype(float)


class External(DensityTerm):
    name = "external"

    def __init__(self, values: Array) -> None:
        self._values = Precisions(values)

    def evaluate(self, density: Field, potential: Sum) -> float:
        values = self._values.like(density.values)
        potential.values += values
        return density.grid.integrate(total(density.values), values)

    def derivatives(self, density: Field) -> Derivatives:
        return Derivatives(strain=np.nan)  # it has no rule for a strained cell
