"""Moves the occupation matrices of atoms' shells by the space group, and finds the subgroup that leaves them."""

from collections.abc import Mapping

import numpy as np

from ..core.harmonics import of_l, rotation_matrix
from ..core.structure import Structure
from ..stiefel.algebra import Array
from .space_group import Operations, atom_images, in_cartesian

_SAME = 1e-3  # between the entries of occupation matrices


def shell_rotations(structure: Structure, operations: Operations, l: int) -> Array:
    """Return D for each operation, which takes an atom's matrix n to D n D* on its image. Axes: (operation, m, m)."""
    return rotation_matrix(l, in_cartesian(structure.cell, operations))[:, of_l(l), of_l(l)]


def preserves(structure: Structure, operations: Operations, matrices: Mapping[int, Array], flip: bool = False) -> Array:
    """Mark the operations that leave these atoms' matrices, with axes (spin, m, m). A `flip` exchanges the spins."""
    kept = np.ones(len(operations.rotations), bool)
    if not matrices or not kept.size:
        return kept
    images = atom_images(structure, operations)
    turns = {
        size: shell_rotations(structure, operations, size // 2) for size in {n.shape[1] for n in matrices.values()}
    }
    for atom, own in matrices.items():
        turn = turns[own.shape[1]][:, None]
        moved = turn @ (own[::-1] if flip else own) @ turn.swapaxes(2, 3)
        for index in np.flatnonzero(kept):
            target = matrices.get(images[index, atom])
            kept[index] = target is not None and target.shape == own.shape and abs(moved[index] - target).max() < _SAME
    return kept
