"""Provides the boundary of a crystal, which is periodic along all three lattice vectors."""

import numpy as np

from ...core.structure import Structure
from ...stiefel.algebra import Array
from ..fields.field import Field, PotentialSum
from ..fields.grid import Grid
from ..fields.precision import Precisions
from ..spin import SpinLayout
from .boundary import Boundary, PoissonSolver
from .ewald import IonEnergy, periodic_ions
from .exchange_kernel import ExchangeKernel
from .pair_mesh import PairMesh


class PeriodicPoisson(PoissonSolver):
    """Solves Poisson's equation: V(G) = 4 pi n(G) / G^2, with a uniform background in place of G = 0."""

    def __init__(self, structure: Structure, grid: Grid) -> None:
        self.grid = grid
        self.positions, self.lattice = structure.positions, structure.cell
        self._structure = structure
        self._kernel = Precisions(self._kernel_on(grid))

    def _kernel_on(self, grid: Grid) -> Array:
        kernel = np.zeros_like(grid.g_squared)
        return np.divide(4 * np.pi, grid.g_squared, out=kernel, where=grid.sphere & (grid.g_squared > 0))

    def potential(self, charge: Array) -> Array:
        return self.grid.to_real(self.grid.to_fourier(charge) * self._kernel.like(charge))

    def add_hartree_potential(self, density: Field, spin: SpinLayout, potential: PotentialSum) -> float:
        charge = spin.total(density.waves)
        hartree = charge * self._kernel.like(charge)
        spin.add_scalar_potential(potential.waves, hartree)
        return self.grid.integrate_waves(charge, hartree) / 2

    def hartree_strain_derivative(self, density: Field, spin: SpinLayout) -> Array:
        grid, kernel = self.grid, self._kernel.double
        energies = grid.volume / 2 * kernel * abs(spin.total(density.waves)) ** 2
        stretch = grid.second_moment(energies * kernel / (2 * np.pi))
        return stretch - np.sum(energies * grid.multiplicity) * np.eye(3)

    def ion_energy(self, charges: Array) -> IonEnergy:
        return periodic_ions(self._structure.cell, self.positions, charges)

    def window(self) -> tuple[Array, Array, Array]:
        return np.zeros(3, int), np.zeros(3), self._structure.fractions % 1 @ self._structure.cell


class PeriodicBoundary(Boundary):
    """Lets a system interact with its images along all three lattice vectors."""

    is_periodic = has_stress = True

    def poisson_solver(self, structure: Structure, grid: Grid) -> PoissonSolver:
        return PeriodicPoisson(structure, grid)

    def pair_mesh(
        self, structure: Structure, kernel: ExchangeKernel, real: bool, cutoff: float, rough: bool
    ) -> PairMesh:
        return PairMesh(structure.cell, kernel, real, cutoff, rough)
