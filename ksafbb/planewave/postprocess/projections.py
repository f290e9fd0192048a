"""Projects states on each atom's orbitals of each l, after Löwdin's orthogonalisation as in projwfc.x."""

import numpy as np

from ...stiefel.algebra import Array, adjoint, in_double
from ...symmetry.space_group import Symmetry
from ..basis.atom_centred import Group
from ..basis.spheres import Spheres
from ..energy.kohn_sham import KohnSham

_DEPENDENT = 1e-6  # an eigenvalue of the overlap of the atomic orbitals


class Projection:
    """Finds a state's share in each of `shells`, which are pairs (atom, l).

    A share is averaged over the atoms that the k-points' symmetry exchanges.
    """

    def __init__(self, ks: KohnSham) -> None:
        structure = ks.model.structure
        functions = [
            (int(atom), int(l))
            for kind, atoms in structure.species().items()
            for atom in atoms
            for l in Group(ks.basis.free_atoms[kind].orbitals, atoms).ls
        ]
        self.shells = sorted(set(functions))
        (atoms, ls), (owners, own_ls) = np.reshape(self.shells, (-1, 2)).T, np.reshape(functions, (-1, 2)).T
        every = np.arange(len(structure.symbols))
        averages = Symmetry(structure, ks.basis.symmetry.operations).matrices(
            every, (0,), np.eye(len(every))[..., None, None]
        )
        self._sums = averages[..., 0, 0][np.ix_(owners, atoms)] * np.equal.outer(own_ls, ls)

    def shares(self, ks: KohnSham, spheres: Spheres, functions: Array, states: Array) -> Array:
        """Project states on the atomic orbitals in `functions`. Axes: (member, band, shell)."""
        algebra, weighted = ks.basis.layout.algebra, ks.projectors.weighted(spheres, functions)
        # To normalise the Bloch sums first would give another basis, with p character at the bottom of an s band.
        values, vectors = np.linalg.eigh(in_double(algebra.gram(functions, weighted)))
        roots = (values > _DEPENDENT) / np.sqrt(np.maximum(values, _DEPENDENT))
        amplitudes = vectors * roots[:, None] @ adjoint(vectors) @ algebra.gram(weighted, states)
        return (abs(amplitudes) ** 2).swapaxes(1, 2) @ self._sums
