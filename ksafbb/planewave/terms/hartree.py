"""E = 1/2 of the integral of n(r) n(r') / |r - r'|."""

import numpy as np

from ...stiefel.algebra import Array
from ..space.coulomb import Coulomb, PeriodicCoulomb
from .base import DensityTerm, total


class Hartree(DensityTerm):
    name = "hartree"

    def __init__(self, coulomb: Coulomb) -> None:
        self._coulomb = coulomb

    def evaluate(self, density: Array, potential: Array) -> float:
        charge = total(density)
        hartree = self._coulomb.potential(charge)
        potential += hartree
        return self._coulomb.grid.integrate(charge, hartree) / 2

    def strain_derivative(self, density: Array) -> Array:
        assert isinstance(self._coulomb, PeriodicCoulomb)
        grid, kernel = self._coulomb.grid, self._coulomb.kernel
        energies = grid.volume / 2 * kernel * abs(grid.to_fourier(total(density))) ** 2
        return grid.second_moment(energies * kernel / (2 * np.pi)) - np.sum(energies * grid.multiplicity) * np.eye(3)
