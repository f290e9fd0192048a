"""Finds the crystal's space group with spglib, and symmetrises forces, stress and the atoms' matrices."""

import warnings
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..core.harmonics import expand_shells, rotation_matrix
from ..core.structure import Mesh, Structure
from ..stiefel.algebra import Array

_TOLERANCE = 1e-5  # bohr
_CUBIC_ORDER = 48


class Operations(NamedTuple):
    """The operations of a group. Each takes fractional coordinates x to rotation x + translation."""

    rotations: Array
    translations: Array

    def where(self, keep: Array) -> "Operations":
        return Operations(self.rotations[keep], self.translations[keep])


IDENTITY = Operations(np.eye(3, dtype=int)[None], np.zeros((1, 3)))


def _is_whole(array: Array, tolerance: Array | float = 1e-9) -> Array:
    return np.all(abs(array - np.round(array)) <= tolerance, axis=tuple(range(1, array.ndim)))


def maps_mesh(matrices: Array, mesh: Mesh) -> Array:
    """Tell for each matrix whether it maps the points of a mesh onto themselves."""
    return _is_whole(matrices * np.divide.outer(mesh, mesh))


def _search(lattice: Array, fractions: Array, kinds: list[int]) -> Operations:
    found = _ask_spglib(tuple(map(tuple, lattice.tolist())), tuple(map(tuple, fractions.tolist())), tuple(kinds))
    return Operations(found.rotations.copy(), found.translations.copy())


@lru_cache(maxsize=4)  # each trial of a search asks about the same crystal
def _ask_spglib(lattice: tuple, fractions: tuple, kinds: tuple) -> Operations:
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib's notice about its global error handling
        found = spglib.get_symmetry((lattice, fractions, kinds), _TOLERANCE)
    return IDENTITY if found is None else Operations(found["rotations"].astype(int), found["translations"])


def is_group(operations: Operations) -> bool:
    """Tell whether the operations are closed under multiplication, up to their pure translations."""
    rotations, translations = operations
    pure = translations[(rotations == IDENTITY.rotations).all(axis=(1, 2))]
    distinct = {rotation.tobytes(): index for index, rotation in enumerate(rotations)}
    rotations, translations = operations.where(np.array(list(distinct.values())))
    if len(pure) * len(rotations) != len(operations.rotations):
        return False
    wanted = (rotations[:, None] @ rotations).reshape(-1, 3, 3)
    place_of = {key: place for place, key in enumerate(distinct)}
    places = np.reshape([place_of.get(rotation.tobytes(), -1) for rotation in wanted], (len(rotations), -1))
    products = np.einsum("aij,bj->abi", rotations, translations) + translations[:, None]
    misses = (products - translations[places])[:, :, None] - pure
    return bool(places.min() >= 0 and abs(misses - misses.round()).max(axis=3).min(axis=2).max() < 1e-4)


def _checked(operations: Operations) -> Operations:
    """Fall back to the identity unless the operations form a group. An average over anything else would be wrong."""
    return operations if len(operations.rotations) and is_group(operations) else IDENTITY


def subgroup(operations: Operations, keep: Array) -> Operations:
    """Select operations, or the identity alone if a tolerance has let through some that form no group."""
    return _checked(operations.where(keep))


def operations_of(structure: Structure) -> Operations:
    """Find the space group. Atoms are equivalent only if their species and initial moments are.

    Of a moment that is a vector, the length alone counts: `magnetic.py` knows what its direction leaves.
    """
    vectors = structure.moment_vectors
    moments = np.linalg.norm(vectors, axis=1) if structure.has_vector_moments else vectors[:, 2]
    kinds = list(zip(structure.kinds, moments.round(6), strict=True))
    return _checked(_search(structure.cell, structure.fractions, [kinds.index(kind) for kind in kinds]))


def spin_flips(structure: Structure) -> Operations:
    """Find the operations that take each initial moment to its opposite. The pure translations come first."""
    moments = np.zeros(1) if structure.moments is None else structure.moments.round(6)
    if not moments.any() or abs(moments.sum()) > 1e-9:
        return IDENTITY.where(np.zeros(1, bool))
    operations = operations_of(replace(structure, moments=abs(moments)))
    operations = operations.where((moments[atom_images(structure, operations)] == -moments).all(axis=1))
    return operations.where(np.argsort((operations.rotations != np.eye(3)).any(axis=(1, 2)), kind="stable"))


def atom_images(structure: Structure, operations: Operations) -> Array:
    """Return the atom on which each operation puts each atom. Axes: (operation, atom)."""
    fractions, images = structure.fractions, []
    for rotation, translation in zip(*operations, strict=True):
        misses = (fractions @ rotation.T + translation)[:, None] - fractions
        images.append(np.square((misses - misses.round()) @ structure.cell).sum(axis=2).argmin(axis=1))
    return np.array(images)


