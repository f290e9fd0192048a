"""The potential of a charge density: periodic, or isolated in its cell."""

import numpy as np
import scipy

from ...core.vacuum import vacuum_gaps
from ...stiefel.algebra import Array
from ..fields.grid import Grid
from ..fields.precision import Precisions


class PeriodicCoulomb:
    """4 pi / G^2, with a uniform background in place of G = 0."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.kernel = np.zeros_like(grid.g_squared)
        np.divide(4 * np.pi, grid.g_squared, out=self.kernel, where=grid.sphere & (grid.g_squared > 0))
        self._kernel = Precisions(self.kernel)

    def potential_waves(self, waves: Array) -> Array:
        return waves * self._kernel.like(waves)


class IsolatedCoulomb:
    """1/r without images, by convolution on a doubled mesh (Hockney). The cell is cut open in its vacuum.

    The kernel is erf(r / sqrt(2) w) / r, which is smooth on the mesh, plus the short-ranged rest from Fourier space.
    Exact exchange has full / r + short erfc(omega r) / r in its place.
    """

    def __init__(self, grid: Grid, fractions: Array, full: float = 1.0, short: float = 0.0, omega: float = 0.0) -> None:
        self.grid = grid
        self.width = 6.5 / np.sqrt(2 * grid.cutoff)  # a Gaussian of this width falls to 1e-9 at the density's cutoff
        self.first_point = np.round(vacuum_gaps(fractions)[0] * grid.mesh).astype(int) % grid.mesh
        corner = self.first_point / grid.mesh
        self.positions = ((fractions - corner) % 1 + corner) @ grid.lattice  # the molecule in one piece
        n1, n2, n3 = grid.mesh
        doubled = Grid(2 * grid.lattice, (2 * n1, 2 * n2, 2 * n3), grid.cutoff, grid.workers)
        g_squared = np.maximum(doubled.g_squared, 1e-30)

        def long_ranged(width: float) -> Array:
            return doubled.to_fourier(self._smooth_kernel(doubled, width)).real * doubled.volume

        def short_ranged(width: float) -> Array:
            return -4 * np.pi * np.expm1(-(width**2) / 2 * g_squared) / g_squared

        kernel = whole = short_ranged(self.width) + long_ranged(self.width)
        if short:
            reach = np.sqrt(0.5) / omega
            kernel = full * whole + short * (whole - long_ranged(reach) if reach > self.width else short_ranged(reach))
        elif full != 1:
            kernel = full * whole
        self._kernel = Precisions(kernel)

    @staticmethod
    def _smooth_kernel(doubled: Grid, width: float) -> Array:
        (i, j, k), metric = np.ix_(*map(np.fft.fftfreq, doubled.mesh)), doubled.lattice @ doubled.lattice.T
        plane = metric[0, 0] * i**2 + 2 * metric[0, 1] * i * j + metric[1, 1] * j**2 + 1e-30
        r = np.sqrt(plane + k * (2 * metric[0, 2] * i + 2 * metric[1, 2] * j + metric[2, 2] * k))
        return scipy.special.erf(r / (np.sqrt(2) * width)) / r

    def potential(self, density: Array) -> Array:
        (n1, n2, n3), workers = self.grid.mesh, self.grid.workers
        # One axis at a time, which skips the lines that are all padding.
        work = scipy.fft.rfft(np.roll(density, -self.first_point, (0, 1, 2)), 2 * n3, axis=2, workers=workers)
        work = scipy.fft.fft(work, 2 * n2, axis=1, workers=workers)
        work = scipy.fft.fft(work, 2 * n1, axis=0, workers=workers)
        work *= self._kernel.like(density)
        work = scipy.fft.ifft(work, axis=0, overwrite_x=True, workers=workers)[:n1]
        work = scipy.fft.ifft(work, axis=1, overwrite_x=True, workers=workers)[:, :n2]
        return np.roll(scipy.fft.irfft(work, 2 * n3, axis=2, workers=workers)[..., :n3], self.first_point, (0, 1, 2))


Coulomb = PeriodicCoulomb | IsolatedCoulomb
