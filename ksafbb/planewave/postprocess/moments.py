"""The magnetic moment of each atom, and the occupations of its Hubbard shell."""

import numpy as np

from ...stiefel.algebra import Array
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..guess.atomic import AtomicOrbitals

_VACUUM = 1e-6  # electrons / bohr^3, where no atom has a claim


def atomic_moments(ks: KohnSham, density: Array) -> Array:
    """Hirshfeld's: at each point the atoms share the magnetisation as free atoms would share the density."""
    magnetisation = ks.model.spin.magnetisation(density)
    if magnetisation is None or not ks.model.structure.symbols:
        return np.zeros(len(ks.model.structure.symbols))
    grid, free = ks.basis.grid, AtomicOrbitals(ks).densities
    moments = free.integrals(grid.to_fourier(magnetisation / np.maximum(grid.to_real(free.waves()), _VACUUM)))
    return moments + (magnetisation.sum() * grid.element - moments.sum()) / len(moments)


def occupation_matrices(ks: KohnSham, density: Density) -> dict[int, Array] | None:
    """By the index of the atom, with axes (spin, m, m). Both spins are there, even if they are equal."""
    if not ks.terms.hubbard:
        return None
    matrices = density.auxiliary[ks.terms.hubbard.name][[0, -1]]
    found = {
        int(atom): block
        for manifold in ks.terms.hubbard.manifolds
        for atom, block in zip(manifold.atoms, matrices[manifold.blocks()].swapaxes(0, 1), strict=True)
    }
    return dict(sorted(found.items()))
