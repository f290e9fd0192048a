"""The local part of the pseudopotentials, cut at the density's cutoff, with its finite part at G = 0.

In an isolated system the long range comes from a Gaussian charge on each ion, through the isolated kernel.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ...common.structure import Structure
from ...pseudo.gth import Pseudopotential
from ...stiefel.algebra import Array
from ..space.coulomb import Coulomb, IsolatedCoulomb
from ..space.precision import Precisions
from .base import COMPLEX_STEP, DensityTerm, total

Form = Callable[[Pseudopotential, Array], Array]  # of an ion, as a function of G^2


class LocalPseudopotential(DensityTerm):
    name = "local"

    def __init__(self, structure: Structure, pseudos: Mapping[str, Pseudopotential], coulomb: Coulomb) -> None:
        self._structure, self._pseudos, self._coulomb, self._grid = structure, pseudos, coulomb, coulomb.grid
        self._screening = coulomb.width if isinstance(coulomb, IsolatedCoulomb) else None
        potential = self._grid.to_real(self._superposed(self._short_range))
        if self._screening:
            potential += coulomb.potential(self._grid.to_real(self._superposed(self._ion_charge)))
        self._potential = Precisions(potential)

    def _short_range(self, pseudo: Pseudopotential, g_squared: Array) -> Array:
        return pseudo.local(g_squared, self._screening)

    def _ion_charge(self, pseudo: Pseudopotential, g_squared: Array) -> Array:
        return -pseudo.charge * np.exp(-((self._screening or 0.0) ** 2) / 2 * g_squared)

    def _on_sphere(self, form: Form, symbol: str) -> Array:
        values = np.zeros_like(self._grid.g_squared)
        values[self._grid.sphere] = form(self._pseudos[symbol], self._grid.g_squared[self._grid.sphere])
        return values

    def _superposed(self, form: Form) -> Array:
        grid, fractions = self._grid, self._structure.fractions
        fourier = np.zeros(grid.g_squared.shape, complex)
        for symbol, atoms in self._structure.species().items():
            fourier += grid.structure_factor(fractions[atoms], 1 / grid.volume) * self._on_sphere(form, symbol)
        return fourier

    def evaluate(self, density: Array, potential: Array) -> float:
        local = self._potential.like(density)
        potential += local
        return self._grid.integrate(total(density), local)

    def forces(self, density: Array) -> Array:
        grid, charge = self._grid, total(density)
        couplings: list[tuple[Form, Array]] = [(self._short_range, grid.to_fourier(charge))]
        if self._screening:
            couplings.append((self._ion_charge, grid.to_fourier(self._coulomb.potential(charge))))
        forces = np.zeros_like(self._structure.positions)
        for symbol, atoms in self._structure.species().items():
            coupling = np.sum([self._on_sphere(form, symbol) * field.conj() for form, field in couplings], axis=0)
            forces[atoms] = grid.pull_on(self._structure.fractions[atoms], coupling)
        return forces

    def strain_derivative(self, density: Array) -> Array:
        grid, charge = self._grid, total(density)
        slope = self._superposed(lambda pseudo, g2: pseudo.local(g2 + 1j * COMPLEX_STEP).imag / COMPLEX_STEP)
        weights = grid.volume * (slope * grid.to_fourier(charge).conj()).real
        return -2 * grid.second_moment(weights) - grid.integrate(charge, self._potential.double) * np.eye(3)
