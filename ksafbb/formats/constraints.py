"""A file's flags for fixed atoms, as ASE's constraints."""

from typing import Any, Literal

import numpy as np
from ase import Atoms
from numpy.typing import NDArray


def fix(atoms: Atoms, fixed: NDArray, along: Literal["xyz", "cell"]) -> None:
    """`fixed` has the axes (atom, direction)."""
    if not fixed.any():  # ase.constraints is slow to import
        return
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    in_part = FixCartesian if along == "xyz" else FixScaled
    constraints: list[Any] = list(atoms.constraints)
    for mask in np.unique(fixed[fixed.any(axis=1)], axis=0):
        indices = np.flatnonzero((fixed == mask).all(axis=1))
        constraints.append(FixAtoms(indices) if mask.all() else in_part(indices, mask))
    atoms.set_constraint(constraints)
