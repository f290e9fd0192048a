"""Evaluates the Coulomb kernel of exact exchange, full / r + short erfc(omega r) / r, in Fourier space.

It diverges at q + G = 0, where the value follows Gygi and Baldereschi (PRB 34, 4405, 1986) as pw.x has it. The
extrapolation of Nguyen and de Gironcoli (PRB 79, 205114, 2009) passes over the mesh of twice the spacing. The spherical
cut is Spencer and Alavi's (PRB 77, 193110, 2008).
"""

from typing import NamedTuple

import numpy as np

from ...core.structure import Mesh
from ...stiefel.algebra import Array
from ...xc.functional import ExactShare
from ..fields.grid import sphere_indices

_AT_ORIGIN = 1e-10  # 1/bohr^2
_NEGLIGIBLE = 36.0  # of a Gaussian's exponent


def _integral_less_sum(lattice: Array, alpha: float) -> float:
    """Return the integral of 4 pi exp(-alpha G^2) / G^2 over all G, less its sum over the cell's G != 0.

    Until the Gaussian in real space reaches its images, that changes with alpha only by the term at G = 0.
    So the sum takes the largest such alpha, which needs the fewest waves.
    """
    inverse = np.linalg.inv(lattice)
    least_height = 1 / np.linalg.norm(inverse, axis=0).max()
    largest = max(alpha, least_height**2 / (4 * _NEGLIGIBLE))
    miller = sphere_indices(lattice, _NEGLIGIBLE / (2 * largest), np.zeros((1, 3)))[0]
    squares = np.sum((2 * np.pi * miller[miller.any(axis=1)] @ inverse.T) ** 2, axis=1)
    integral = abs(np.linalg.det(lattice)) / np.sqrt(np.pi * largest)
    return float(integral - 4 * np.pi * np.sum(np.exp(-largest * squares) / squares) + 4 * np.pi * (largest - alpha))


class ExchangeKernel(NamedTuple):
    """Evaluates the kernel of a hybrid in a crystal, with one treatment of its divergence."""

    share: ExactShare
    treatment: str
    extrapolated: bool
    qmesh: Mesh
    ecut: float  # the orbitals', which sets the width of the auxiliary Gaussian

    def _plain(self, squares: Array, lattice: Array) -> Array:
        full, short, omega = self.share
        numerator: Array | float = full - short * np.expm1(squares / (-4 * omega**2)) if short else full
        if self.treatment == "spherical":
            numerator = numerator * (1 - np.cos(self.radius(lattice) * np.sqrt(squares)))
        return 4 * np.pi * numerator / np.maximum(squares, _AT_ORIGIN)

    def radius(self, lattice: Array) -> float:
        return 0.49 * float(min(np.linalg.norm(lattice, axis=1) * self.qmesh))

    def _weights(self, steps: list[Array]) -> Array | float:
        """Return the weights of the extrapolation. `steps` are q + G along each axis, in steps of the q-mesh."""
        first, second, third = (np.round(step) % 2 == 0 for step in steps)
        return 8 / 7 * ~(first & second & third) if self.extrapolated else 1.0

    def at_origin(self, lattice: Array) -> float:
        """Return the value at q + G = 0. Gygi and Baldereschi's makes the sum over a Gaussian equal its integral."""
        (full, short, omega), alpha = self.share, 5 / self.ecut
        if self.treatment == "spherical":
            return 2 * np.pi * full * self.radius(lattice) ** 2
        if self.treatment == "none":
            return np.pi * short / omega**2 if short and not self.extrapolated else 0.0
        supercell = lattice * np.array(self.qmesh)[:, None]
        long_range = short * self._missed_by_sum(supercell, alpha + 1 / (4 * omega**2)) if short else 0.0
        finite_part = 0.0 if self.extrapolated else 4 * np.pi * alpha * full
        return (full + short) * self._missed_by_sum(supercell, alpha) - long_range + finite_part

    def _missed_by_sum(self, supercell: Array, alpha: float) -> float:
        missed = _integral_less_sum(supercell, alpha)
        return 8 / 7 * (missed - _integral_less_sum(supercell / 2, alpha)) if self.extrapolated else missed

    def __call__(self, waves: list[Array], lattice: Array, origin: float) -> Array:
        """Evaluate the kernel at q + G, three arrays of fractions that broadcast. `origin` is from `at_origin`."""
        squares = wave_squares(waves, lattice)
        weights = self._weights([wave * count for wave, count in zip(waves, self.qmesh, strict=True)])
        return np.where(squares < _AT_ORIGIN, origin, weights * self._plain(squares, lattice))


def wave_squares(waves: list[Array], lattice: Array) -> Array:
    """Return |q + G|^2, from three arrays of fractions that broadcast."""
    (h, k, l), metric = waves, 4 * np.pi**2 * np.linalg.inv(lattice @ lattice.T)
    plane = metric[0, 0] * h**2 + 2 * metric[0, 1] * h * k + metric[1, 1] * k**2
    return np.maximum(plane + l * (2 * metric[0, 2] * h + 2 * metric[1, 2] * k + metric[2, 2] * l), 0.0)
