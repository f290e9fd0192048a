"""Forces and stress. At a minimum the orbitals and the occupations may be held fixed (Hellmann and Feynman)."""

from ...stiefel.algebra import Array, Blocks
from ..model import Model


def forces(model: Model, orbitals: Blocks, occupations: Blocks, density: Array) -> Array:
    """-dF/dR, with axes (atom, xyz)."""
    parts = [term.forces(density) for term in model.density_terms]
    parts += [model.over_channels(term.forces, orbitals, occupations) for term in model.orbital_terms]
    return model.symmetry.forces(model.ions.forces + sum(parts))


def stress(model: Model, orbitals: Blocks, occupations: Blocks, density: Array) -> Array:
    """dF/d(strain) over the volume, for a fixed set of plane waves."""
    if model.settings.isolated:
        raise ValueError("an isolated system has no stress: its energy does not depend on the box")
    parts = [term.strain_derivative(density) for term in model.density_terms]
    parts += [model.over_channels(term.strain_derivative, orbitals, occupations) for term in model.orbital_terms]
    return model.symmetry.stress(sum(parts, model.ions.strain_derivative)) / model.grid.volume
