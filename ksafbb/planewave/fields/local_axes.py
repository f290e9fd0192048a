"""Turns a noncollinear density into two spins along the local direction of m, for a collinear functional.

The spins are (n +- |m|) / 2 (Kübler et al., J. Phys. F 18, 469, 1988). As in pw.x, a GGA gives |m| the sign of m along
the magnet's axis if the initial moments are all parallel. A collinear magnet then has its collinear gradient also where
m changes sign. That form has kinks where m vanishes, at which a descent would stick. It also jumps where m lies across
the axis, and a descent would seek out the gradient of that jump. Both are smoothed here.
"""

from collections.abc import Callable

import numpy as np

from ...stiefel.algebra import Array
from .field import Field, PotentialSum

# From some points and their spins: the energy density at zero gradient, and its derivatives by those spins.
LocalPart = Callable[[Array, Array], tuple[Array, Array]]

_PARALLEL = 1e-6  # the sine of an angle between moments
_WEAK = 0.01  # m / n
_ACROSS = 0.25  # the squared tangent of the angle between m and the axis: 27 degrees
_TINY = 1e-15  # electrons / bohr^3


def are_parallel(moments: Array) -> bool:
    """Tell whether all moments (atom, xyz) lie along one axis."""
    sizes = np.linalg.svd(moments, compute_uv=False)
    return bool(sizes[1:].sum() <= _PARALLEL * sizes[0])


def common_axis(moments: Array) -> Array:
    """Return the direction of the longest of some parallel moments, or z if they all vanish."""
    longest = moments[np.linalg.norm(moments, axis=1).argmax()]
    return longest / np.linalg.norm(longest) if longest.any() else np.array([0.0, 0.0, 1.0])


def _two_spins(first: Array, second: Array) -> Array:
    """Return half the sum and half the difference. This map is its own transpose."""
    return np.array([first + second, first - second]) / 2


class LocalAxes:
    """Holds the two `spins` of a density (n, m) for an LDA, and takes their potential back to (v, B)."""

    energy = 0.0  # that the functional of those spins lacks

    def __init__(self, density: Field, local_part: LocalPart) -> None:
        self._grid, self._charge, self._m = density.grid, density.values[0].ravel(), density.values[1:].reshape(3, -1)
        self._local_part, self._size = local_part, np.sqrt(np.einsum("xp,xp->p", self._m, self._m) + _TINY**2)
        (values, smooth), mesh = self._magnetisations(), self._grid.mesh
        waves = None if smooth is None else _two_spins(density.waves[0], self._grid.to_fourier(smooth.reshape(mesh)))
        self.spins = Field(self._grid, _two_spins(self._charge, values).reshape(2, *mesh), waves)

    def _magnetisations(self) -> tuple[Array, Array | None]:
        """Return the difference between the spins, and the one whose gradient counts."""
        return self._size, None

    def _add_fields(self, of_values: Array, of_gradient: Array, out: Array) -> None:
        """Add to (v, B) in `out`, from the energy's derivatives by those two."""
        out[1:] += of_values / self._size * self._m

    def add_potential(self, of_spins: PotentialSum, potential: PotentialSum) -> None:
        """Add dE/dn and dE/dm to `potential`, from the potential of the two spins. That of `energy` is included."""
        out, (scalar, field) = potential.values.reshape(4, -1), _two_spins(*of_spins.values.reshape(2, -1))
        out[0] += scalar
        of_gradient = np.zeros_like(field)
        if of_spins.waves.any():
            waves = _two_spins(*of_spins.waves)
            potential.waves[0] += waves[0]
            of_gradient = self._grid.to_real(waves[1]).ravel()
        self._add_fields(field, of_gradient, out)

    def slopes_of_energy(self) -> tuple[Array, float]:
        """Return the derivative of `energy` by a core charge on the mesh, and that by the logarithm of m."""
        return np.zeros(self._grid.mesh), 0.0


