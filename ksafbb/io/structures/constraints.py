"""Converts between a file's flags for fixed atoms and ASE's constraints."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from ase import Atoms
from numpy.typing import NDArray

from ...stiefel.algebra import Array


def fix(atoms: Atoms, fixed: NDArray, along: Literal["xyz", "cell"]) -> None:
    """Add constraints to the atoms. `fixed` has the axes (atom, direction)."""
    if not fixed.any():  # ase.constraints is slow to import
        return
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    in_part = FixCartesian if along == "xyz" else FixScaled
    constraints: list[Any] = list(atoms.constraints)
    for mask in np.unique(fixed[fixed.any(axis=1)], axis=0):
        indices = np.flatnonzero((fixed == mask).all(axis=1))
        constraints.append(FixAtoms(indices) if mask.all() else in_part(indices, mask))
    atoms.set_constraint(constraints)


def projector_onto(vectors: Sequence[Array] | Array) -> Array:
    """Return the orthogonal projector onto the span of these vectors."""
    columns = np.reshape(vectors, (len(vectors), -1)).T
    return columns @ np.linalg.pinv(columns, 1e-6)


def check_constraints(atoms: Atoms) -> None:
    """Refuse the constraints that `free_directions` cannot express: all but those that hold each atom by itself."""
    if not atoms.constraints:
        return
    from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled

    for constraint in atoms.constraints:
        if not isinstance(constraint, FixAtoms | FixCartesian | FixedLine | FixedPlane | FixScaled):
            raise ValueError(
                f"relax and md can hold an atom in a place, on a line or in a plane, and cannot apply "
                f"{type(constraint).__name__}: use one of ASE's optimisers or integrators with ksafbb.ase.AFBB"
            )


def free_directions(atoms: Atoms) -> Array:
    """Return, for each atom, the orthogonal projector onto the moves that its constraints allow.

    They are asked about moves, since FixScaled's projection of a force is wrong in an oblique cell.
    """
    if not atoms.constraints:
        return np.tile(np.eye(3), (len(atoms), 1, 1))
    trials = atoms.positions + np.eye(3)[:, None]
    for constraint, trial in itertools.product(atoms.constraints, trials):
        constraint.adjust_positions(atoms, trial)
    moves = (trials - atoms.positions).round(10)
    return np.array([projector_onto(own) for own in moves.swapaxes(0, 1)])
