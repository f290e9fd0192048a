"""Adds up spherical functions on the atoms, such as local potentials and core charges, in Fourier space."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...core.structure import Structure
from ...stiefel.algebra import Array
from .grid import Grid

Form = Callable[[Array], Array]  # the Fourier integral of one atom's function, of G^2


@dataclass(frozen=True)
class _Spherical:
    radials: Callable[[Array], Array]

    def __call__(self, g_squared: Array) -> Array:
        return 4 * np.pi * self.radials(g_squared)[0]


def spherical(radials: Callable[[Array], Array]) -> Form:
    """Turn one radial function with l = 0, or its slope, into a form factor."""
    return _Spherical(radials)


class Superposition:
    """Sums form factors times structure factors over the species. One that `forms` lacks adds nothing.

    The values of `lasting` forms are kept from one geometry to the next.
    """

    def __init__(self, grid: Grid, structure: Structure, forms: Mapping[str, Form], lasting: bool = False) -> None:
        self._on_sphere = grid.kept_on_sphere if lasting else grid.on_sphere
        self._grid, self._fractions = grid, structure.fractions
        self._parts = [(atoms, forms[kind]) for kind, atoms in structure.species().items() if kind in forms]

    def waves(self, amounts: Array | None = None) -> Array:
        """Return the waves of the sum. `amounts` scales each atom's function."""
        grid, result = self._grid, np.zeros(self._grid.sphere.shape, complex)
        amounts = (np.ones(len(self._fractions)) if amounts is None else amounts) / grid.volume
        for atoms, form in self._parts:
            result += grid.structure_factor(self._fractions[atoms], amounts[atoms]) * self._on_sphere(form)
        return result

    def forces(self, potential: Array) -> Array:
        """Return -dE/dR, where E is the integral of the sum times the field whose waves are `potential`."""
        forces = np.zeros_like(self._fractions)
        for atoms, form in self._parts:
            forces[atoms] = self._grid.pull_on(self._fractions[atoms], self._on_sphere(form) * potential.conj())
        return forces

    def stretch(self, potential: Array, amounts: Array | None = None) -> Array:
        """Return what the change of G adds to dE/d(strain). The forms must be slopes by G^2."""
        return -2 * self._grid.volume * self._grid.second_moment((self.waves(amounts) * potential.conj()).real)

    def integrals(self, field: Array) -> Array:
        """Integrate each atom's function times the field that has these waves."""
        result = np.zeros(len(self._fractions))
        for atoms, form in self._parts:
            result[atoms] = self._grid.sum_at(self._fractions[atoms], self._on_sphere(form) * field.conj())
        return result
