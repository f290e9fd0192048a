"""Integrates the charge and the magnetisation in pw.x's spheres about the atoms."""

import numpy as np

from ...io.pw_save.record import Crystal
from ...stiefel.algebra import Array
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.atomic_spheres import sphere_form, sphere_radius


def site_moments(ks: KohnSham, density: Density, crystal: Crystal) -> Array:
    """Return each atom's radius, charge and moment, in one row. A vector takes three places."""
    grid, parts = ks.basis.grid, ks.model.spin.to_charge_and_magnetisation(density.field.waves)
    result = np.zeros((len(crystal.kinds), 1 + len(parts)))
    for kind in range(len(crystal.species)):
        atoms, weight = crystal.kinds == kind, np.zeros(grid.sphere.shape)
        radius = sphere_radius(crystal.cell, crystal.fractions, atoms)
        weight[grid.sphere] = sphere_form(radius)(grid.g_squared[grid.sphere])
        integrals = [grid.sum_at(crystal.fractions[atoms], weight * part.conj()) for part in parts]
        result[atoms] = np.column_stack([np.full(atoms.sum(), radius), *integrals])
    return result
