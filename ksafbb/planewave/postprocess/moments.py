"""Computes the magnetic moment of each atom, and the occupations of its Hubbard shell."""

import numpy as np

from ...stiefel.algebra import Array
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.local_axes import are_parallel
from ..guess.atomic import AtomicOrbitals
from ..physics.model import Model
from ..spin import Noncollinear

_CANTED, _SMALL = 0.2, 0.05  # the moments across their axis: over those along it, and in electrons
_VACUUM = 1e-6  # electrons / bohr^3, where no atom has a claim


def net_moment(ks: KohnSham, density: Array) -> float | Array:
    """Integrate the magnetisation over the cell. For spinors that gives a vector."""
    magnetisation, shape = ks.model.spin.magnetisation(density), ks.model.spin.moment_shape
    moment = np.zeros(shape) if magnetisation is None else magnetisation.sum(axis=(-3, -2, -1)) * ks.basis.grid.element
    return moment if shape else float(moment)


def atomic_moments(ks: KohnSham, density: Array) -> Array:
    """Divide the magnetisation among the atoms as free atoms would share the density (Hirshfeld's partition)."""
    magnetisation = ks.model.spin.magnetisation(density)
    if magnetisation is None or not ks.model.structure.symbols:
        return np.zeros((len(ks.model.structure.symbols), *ks.model.spin.moment_shape))
    grid, free = ks.basis.grid, AtomicOrbitals(ks).densities
    shares = grid.to_fourier(magnetisation / np.maximum(grid.to_real(free.waves()), _VACUUM))
    moments = np.transpose([free.integrals(waves) for waves in shares.reshape(-1, *grid.sphere.shape)])
    moments = moments.reshape(-1, *ks.model.spin.moment_shape)
    return moments + (net_moment(ks, density) - moments.sum(axis=0)) / len(moments)


def has_left_its_axis(model: Model, moments: Array) -> bool:
    """Tell whether a GGA's parallel initial moments have become too canted for the sign that it gives them."""
    if not (isinstance(model.spin, Noncollinear) and model.functional.uses_gradient):
        return False
    along, *across = np.linalg.svd(moments, compute_uv=False)
    return are_parallel(model.structure.moment_vectors) and sum(across) > max(_CANTED * along, _SMALL)


def occupation_matrices(ks: KohnSham, density: Density) -> dict[int, Array] | None:
    """Return DFT+U's occupation matrices by the atom's index."""
    hubbard = ks.terms.hubbard
    return hubbard.of_atoms(density.auxiliary[hubbard.name]) if hubbard else None
