"""Holds the derivatives of an energy by the ions' positions and by a strain of the cell."""

from typing import NamedTuple

from ...stiefel.algebra import Array


class Derivatives(NamedTuple):
    """Holds forces and a strain derivative, both taken at fixed coefficients of the orbitals."""

    forces: Array | float = 0.0  # -dE/dR, with axes (atom, xyz)
    strain: Array | float = 0.0  # dE/d(strain). It is not used where the boundary has no stress

    def plus(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(self.forces + other.forces, self.strain + other.strain)
