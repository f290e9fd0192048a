"""Transforms the pair densities of exact exchange, and solves Poisson's equation for them."""

import itertools
from functools import cached_property

import numpy as np
import scipy

from ...stiefel.algebra import Array
from ..fields.grid import Grid, smooth_size
from .exchange_kernel import ExchangeKernel, wave_squares

_AXES = (-3, -2, -1)
_KEPT_KERNELS = 1 << 23  # numbers
_STRAIN = 1e-5  # of the differences that give the kernel's slope


class PairMesh:
    """Finds the potentials of pair densities on an FFT grid of their own.

    A field has axes (orbital, *mesh), and holds an orbital's periodic part times the root of the volume.

    Products are cut at `cutoff`. Unless the mesh is `rough`, nothing folds back into that sphere.
    """

    def __init__(self, lattice: Array, kernel: ExchangeKernel, real: bool, cutoff: float, rough: bool = False) -> None:
        self._kernel, self.real, self._cutoff = kernel, real, cutoff
        diameter = np.sqrt(2 * cutoff) + np.sqrt(2 * (cutoff if rough else 4 * kernel.ecut))
        first, second, third = (smooth_size(int(n) + 1) for n in diameter * np.linalg.norm(lattice, axis=1) / 2 / np.pi)
        self.grid = Grid(lattice, (first, second, third), cutoff)
        self._shape = (first, second, third // 2 + 1 if real else third)
        self._kept: dict[tuple, Array] = {}

    def _places(self, miller: Array) -> tuple[Array, Array]:
        """Locate the waves in a Fourier array, and mark those that stand there as their opposites."""
        mirrored = self.real & (miller[:, 2] < 0)
        return np.ravel_multi_index(tuple(np.where(mirrored, -miller.T, miller.T)), self._shape, mode="wrap"), mirrored

    def _to_waves(self, fields: Array) -> Array:
        if self.real:
            return scipy.fft.rfftn(fields, axes=_AXES)
        return scipy.fft.fftn(fields, axes=_AXES, overwrite_x=True)

    def _to_fields(self, waves: Array) -> Array:
        if self.real:
            return scipy.fft.irfftn(waves, self.grid.mesh, axes=_AXES, norm="forward", overwrite_x=True)
        return scipy.fft.ifftn(waves, axes=_AXES, norm="forward", overwrite_x=True)

    def fields(self, miller: Array, coefficients: Array) -> Array:
        """Transform complex coefficients with axes (row, orbital) to values on the grid."""
        places, mirrored = self._places(miller)
        waves = np.zeros((coefficients.shape[1], np.prod(self._shape)), coefficients.dtype)
        waves[:, places[~mirrored]] = coefficients[~mirrored].T
        return self._to_fields(waves.reshape(-1, *self._shape))

    def coefficients(self, miller: Array, fields: Array) -> Array:
        """Transform fields back to coefficients, which are Hartley's for real orbitals. It overwrites `fields`."""
        places, mirrored = self._places(miller)
        values = self._to_waves(fields).reshape(len(fields), -1).take(places, axis=1).T / self.grid.size
        return values.real + np.where(mirrored[:, None], values.imag, -values.imag) if self.real else values

    def _waves(self, q: Array) -> list[Array]:
        """Return q + G in fractions, with each G nearest to -q."""
        axes = zip(self._shape, self.grid.mesh, q, strict=True)
        return list(np.ix_(*((np.arange(count) + part + n / 2) % n - n / 2 for count, n, part in axes)))

    def _inside(self, q: Array) -> Array:
        return wave_squares(self._waves(q), self.grid.lattice) <= 2 * self._cutoff * (1 + 1e-12)

    @cached_property
    def _origin(self) -> float:
        return self._kernel.at_origin(self.grid.lattice)

    def interaction(self, q: Array, dtype: np.dtype) -> Array:
        """Return the kernel that `potentials` takes for pair densities of this wavevector."""
        if (values := self._kept.get(key := (*q, dtype))) is None:
            values = self._kernel(self._waves(q), self.grid.lattice, self._origin) * self._inside(q)
            values = (values / (self.grid.size * self.grid.volume)).astype(dtype)
            if len(self._kept) * values.size < _KEPT_KERNELS:
                self._kept[key] = values
        return values

    def potentials(self, products: Array, interaction: Array) -> Array:
        """Return the potentials of pair densities. It overwrites `products`."""
        waves = self._to_waves(products)
        waves *= interaction
        return self._to_fields(waves)

    def spectra(self, products: Array) -> Array:
        """Return the squared Fourier amplitudes of pair densities."""
        return abs(self._to_waves(products) / self.grid.size) ** 2 * (self.grid.multiplicity if self.real else 1.0)

    @cached_property
    def _strained(self) -> dict[tuple[int, int], list[tuple[Array, float]]]:
        """The cells a small step ahead and behind in each component of the strain, with the kernel at q + G = 0."""
        cells = {}
        for a, b in itertools.combinations_with_replacement(range(3), 2):
            strain = np.outer(np.eye(3)[a], np.eye(3)[b]) * _STRAIN / 2
            lattices = (self.grid.lattice @ (np.eye(3) + sign * (strain + strain.T)) for sign in (1, -1))
            cells[a, b] = [(lattice, self._kernel.at_origin(lattice)) for lattice in lattices]
        return cells

    def strain_derivative(self, q: Array, spectrum: Array) -> Array:
        """Differentiate sum_G spectrum kernel / volume by the strain.

        Finite differences of the kernel serve every treatment of its divergence.
        """
        inside, result = self._inside(q), np.zeros((3, 3))
        waves, weights = [np.broadcast_to(axis, inside.shape)[inside] for axis in self._waves(q)], spectrum[inside]
        for (a, b), cells in self._strained.items():
            ahead, behind = (
                weights @ self._kernel(waves, lattice, origin) / abs(np.linalg.det(lattice))
                for lattice, origin in cells
            )
            result[a, b] = result[b, a] = (ahead - behind) / (2 * _STRAIN)
        return result
