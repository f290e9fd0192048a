"""Integrates the charge and the magnetisation in pw.x's spheres about the atoms."""

import numpy as np

from ...io.pw_save.record import Crystal
from ...stiefel.algebra import Array
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham

_FADING = 1.2  # a point's weight falls linearly from 1 at the radius to 0 at this multiple of it
_FILLING = 0.99  # of half the distance to a species' nearest neighbour, which that outer sphere reaches


def _nearest_neighbours(crystal: Crystal) -> Array:
    fractions, images = crystal.fractions, np.indices((3, 3, 3)).reshape(3, -1).T - 1
    nearest = []
    for own in fractions:
        steps = fractions - own
        distances = np.linalg.norm(((steps - steps.round())[:, None] + images) @ crystal.cell, axis=2)
        nearest.append(distances[distances > 0].min())
    return np.array(nearest)


def _cone(q: Array, radius: float) -> Array:
    """Return the Fourier integral of max(radius - r, 0)."""
    x = np.maximum(q * radius, 1e-2)
    return 4 * np.pi * radius**4 * (2 - 2 * np.cos(x) - x * np.sin(x)) / x**4


def site_moments(ks: KohnSham, density: Density, crystal: Crystal) -> Array:
    """Return each atom's radius, charge and moment, in one row. A vector takes three places."""
    grid, parts = ks.basis.grid, ks.model.spin.to_charge_and_magnetisation(density.field.waves)
    nearest, result = _nearest_neighbours(crystal), np.zeros((len(crystal.kinds), 1 + len(parts)))
    for kind in range(len(crystal.species)):
        atoms, weight = crystal.kinds == kind, np.zeros(grid.sphere.shape)
        radius, q = _FILLING * nearest[atoms].min() / 2 / _FADING, np.sqrt(grid.g_squared[grid.sphere])
        weight[grid.sphere] = (_cone(q, _FADING * radius) - _cone(q, radius)) / ((_FADING - 1) * radius)
        integrals = [grid.sum_at(crystal.fractions[atoms], weight * part.conj()) for part in parts]
        result[atoms] = np.column_stack([np.full(atoms.sum(), radius), *integrals])
    return result
