"""Does the work in real space on magnetic spinors, whose density and potential are 2 x 2 matrices in the spin.

A spinor (u, d) is four real fields. Its density is n = |u|^2 + |d|^2, m_x + i m_y = 2 u* d and m_z = |u|^2 - |d|^2.
"""

import numpy as np

from ...stiefel.algebra import Array
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.stacks import Stack
from . import compiled
from .real_space import RealSpace

# From |u|^2, |d|^2 and the two parts of u* d to (n, m). Its transpose takes (v, B) to what multiplies those.
_TO_COMPONENTS = np.array([[1, 1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2], [1, -1, 0, 0]], np.float32)
_TO_MATRIX = _TO_COMPONENTS.T / np.array([1, 1, 2, 2], np.float32)[:, None]  # V_uu, V_dd, B_x and B_y


class NoncollinearRealSpace(RealSpace):
    """Computes (n, m) and applies v + B . sigma, by transforms in NumPy."""

    components = (4,)

    def permuted(self, potential: Array) -> Array:
        return _TO_MATRIX @ super().permuted(potential)

    def unpermuted(self, fields: Array) -> Array:
        return super().unpermuted(_TO_COMPONENTS @ fields)

    def _felt(self, stack: Stack, potential: Array) -> Array:
        return potential

    def _weighted_squares(self, fields: Array, weights: Array, spare: Array) -> Array:
        a, b, c, d = fields.reshape(-1, 4, self.grid.size).swapaxes(0, 1)  # u = a + ib, and d = c + id
        return weights.ravel()[::4] @ np.array([a * a + b * b, c * c + d * d, a * c + b * d, a * d - b * c])

    def _multiply(self, fields: Array, potential: Array, out: Array) -> None:
        (a, b, c, d), (up, down, x, y) = fields.reshape(-1, 4, self.grid.size).swapaxes(0, 1), potential
        products = up * a + x * c + y * d, up * b + x * d - y * c, down * c + x * a - y * b, down * d + x * b + y * a
        np.stack(products, axis=1, out=out.reshape(-1, 4, self.grid.size))


class CompiledNoncollinearRealSpace(NoncollinearRealSpace, compiled.CompiledRealSpace):
    """Does the same in C."""


def real_space(basis: PlaneWaveBasis, stored: float) -> RealSpace:
    """Build the compiled transforms if they are available, and else those in NumPy."""
    return compiled.real_space(basis, stored, CompiledNoncollinearRealSpace, NoncollinearRealSpace)
