"""Adds a user's potential, which acts on the electrons alone: E = the integral of V n."""

import numpy as np

from ...core.structure import Structure
from ...stiefel.algebra import Array
from ..basis.choices import meshes
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.field import Field, PotentialSum
from ..fields.grid import Grid
from ..fields.precision import Precisions
from ..physics.model import Model
from ..physics.settings import Settings
from .base import DensityTerm, Memory


def external_potential(structure: Structure, settings: Settings) -> Array | None:
    """Return the external potential on the dense grid. A function takes positions with axes (..., xyz)."""
    if (external := settings.external) is None:
        return None
    grid = Grid(structure.cell, meshes(structure, settings)[0], settings.density_cutoff)
    values = np.asarray(external(grid.points() + structure.origin) if callable(external) else external)
    if values.shape != grid.mesh:
        raise ValueError(f"the external potential has shape {values.shape}, and the mesh {grid.mesh}")
    if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise ValueError("the external potential must be real and finite, without NaN, at every point of the mesh")
    return values.astype(float)


class External(DensityTerm):
    """Applies a fixed external potential."""

    name = "external"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.external is not None

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        return Memory(grids=1.5)  # the potential, in both precisions

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        values = external_potential(basis.model.structure, basis.settings)
        assert values is not None
        self.values = Precisions(values)

    def evaluate(self, density: Field, potential: PotentialSum) -> float:
        values = self.values.like(density.values)
        self._spin.add_scalar_potential(potential.values, values)
        return density.grid.integrate(self._spin.total(density.values), values)

    def derivatives(self, density: Field) -> Derivatives:
        return Derivatives(strain=np.nan)  # it has no rule for a strained cell
