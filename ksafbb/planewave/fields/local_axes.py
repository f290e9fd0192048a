"""Turns a noncollinear density into two spins along the local direction of m, for a collinear functional.

The spins are (n +- |m|) / 2 (Kübler et al., J. Phys. F 18, 469, 1988). As in pw.x, |m| takes the sign of m along the
initial moments if those are all parallel. A collinear magnet then has its collinear gradient also where m changes sign.
That sign would make the energy jump where m lies across the axis, and a line search would stick there. So it passes
smoothly from -1 to 1, at the points where m is both weak and nearly perpendicular.
"""

import numpy as np

from ...stiefel.algebra import Array
from .field import Field, PotentialSum

_PARALLEL = 1e-6  # the sine of an angle between moments
_WEAK, _ACROSS = 0.01, 0.3  # the part of m along the axis, over n and over |m|, within which the sign passes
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
        self._grid = grid
        self._passing: tuple[Array, Array] | None = None
        self._by_m = m / size  # the derivatives of the signed size
        if axis is not None:
            self._give_sign(charge.ravel(), size.reshape(-1), axis.astype(m.dtype))
        waves = density.waves[0], grid.to_fourier(size)
        self.spins = Field(grid, *(np.array([a + b, a - b]) / 2 for a, b in ((charge, size), waves)))

    def _give_sign(self, charge: Array, size: Array, axis: Array) -> None:
        """Multiply the size by a sign that is (3x - x^3) / 2 for |x| < 1, and change its derivatives to match."""
        by_m = self._by_m.reshape(3, -1)
        cosine = axis @ by_m
        near = np.flatnonzero(abs(cosine) < _ACROSS)
        n = np.maximum(abs(charge[near]), 1e-9)
        squares = (size[near] / (_WEAK * n)) ** 2
        steepness = np.sqrt(squares + _ACROSS**-2)
        x = np.clip(cosine[near] * steepness, -1, 1)
        sign, slope = np.copysign(1, cosine), 1.5 * (1 - x * x)
        sign[near] = x * (1.5 - x * x / 2)
        stretch = slope * x / steepness**2
        turning = slope * steepness * axis[:, None] - stretch / _ACROSS**2 * by_m[:, near]
        self._passing = near, -stretch * squares * size[near] / np.copysign(n, charge[near])  # the derivatives by n
        size *= sign
        by_m *= sign
        by_m[:, near] += turning

    def add_potential(self, of_spins: PotentialSum, potential: PotentialSum) -> None:
        values, waves = of_spins.values, of_spins.waves
        potential.values[0] += (values[0] + values[1]) / 2
        field = (values[0] - values[1]) / 2
        if waves.any():
            potential.waves[0] += (waves[0] + waves[1]) / 2
            field += self._grid.to_real((waves[0] - waves[1]) / 2)
        potential.values[1:] += field * self._by_m
        if self._passing:
            near, by_n = self._passing
            potential.values[0].flat[near] += field.flat[near] * by_n
