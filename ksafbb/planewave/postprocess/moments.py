"""Computes the magnetic moment of each atom, and the occupations of its Hubbard shell."""

import numpy as np

from ...stiefel.algebra import Array
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..guess.atomic import AtomicOrbitals

_VACUUM = 1e-6  # electrons / bohr^3, where no atom has a claim


def atomic_moments(ks: KohnSham, density: Array) -> Array:
    """Divide the magnetisation among the atoms as free atoms would share the density (Hirshfeld's partition)."""
    magnetisation = ks.model.spin.magnetisation(density)
    if magnetisation is None or not ks.model.structure.symbols:
        return np.zeros(len(ks.model.structure.symbols))
    grid, free = ks.basis.grid, AtomicOrbitals(ks).densities
    moments = free.integrals(grid.to_fourier(magnetisation / np.maximum(grid.to_real(free.waves()), _VACUUM)))
    return moments + (magnetisation.sum() * grid.element - moments.sum()) / len(moments)


def occupation_matrices(ks: KohnSham, density: Density) -> dict[int, Array] | None:
    """Return DFT+U's occupation matrices by the atom's index. Axes: (spin, m, m), always with both spins."""
    if not ks.terms.hubbard:
        return None
    matrices = ks.model.spin.up_and_down(density.auxiliary[ks.terms.hubbard.name])
    found = {
        int(atom): block
        for manifold in ks.terms.hubbard.manifolds
        for atom, block in zip(manifold.atoms, matrices[manifold.blocks()].swapaxes(0, 1), strict=True)
    }
    return dict(sorted(found.items()))
