"""The strains that a relaxation of the cell may apply."""

import itertools

import numpy as np
from ase import Atoms

from ...core.convert import structure_of
from ...core.vacuum import periodic_axes
from ...io.structures.constraints import projector_onto
from ...stiefel.algebra import Array
from ...symmetry import space_group

_X, _Y, _Z = (np.diag(axis) for axis in np.eye(3))
_SHEARS = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(np.eye(3), 2)]  # xy, xz, yz
# By pw.x's names for cell_dofree.
_STRAINS = {
    "all": [_X, _Y, _Z, *_SHEARS],
    "shape": [_X - _Y, _Y - _Z, *_SHEARS],
    "volume": [np.eye(3)],
    "2dxy": [_X, _Y, _SHEARS[0]],
    "2dshape": [_X - _Y, _SHEARS[0]],
    # Those that keep a kind of lattice, on pw.x's axes.
    "axis z": [_X + _Y, _Z],
    "axis 111": [np.eye(3), np.ones((3, 3))],
    "monoclinic c": [_X, _Y, _Z, _SHEARS[0]],
    "monoclinic b": [_X, _Y, _Z, _SHEARS[1]],
    **{
        name: [np.diag(np.eye(3)["xyz".index(axis)]) for axis in name]
        for name in ("x", "y", "z", "xy", "xz", "yz", "xyz")
    },
}


def in_cartesian(cell: Array, rotations: Array) -> Array:
    return cell.T @ rotations @ np.linalg.inv(cell.T)


def free_strains(atoms: Atoms, kind: str) -> Array:
    """A projector on a strain's nine components. "periodic" leaves a vacuum alone, and "ibrav" the kind of lattice."""
    cell, every = atoms.cell.array, _STRAINS["all"]
    if kind == "ibrav":
        turns = in_cartesian(cell, space_group.lattice_rotations(structure_of(atoms).cell))
        return projector_onto([np.mean(turns @ strain @ turns.swapaxes(1, 2), axis=0) for strain in every])
    if kind == "periodic":
        if not (periodic := periodic_axes(structure_of(atoms))).any():
            raise ValueError("this cell is a molecule's box, with vacuum on all sides, and cannot be relaxed")
        return projector_onto(
            [projector_onto(cell[periodic]) @ strain @ projector_onto(cell[periodic]) for strain in every]
        )
    return projector_onto(_STRAINS[kind])
