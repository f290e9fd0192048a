"""Turns a noncollinear density into two spins along the local direction of m, for a collinear functional.

The spins are (n +- |m|) / 2 (Kübler et al., J. Phys. F 18, 469, 1988). As in pw.x, |m| takes the sign of m along the
initial moments if those are all parallel. A collinear magnet then has its collinear gradient also where m changes sign.

A GGA of that form has kinks where m vanishes, and jumps where it lies across the axis. A descent would stick at both,
so they are smoothed where the polarisation is weak.
"""

from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Array
from .field import Field, PotentialSum

_PARALLEL = 1e-6  # the sine of an angle between moments
_WEAK = 0.01  # |m| / n
_ACROSS = 0.3  # the cosine of the angle between m and the axis
_TINY = 1e-15  # electrons / bohr^3


def common_axis(moments: Array) -> Array | None:
    """Return the unit vector along which all moments (atom, xyz) lie, if there is one."""
    lengths = np.linalg.norm(moments, axis=1)
    axis = moments[lengths.argmax()] / lengths.max()
    return axis if (np.linalg.norm(np.cross(moments, axis), axis=1) <= _PARALLEL * lengths).all() else None


class _Smoothing(NamedTuple):
    """Holds what takes the place of |m| at some points, with its derivatives."""

    points: Array
    size: Array
    by_n: Array
    by_m: Array  # (xyz, point)


def _step(x: Array) -> tuple[Array, Array]:
    """Return a cubic that rises from -1 at x = -1 to 1 at x = 1, and its slope."""
    x = np.clip(x, -1, 1)
    return x * (1.5 - x * x / 2), 1.5 * (1 - x * x)


def _rounded(charge: Array, size: Array, directions: Array) -> _Smoothing:
    """Round off the tip of the cone |m|."""
    points = np.flatnonzero(size < _WEAK * abs(charge))
    n, size = charge[points], size[points]
    step, slope = _step(x := size / (_WEAK * abs(n)))
    return _Smoothing(points, size * step, -size * slope * x / n, (step + slope * x) * directions[:, points])


def _passing(charge: Array, size: Array, directions: Array, axis: Array, cosines: Array) -> _Smoothing:
    """Let the sign pass smoothly from -1 to 1, where the part of m along the axis is small beside both n and |m|."""
    points = np.flatnonzero(abs(cosines) < _ACROSS)
    n, size = np.copysign(np.maximum(abs(charge[points]), 1e-9), charge[points]), size[points]
    squares = (size / (_WEAK * n)) ** 2
    steepness = np.sqrt(squares + _ACROSS**-2)
    sign, slope = _step(x := cosines[points] * steepness)
    stretch = slope * x / steepness**2
    by_m = (sign - stretch / _ACROSS**2) * directions[:, points] + slope * steepness * axis[:, None]
    return _Smoothing(points, size * sign, -stretch * squares * size / n, by_m)


class LocalAxes:
    """Holds the two `spins` of a density (n, m), and takes their potential back to (v, B).

    With `for_gradients`, their waves are smoothed. So are their values if there is an `axis`, since a GGA needs one
    sign for both.
    """

    def __init__(self, density: Field, axis: Array | None, for_gradients: bool) -> None:
        charge, m, grid = density.values[0].ravel(), density.values[1:].reshape(3, -1), density.grid
        size = np.sqrt(np.einsum("xp,xp->p", m, m) + _TINY**2)
        self._grid, self._directions, self._is_signed = grid, m / size, for_gradients and axis is not None
        self._smoothing: _Smoothing | None = None
        if for_gradients and axis is not None:
            cosines = (axis := axis.astype(m.dtype)) @ self._directions
            self._smoothing = _passing(charge, size, self._directions, axis, cosines)
            size *= (signs := np.copysign(1, cosines))
            self._directions *= signs
        elif for_gradients:
            self._smoothing = _rounded(charge, size, self._directions)
        waves = None
        if self._smoothing:
            smooth = size if self._is_signed else size.copy()
            smooth[self._smoothing.points] = self._smoothing.size
            waves = _two_spins(density.waves[0], grid.to_fourier(smooth.reshape(grid.mesh)))
        self.spins = Field(grid, _two_spins(charge, size).reshape(2, *grid.mesh), waves)

    def add_potential(self, of_spins: PotentialSum, potential: PotentialSum) -> None:
        """Add dE/dn and dE/dm to `potential`, from the potential of the two spins."""
        values, (scalar, field) = potential.values.reshape(4, -1), _two_spins(*of_spins.values.reshape(2, -1))
        values[0] += scalar
        if self._smoothing:
            waves = _two_spins(*of_spins.waves)
            potential.waves[0] += waves[0]
            field += (of_gradient := self._grid.to_real(waves[1]).ravel())
            points, _, by_n, by_m = self._smoothing
            smoothed = (field if self._is_signed else of_gradient)[points]
            field[points] -= smoothed
            values[0, points] += smoothed * by_n
            values[1:, points] += smoothed * by_m
        values[1:] += field * self._directions


def _two_spins(first: Array, second: Array) -> Array:
    """Return half the sum and half the difference. This map is its own transpose."""
    return np.array([first + second, first - second]) / 2