class RoundedAxes(LocalAxes):
    """Serves a GGA, for whose gradient a cubic rounds off the tip of the cone |m|."""

    def _magnetisations(self) -> tuple[Array, Array]:
        self._points = points = np.flatnonzero(self._size < _WEAK * abs(self._charge))
        self._x = x = self._size[points] / (_WEAK * abs(self._charge[points]))
        rounded = self._size.copy()
        rounded[points] *= x * (1.5 - x * x / 2)
        return self._size, rounded

    def _add_fields(self, of_values: Array, of_gradient: Array, out: Array) -> None:
        points, x = self._points, self._x
        out[0, points] -= of_gradient[points] * 1.5 * x * (1 - x * x) * self._size[points] / self._charge[points]
        of_gradient[points] *= x * (3 - 2 * x * x)
        super()._add_fields(of_values + of_gradient, of_gradient, out)


class SignedAxes(LocalAxes):
    """Serves a GGA in a nearly collinear magnet, as p sqrt(1 + q), where p is the part of m along the axis.

    q = (m^2 - p^2) / p^2 would give the signed |m|. It levels off where m lies across the axis, and where p is weak.
    `energy` gives those points the local part of their whole |m| back. The axis is the principal one of m, so that it
    turns with the magnet and favours no direction.
    """

    def _magnetisations(self) -> tuple[Array, Array]:
        self._spreads, self._axes = np.linalg.eigh((self._m @ self._m.T).astype(float))
        self._along = along = self._axes[:, -1].astype(self._m.dtype) @ self._m
        signed, weak = np.copysign(self._size, along), _WEAK * abs(self._charge) + 1e3 * _TINY
        self._points = points = np.flatnonzero((abs(along) < weak) | (self._size**2 > (1 + _ACROSS) * along**2))

        p, size, weak = along[points], self._size[points], weak[points]
        x = np.minimum((p / weak) ** 2, 1)
        square = np.where(x < 1, weak**2 * (1 + x * x) / 2, p * p)  # p^2, kept from zero
        q = (size - p) * (size + p) / square
        ratio = _ACROSS / np.maximum(q, _ACROSS)
        root = np.sqrt(1 + np.minimum(q, _ACROSS * (2 - ratio)))
        signed[points], by_q = p * root, p * ratio**2 / (2 * root * square)
        self._by_size, self._by_along = 2 * size * by_q, root - 2 * p * by_q * (1 + q * x)
        self._by_n = -by_q * q * weak * (1 - x * x) * _WEAK * np.sign(self._charge[points])

        whole, seen = (self._local_part(points, _two_spins(self._charge[points], m)) for m in (size, signed[points]))
        self.energy = float(np.sum(whole[0] - seen[0], dtype=float)) * self._grid.element
        (by_n, self._whole_field), (seen_by_n, self._seen_field) = _two_spins(*whole[1]), _two_spins(*seen[1])
        self._lacking_potential, self._seen = by_n - seen_by_n, signed[points]
        return signed, signed

    def _add_fields(self, of_values: Array, of_gradient: Array, out: Array) -> None:
        field, points, m = of_values + of_gradient, self._points, self._m
        own = field[points] - self._seen_field
        out[0, points] += own * self._by_n + self._lacking_potential
        by_size, by_along = field * np.copysign(1, self._along), np.zeros_like(field)
        by_size[points], by_along[points] = own * self._by_size + self._whole_field, own * self._by_along
        super()._add_fields(by_size, of_gradient, out)
        # The axis turns by first-order perturbation theory.
        others, gaps = self._axes[:, :2], self._spreads[2] - self._spreads[:2] + _TINY**2
        torque = (others @ (others.T @ (m @ by_along) / gaps)).astype(m.dtype)
        out[1:] += np.outer(self._axes[:, -1].astype(m.dtype), by_along + torque @ m) + np.outer(torque, self._along)

    def slopes_of_energy(self) -> tuple[Array, float]:
        potential = np.zeros(self._grid.mesh)
        potential.flat[self._points] = self._lacking_potential
        products = self._whole_field @ self._size[self._points] - self._seen_field @ self._seen
        return potential, float(products) * self._grid.element
