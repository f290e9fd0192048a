"""Puts a molecule in a cell."""

from dataclasses import replace

import numpy as np

from ...core.structure import Structure

_MARGIN = 7.0  # bohr from the outermost nuclei to the walls
_ANION_MARGIN = 9.0
_SLACK = 1.5  # how much of the margin a moving atom may take before the box is made anew


def boxed(molecule: Structure, charge: float, previous: Structure | None = None) -> Structure:
    """Put a molecule in a box. Keep the `previous` box while it fits, so that the energy is smooth along a path."""
    margin = _ANION_MARGIN if charge < 0 else _MARGIN
    if previous is not None:
        positions = molecule.positions - previous.origin
        if (positions > margin - _SLACK).all() and (positions < previous.cell.diagonal() - margin + _SLACK).all():
            return replace(molecule, positions=positions, lattice=previous.lattice, origin=previous.origin)
    origin = molecule.positions.min(axis=0) - margin
    lattice = np.diag(molecule.positions.max(axis=0) + margin - origin)
    return replace(molecule, positions=molecule.positions - origin, lattice=lattice, origin=origin)
