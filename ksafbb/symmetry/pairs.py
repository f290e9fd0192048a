"""Moves pairs of atoms by the space group, and finds the operations that leave DFT+U's parameters as they are."""

from collections.abc import Sequence

import numpy as np

from ..core.hubbard_parameters import HubbardParameters, Pair
from ..core.structure import Structure
from ..stiefel.algebra import Array
from .space_group import Operations, atom_images, subgroup

# hartree. hp.x's values for equivalent pairs differ a little, and pw.x makes them equal up to 5 meV.
_SAME_V = 1.84e-4
_SAME = 1e-12


def pair_images(structure: Structure, operations: Operations, pairs: Sequence[Pair]) -> Array:
    """Return the place among `pairs` of each one's image, or -1 where that is missing. Axes: (operation, pair)."""
    rows = np.array([(pair.first, pair.second, *pair.cell) for pair in pairs], int).reshape(-1, 5)
    places, fractions = {tuple(row): place for place, row in enumerate(rows.tolist())}, structure.fractions
    first, second, cells, found = rows[:, 0], rows[:, 1], rows[:, 2:], []
    for rotation, translation, images in zip(*operations, atom_images(structure, operations), strict=True):
        lands_in = (fractions @ rotation.T + translation - fractions[images]).round().astype(int)  # each atom's cell
        moved = np.column_stack(
            [images[first], images[second], cells @ rotation.T + lands_in[second] - lands_in[first]]
        )
        found.append([places.get(tuple(row), -1) for row in moved.tolist()])
    return np.array(found, int)


def keeps_parameters(
    structure: Structure, operations: Operations, parameters: HubbardParameters, flip: bool = False
) -> Array:
    """Mark the operations that leave each atom's and each pair's parameters. A `flip` exchanges the spins."""
    if not parameters.is_beyond_u or not len(operations.rotations):
        return np.ones(len(operations.rotations), bool)
    on_site, v = parameters.on_site, np.array([*parameters.v.values()])
    moved = on_site[atom_images(structure, operations)] * (1, 1, 1, -1 if flip else 1)
    kept = (abs(moved - on_site) < (_SAME_V, _SAME, _SAME, _SAME)).all(axis=(1, 2))
    images = pair_images(structure, operations, [*parameters.v])
    return kept & ((images >= 0) & (abs(v[images] - v) < _SAME_V)).all(axis=1)


def with_parameters(structure: Structure, operations: Operations, parameters: HubbardParameters) -> Operations:
    """Return the subgroup that leaves DFT+U's parameters."""
    kept = keeps_parameters(structure, operations, parameters)
    return operations if kept.all() else subgroup(operations, kept)
