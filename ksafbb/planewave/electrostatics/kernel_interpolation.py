"""Continues the kernel of exact exchange from the q-mesh to any wavevector, by Fourier interpolation.

Its values on the q-mesh, divergence and extrapolation included, make an interaction v(r) with a supercell's period.
Keeping each r once, in the supercell's Wigner-Seitz cell, gives a smooth kernel that has those values on the mesh.
Only the long range needs a grid: erfc(screening r) / r lies within that cell, and keeps its closed form.
"""

import itertools
from collections.abc import Callable

import numpy as np
from ase.geometry import minkowski_reduce

from ...stiefel.algebra import Array
from .exchange_kernel import ExchangeKernel, wave_squares

_SHARPNESS = 12  # the images of a point share it as r^-12, which softens the cell's faces
_SPLIT = 6.0  # the screening times the supercell's shortest vector
_REACH = 12.0  # the largest wavevector on the grid, over the screening
_SHIFTS = np.array([*itertools.product((-1, 0, 1), repeat=3)])


class _Window:
    """Fourier-transforms periodic functions on a supercell's grid, after cutting them to its Wigner-Seitz cell."""

    def __init__(self, supercell: Array, shape: tuple[int, ...]) -> None:
        self.shape, self._points = shape, np.stack(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=-1)
        squares = np.array([np.sum(((self._points + shift) @ supercell) ** 2, axis=-1) for shift in _SHIFTS]) + 1e-20
        shares = (squares.min(axis=0) / squares) ** (_SHARPNESS / 2)
        self._shares = shares / shares.sum(axis=0)

    def __call__(self, on_mesh: Array, offset: Array) -> Array:
        """Interpolate values at the whole steps of the reciprocal lattice to those steps plus `offset`."""
        angles = 2 * np.pi * _SHIFTS @ offset
        cosines, sines = np.tensordot([np.cos(angles), np.sin(angles)], self._shares, 1)
        phases = (cosines - 1j * sines) * np.exp(-2j * np.pi * self._points @ offset)
        return np.fft.fftn(np.fft.ifftn(on_mesh) * phases).real


class InterpolatedKernel:
    """Evaluates a crystal's exchange kernel at wavevectors off the q-mesh."""

    def __init__(self, kernel: ExchangeKernel, lattice: Array) -> None:
        self._kernel, self._lattice = kernel, lattice
        supercell, change = minkowski_reduce(lattice * np.array(kernel.qmesh)[:, None])
        self._to_steps = (change * kernel.qmesh).T  # from fractions to steps of the reduced supercell's lattice
        lengths = np.linalg.norm(supercell, axis=1)
        self._screening = _SPLIT / lengths.min()
        shape = tuple(2 * int(_REACH * self._screening * length / (2 * np.pi) + 2) for length in lengths)
        self._grid, self._parities = _Window(supercell, shape), _Window(supercell, (2, 2, 2))
        self._weights = np.full((2, 2, 2), 8 / 7 if kernel.extrapolated else 1.0)  # by the parity of each step
        self._weights[0, 0, 0] = not kernel.extrapolated
        steps = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), axis=-1).round()
        waves = list(np.moveaxis(steps @ np.linalg.inv(self._to_steps), -1, 0))
        weights = self._weights[*np.moveaxis(steps.astype(int) % 2, -1, 0)]
        self._long_range = kernel(waves, lattice, kernel.at_origin(lattice)) - weights * self._short_range(waves)

    def _short_range(self, waves: list[Array]) -> Array:
        squares, (full, short, omega) = np.maximum(wave_squares(waves, self._lattice), 1e-12), self._kernel.share
        if self._kernel.treatment == "spherical":  # which has no long range
            return 8 * np.pi * full * np.sin(self._kernel.radius(self._lattice) * np.sqrt(squares) / 2) ** 2 / squares
        parts = (full, self._screening), (short, max(self._screening, omega))
        return -4 * np.pi * sum(share * np.expm1(squares / (-4 * mu**2)) for share, mu in parts) / squares

    def around(self, q: Array) -> Callable[[Array], Array]:
        """Return the kernel as a function of wavevectors, in fractions, that differ from q by points of the mesh."""
        offset = q @ self._to_steps - np.round(q @ self._to_steps)
        weights, long_range = self._parities(self._weights, offset), self._grid(self._long_range, offset)

        def kernel(waves: Array) -> Array:
            steps = np.round(waves @ self._to_steps - offset).astype(int)
            values = weights[*(steps % 2).T] * self._short_range(list(waves.T))
            near = wave_squares(list(waves.T), self._lattice) < (_REACH * self._screening) ** 2
            values[near] += long_range[*steps[near].T]
            return values

        return kernel


class SubmeshWeights:
    """Shares any k-point among the shifted copies of the q-mesh that make up the k-mesh.

    A point of the k-mesh exchanges with its own copy alone. Between them the weights are the smoothest Fourier series
    with those values (Shankland, Int. J. Quantum Chem. 5, 497, 1971). `origins` has a point of each copy.
    """

    def __init__(self, lattice: Array, qmesh: tuple[int, int, int], origins: Array) -> None:
        supercell, count = lattice * np.array(qmesh)[:, None], len(origins)
        radius = (abs(np.linalg.det(supercell)) * count) ** (1 / 3)
        while True:
            reach = (radius * np.linalg.norm(np.linalg.inv(supercell), axis=0)).astype(int)
            cells = np.indices(2 * reach + 1).reshape(3, -1).T - reach
            lengths = np.linalg.norm(cells @ supercell, axis=1)
            inside = (lengths > 0) & (lengths < radius)
            self._vectors = 2 * np.pi * cells[inside] * qmesh
            waves = np.exp(1j * origins @ self._vectors.T)
            if count == 1 or np.linalg.matrix_rank(1 + waves @ waves.conj().T, hermitian=True) == count:
                break
            radius *= 1.3
        self._weighted = waves * (radius / lengths[inside]) ** 6
        ones = np.ones((count, 1))  # the weights sum to 1
        self._inverse = np.linalg.inv(np.block([[(self._weighted @ waves.conj().T).real, ones], [ones.T, 0]]))[:count]

    def __call__(self, kpoint: Array) -> Array:
        return self._inverse @ np.append((self._weighted @ np.exp(-1j * self._vectors @ kpoint)).real, 1.0)
