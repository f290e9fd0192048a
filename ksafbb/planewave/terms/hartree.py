"""E = 1/2 of the integral of n(r) n(r') / |r - r'|."""

import numpy as np

from ..electrostatics.isolated import Coulomb, IsolatedCoulomb
from ..fields.field import Field, Sum, total
from .base import DensityTerm, Derivatives


class Hartree(DensityTerm):
    name = "hartree"

    def __init__(self, coulomb: Coulomb) -> None:
        self._coulomb, self._grid = coulomb, coulomb.grid

    def evaluate(self, density: Field, potential: Sum) -> float:
        if isinstance(self._coulomb, IsolatedCoulomb):
            hartree = self._coulomb.potential(charge := total(density.values))
            potential.values += hartree
            return self._grid.integrate(charge, hartree) / 2
        hartree = self._coulomb.potential_waves(charge := total(density.waves))
        potential.waves += hartree
        return self._grid.integrate_waves(charge, hartree) / 2

    def derivatives(self, density: Field) -> Derivatives:
        if isinstance(self._coulomb, IsolatedCoulomb):
            return Derivatives()
        grid, kernel = self._grid, self._coulomb.kernel
        energies = grid.volume / 2 * kernel * abs(total(density.waves)) ** 2
        stretch = grid.second_moment(energies * kernel / (2 * np.pi))
        return Derivatives(strain=stretch - np.sum(energies * grid.multiplicity) * np.eye(3))
