"""Computes the Hartree energy, 1/2 of the integral of n(r) n(r') / |r - r'|."""

from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..fields.field import Field, PotentialSum
from .base import DensityTerm, Memory


class Hartree(DensityTerm):
    """Adds the electrons' own electrostatic potential. The boundary solves Poisson's equation for it."""

    name = "hartree"

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        return Memory(grids=basis.model.boundary.poisson_grids)

    def evaluate(self, density: Field, potential: PotentialSum) -> float:
        return self._basis.poisson.add_hartree_potential(density, self._spin, potential)

    def forces(self, density: Field) -> Derivatives:
        return Derivatives()

    def derivatives(self, density: Field) -> Derivatives:
        return Derivatives(strain=self._basis.poisson.hartree_strain_derivative(density, self._spin))
