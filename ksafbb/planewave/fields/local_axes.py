"""Turns a noncollinear density into two spins along the local direction of m, for a collinear functional.

The spins are (n +- |m|) / 2 (Kübler et al., J. Phys. F 18, 469, 1988). As in pw.x, a GGA gives |m| the sign of m along
the magnet's axis if the initial moments are all parallel. A collinear magnet then has its collinear gradient also where
m changes sign. That form has kinks where m vanishes, and jumps where m lies across the axis. A descent would stick at
both, so they are smoothed where the polarisation is weak.
"""

import numpy as np

from ...stiefel.algebra import Array
from .field import Field, PotentialSum

_PARALLEL = 1e-6  # the sine of an angle between moments
_WEAK = float(__import__("os").environ.get("EPS", 0.01))  # m / n
_TINY = 1e-15  # electrons / bohr^3


def are_parallel(moments: Array) -> bool:
    """Tell whether all moments (atom, xyz) lie along one axis."""
    sizes = np.linalg.svd(moments, compute_uv=False)
    return bool(sizes[1:].sum() <= _PARALLEL * sizes[0])


def _two_spins(first: Array, second: Array) -> Array:
    """Return half the sum and half the difference. This map is its own transpose."""
    return np.array([first + second, first - second]) / 2


class _Step:
    """Holds a cubic that rises from -1 to 1 as a magnetisation passes through the weak range, and its slopes."""

    def __init__(self, magnetisation: Array, charge: Array) -> None:
        self.points = np.flatnonzero(abs(magnetisation) < _WEAK * abs(charge))  # within that range
        n = charge[self.points]
        x = magnetisation[self.points] / (_WEAK * abs(n))
        slope = 1.5 * (1 - x * x)
        self.values, self.by_magnetisation, self.by_n = x * (1.5 - x * x / 2), slope / (_WEAK * abs(n)), -slope * x / n


class LocalAxes:
    """Holds the two `spins` of a density (n, m) for an LDA, and takes their potential back to (v, B)."""

    def __init__(self, density: Field) -> None:
        self._grid, self._charge, self._m = density.grid, density.values[0].ravel(), density.values[1:].reshape(3, -1)
        self._size = np.sqrt(np.einsum("xp,xp->p", self._m, self._m) + _TINY**2)
        values, smooth = self._magnetisations()
        waves = None if smooth is None else _two_spins(density.waves[0], self._grid.to_fourier(smooth.reshape(self._grid.mesh)))
        self.spins = Field(self._grid, _two_spins(self._charge, values).reshape(2, *self._grid.mesh), waves)

    def _magnetisations(self) -> tuple[Array, Array | None]:
        """Return the difference between the spins, and the one whose gradient counts."""
        return self._size, None

    def _add_fields(self, of_values: Array, of_gradient: Array, out: Array) -> None:
        """Add to (v, B) in `out`, from the energy's derivatives by those two."""
        out[1:] += of_values / self._size * self._m

    def add_potential(self, of_spins: PotentialSum, potential: PotentialSum) -> None:
        """Add dE/dn and dE/dm to `potential`, from the potential of the two spins."""
        out, (scalar, field) = potential.values.reshape(4, -1), _two_spins(*of_spins.values.reshape(2, -1))
        out[0] += scalar
        of_gradient = np.zeros_like(field)
        if of_spins.waves.any():
            waves = _two_spins(*of_spins.waves)
            potential.waves[0] += waves[0]
            of_gradient = self._grid.to_real(waves[1]).ravel()
        self._add_fields(field, of_gradient, out)


class RoundedAxes(LocalAxes):
    """Serves a GGA, for whose gradient the tip of the cone |m| is rounded off."""

    def _magnetisations(self) -> tuple[Array, Array]:
        self._step, rounded = _Step(self._size, self._charge), self._size.copy()
        rounded[self._step.points] *= self._step.values
        return self._size, rounded

    def _add_fields(self, of_values: Array, of_gradient: Array, out: Array) -> None:
        step, size = self._step, self._size[self._step.points]
        out[0, step.points] += of_gradient[step.points] * size * step.by_n
        of_gradient[step.points] *= step.values + size * step.by_magnetisation
        super()._add_fields(of_values + of_gradient, of_gradient, out)


class SignedAxes(LocalAxes):
    """Serves a GGA in a nearly collinear magnet. With p the part of m along the axis, it sees p + (|m| - |p|) step(p).

    The axis is the principal one of m, so that it turns with the magnet and favours no direction.
    """

    def _magnetisations(self) -> tuple[Array, Array]:
        self._spreads, self._axes = np.linalg.eigh((self._m @ self._m.T).astype(float))
        self._along = self._axes[:, -1].astype(self._m.dtype) @ self._m
        self._step, self._signs = _Step(self._along, self._charge), np.sign(self._along)
        self._signs[self._step.points] = self._step.values
        signed = self._along + (self._size - abs(self._along)) * self._signs
        return signed, signed

    def _add_fields(self, of_values: Array, of_gradient: Array, out: Array) -> None:
        field, step, m, along = of_values + of_gradient, self._step, self._m, self._along
        excess = (field * (self._size - abs(along)))[step.points]
        out[0, step.points] += excess * step.by_n
        by_along = field * (1 - abs(self._signs))
        by_along[step.points] += excess * step.by_magnetisation
        # The axis turns by first-order perturbation theory.
        others, gaps = self._axes[:, :2], self._spreads[2] - self._spreads[:2] + _TINY**2
        torque = (others @ (others.T @ (m @ by_along) / gaps)).astype(m.dtype)
        out[1:] += np.outer(self._axes[:, -1].astype(m.dtype), by_along + torque @ m) + np.outer(torque, along)
        super()._add_fields(field * self._signs, of_gradient, out)
