"""Lists the strains that a relaxation of the cell may apply, for each of pw.x's values of cell_dofree."""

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
# The components of the cell, as (vector, xyz), that pw.x holds for its other values.
_HELD = {
    **{name: [(vector, vector)] for vector, name in enumerate("abc")},
    **{f"fix{name}": [*itertools.product([vector], range(3))] for vector, name in enumerate("abc")},
    **{f"epitaxial_{pair}": [*itertools.product(map("abc".index, pair), range(3))] for pair in ("ab", "ac", "bc")},
}
_ROUNDING = 1e-4  # of a cell that was typed with few digits


def in_cartesian(cell: Array, rotations: Array) -> Array:
    """Convert rotations from fractional to Cartesian coordinates."""
    return cell.T @ rotations @ np.linalg.inv(cell.T)


def free_strains(atoms: Atoms, kind: str) -> Array:
    """Return the projector onto the free strains, which acts on a strain's nine components.

    `kind` is a value of cell_dofree, or "periodic", which leaves a vacuum alone. "ibrav" keeps the cell's kind of
    lattice. Two kinds that are joined by + leave free what both do.
    """
    first, _, last = kind.rpartition("+")
    within = _projector(atoms, first or "all")
    if last in _HELD:
        free = _holding_vectors(atoms, last, within)
    else:
        free = _intersection(within, _projector(atoms, last)) if first else _projector(atoms, last)
    if not free.any():
        raise ValueError(f"the pw.x input asks for what is not supported: cell_dofree='ibrav+{last}' frees no strain")
    return free


def _intersection(first: Array, second: Array) -> Array:
    """Return the projector onto what both projectors keep."""
    values, vectors = np.linalg.eigh(first + second)
    shared = vectors[:, values > 2 - _ROUNDING**2]
    return shared @ shared.T


def _holding_vectors(atoms: Atoms, kind: str, within: Array) -> Array:
    """Return the projector onto the strains in `within` that leave the held lattice vectors exactly as they are.

    pw.x may also shear the cell along a held vector, which takes a rotation too. Both reach the same structure only
    if the crystal's symmetry forbids such a shear, so other cases are refused.
    """
    cell, every = atoms.cell.array, _projector(atoms, "all")
    across = np.eye(3) - projector_onto(cell[sorted({vector for vector, _ in _HELD[kind]})])
    free = _intersection(within, projector_onto([across @ strain @ across for strain in _STRAINS["all"]]))
    moved = [(vector, axis) for vector, axis in np.ndindex(3, 3) if (vector, axis) not in _HELD[kind]]
    deformations = [np.outer(np.linalg.inv(cell)[:, vector], np.eye(3)[axis]).ravel() for vector, axis in moved]
    of_pw_x = _intersection(within, projector_onto(np.array(deformations) @ every))
    rotations = in_cartesian(cell, space_group.operations_of(structure_of(atoms)).rotations)
    turns = [np.kron(rotation, rotation) for rotation in rotations]
    average = np.mean([turn for turn in turns if abs(turn @ of_pw_x - of_pw_x @ turn).max() < _ROUNDING], axis=0)
    if abs((np.eye(9) - free) @ average @ of_pw_x).max() > _ROUNDING:
        raise ValueError(
            f"the pw.x input asks for what is not supported: cell_dofree={kind!r} for a crystal whose symmetry lets "
            "the cell shear along a held vector"
        )
    return free


def _projector(atoms: Atoms, kind: str) -> Array:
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
