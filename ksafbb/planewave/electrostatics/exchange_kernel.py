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
        steps = sphere_indices(supercell, _NEGLIGIBLE / (2 * alpha), np.zeros((1, 3)))[0]
        steps = steps[steps.any(axis=1)]
        squares = np.sum((2 * np.pi * steps @ np.linalg.inv(supercell).T) ** 2, axis=1)
        total = np.sum(self._weights(list(steps.T)) * self._plain(squares, lattice) * np.exp(-alpha * squares))
        integral = (full + short) / np.sqrt(alpha) - (short / np.sqrt(alpha + 1 / (4 * omega**2)) if short else 0.0)
        finite_part = 0.0 if self.extrapolated else 4 * np.pi * alpha * full
        return float(abs(np.linalg.det(supercell)) * integral / np.sqrt(np.pi) - total + finite_part)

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
