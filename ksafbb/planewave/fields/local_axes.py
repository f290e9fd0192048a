"""Turns a noncollinear density into two spins along the local direction of m, for a collinear functional.

The spins are (n +- |m|) / 2 (Kübler et al., J. Phys. F 18, 469, 1988). As in pw.x, |m| takes the sign of m along the
initial moments if those are all parallel. A collinear magnet then has its collinear gradient also where m changes sign.
"""

import numpy as np

from ...stiefel.algebra import Array
from .field import Field, PotentialSum

_PARALLEL = 1e-6  # the sine of an angle between moments
_TINY = 1e-15  # electrons / bohr^3


def common_axis(moments: Array) -> Array | None:
    """Return the unit vector along which all moments (atom, xyz) lie, if there is one."""
    lengths = np.linalg.norm(moments, axis=1)
    axis = moments[lengths.argmax()] / lengths.max()
    return axis if (np.linalg.norm(np.cross(moments, axis), axis=1) <= _PARALLEL * lengths).all() else None


class LocalAxes:
    """Holds the two `spins` of a density (n, m), and takes their potential back to (v, B)."""

    def __init__(self, density: Field, axis: Array | None) -> None:
        charge, m, grid = density.values[0], density.values[1:], density.grid
        size = np.sqrt(np.einsum("x...,x...->...", m, m) + _TINY**2)
        if axis is not None:
            np.copysign(size, np.tensordot(axis.astype(m.dtype), m, 1), out=size)
        self._grid, self._directions = grid, m / size
        waves = density.waves[0], grid.to_fourier(size)
        self.spins = Field(grid, *(np.array([a + b, a - b]) / 2 for a, b in ((charge, size), waves)))

    def add_potential(self, of_spins: PotentialSum, potential: PotentialSum) -> None:
        values, waves = of_spins.values, of_spins.waves
        potential.values[0] += (values[0] + values[1]) / 2
        field = (values[0] - values[1]) / 2
        if waves.any():
            potential.waves[0] += (waves[0] + waves[1]) / 2
            field += self._grid.to_real((waves[0] - waves[1]) / 2)
        potential.values[1:] += field * self._directions