def in_cartesian(cell: Array, operations: Operations) -> Array:
    """Return the rotations as Cartesian matrices."""
    left, _, right = np.linalg.svd(cell.T @ operations.rotations @ np.linalg.inv(cell.T))
    return left @ right  # orthogonal, though the cell be rounded


def lattice_rotations(lattice: Array, known: Array | None = None) -> Array:
    """Return the point group of the Bravais lattice. If those `known` make up the cube's, there can be no more."""
    if known is not None and len(both := {turn.tobytes(): turn for turn in (*known, *-known)}) == _CUBIC_ORDER:
        return np.array(list(both.values()))
    return _search(lattice, np.zeros((1, 3)), [0]).rotations


def on_mesh(operations: Operations, lattice: Array, mesh: Mesh) -> Operations:
    """Return the subgroup that maps a real-space mesh onto itself."""
    slack = _TOLERANCE * np.array(mesh) / np.linalg.norm(lattice, axis=1)
    kept = maps_mesh(operations.rotations, mesh) & _is_whole(operations.translations * mesh, slack)
    return _checked(operations.where(kept))


class Symmetry:
    """Symmetrises what belongs to the atoms or the cell, by averaging over the space group.

    The group is the product of `translations` and `rotations`, so the average is taken over each in turn. `flip` is one
    further operation, which exchanges the spins. It reduces no k-points, but the averages include it.
    """

    def __init__(self, structure: Structure, operations: Operations, flip: Operations | None = None) -> None:
        self._structure, self.operations, self.flip = structure, operations, flip
        self.order = len(operations.rotations) * (2 if flip else 1)
        self.translations = operations.where((operations.rotations == IDENTITY.rotations).all(axis=(1, 2)))
        self.rotations = operations.where(np.sort(np.unique(operations.rotations, axis=0, return_index=True)[1]))
        self._wigner_matrices: dict[tuple[int, ...], list[Array]] = {}

    @cached_property
    def _cartesian(self) -> Array:
        return in_cartesian(self._structure.cell, self.rotations)

    @cached_property
    def _atom_images(self) -> list[Array]:
        return [
            atom_images(self._structure, part) for part in (self.translations, self.rotations, self.flip or IDENTITY)
        ]

    def representatives(self, atoms: Array) -> tuple[Array, Array]:
        """Group `atoms` into equivalent sets. Return the place of each set's first atom, and the set's size."""
        if self.order == 1:
            return np.arange(len(atoms)), np.ones(len(atoms))
        shifted, turned, (flipped,) = self._atom_images
        firsts = shifted.min(axis=0)[turned].min(axis=0)
        return np.unique(np.minimum(firsts, firsts[flipped])[atoms], return_index=True, return_counts=True)[1:]

    def matrices(self, atoms: Array, ls: tuple[int, ...], matrices: Array) -> Array:
        """Symmetrise the atoms' matrices, such as the occupations of DFT+U or of PAW. This map is its own adjoint.

        Axes: (spin, atom, i, j), where i and j run over shells with the angular momenta `ls`.
        """
        if self.order == 1:
            return matrices
        mean = self._images(atoms, ls, matrices).mean(axis=1)
        if not self.flip:
            return mean
        (last,), flipped = self._wigner(ls)[1], np.searchsorted(atoms, self._atom_images[2][0, atoms])
        return (mean + last.swapaxes(1, 2) @ mean[::-1, flipped] @ last) / 2

    def _wigner(self, ls: tuple[int, ...]) -> list[Array]:
        """Return the Wigner matrices of these shells, for the rotations and for the flip."""
        if ls not in self._wigner_matrices:
            shells, lms = expand_shells(ls)
            self._wigner_matrices[ls] = [
                rotation_matrix(max(ls), rotations)[:, None, lms[:, None], lms] * np.equal.outer(shells, shells)
                for rotations in (self._cartesian, in_cartesian(self._structure.cell, self.flip or IDENTITY))
            ]
        return self._wigner_matrices[ls]

    def _images(self, atoms: Array, ls: tuple[int, ...], matrices: Array) -> Array:
        """Average matrices over the translations, and turn them by each rotation, which is the second axis."""
        turns = self._wigner(ls)[0]
        shifted, turned = (np.searchsorted(atoms, images[:, atoms]) for images in self._atom_images[:2])
        return turns.swapaxes(2, 3) @ matrices[:, shifted].mean(axis=1)[:, turned] @ turns

    def forces(self, forces: Array) -> Array:
        if self.order == 1:
            return forces
        shifted, turned, (flipped,) = self._atom_images
        mean = np.mean(forces[shifted].mean(axis=0)[turned] @ self._cartesian, axis=0)
        return (mean + mean[flipped] @ in_cartesian(self._structure.cell, self.flip)[0]) / 2 if self.flip else mean

    def stress(self, stress: Array) -> Array:
        return np.mean(self._cartesian @ stress @ self._cartesian.swapaxes(1, 2), axis=0)
