"""Finds the cell's longest symmetric waves, and multiplies orbitals by them, for the preconditioners."""

import math
from typing import NamedTuple

import numpy as np

from ...parallel.threads import Threads, bounded_slices
from ...stiefel.algebra import Array, adjoint, in_single
from ...symmetry.space_group import Symmetry
from ..fields.grid import Grid, default_mesh
from ..fields.stars import Stars
from .spheres import Spheres

MOST_LONG_WAVES = 12
LEAST_SMOOTH_NORM = 1e-3  # of an orbital's smooth part, when that is made orthonormal again
_SMOOTH_SHARE = 1 / 15  # of the plane waves: those below a sixth of the cutoff, which still locate a d shell
_WAVES_PER_BAND, _LARGEST_SHARE = 3, 1 / 4  # more of them at a low cutoff, where the bands fill that share
_CHUNK = 1 << 16  # numbers of shifted orbitals at a time


class LongWaves(NamedTuple):
    """Holds orthonormal real functions, sum_q amplitudes[function, q] exp(iq.r), each with one |q|."""

    miller: Array  # of each q
    amplitudes: Array
    g_squared: Array  # of each function
    next_g: float  # 1/bohr: no symmetric wave below it is left out


def _orthonormal(rows: Array) -> Array:
    """Orthonormalise rows by Gram and Schmidt's method, which mixes no two stars. Drop the dependent ones."""
    kept = np.zeros((0, rows.shape[1]))
    for row in rows:
        rest = row - kept @ row @ kept
        if (length := np.linalg.norm(rest)) > 1e-3:
            kept = np.vstack([kept, rest / length])
    return kept


def long_waves(cell: Array, symmetry: Symmetry, largest_g: float, most: int) -> LongWaves:
    """Collect the symmetric waves of 0 < |G| <= largest_g in whole shells, up to `most` functions."""
    grid = Grid(cell, default_mesh(cell, largest_g**2 / 2), largest_g**2 / 2)
    stars, mesh = Stars(grid, symmetry), np.array(grid.mesh)
    lengths = np.linalg.norm(stars.miller @ grid.reciprocal, axis=1).round(6)

    def averaged(star: int, phase: complex) -> Array:
        firsts = np.tile(phase * (np.arange(len(lengths)) == star), (2, 1))  # a flip averages over two spins
        return grid.to_real(stars.expand(stars.reduce(stars.expand(firsts))))[0].ravel()

    functions, squares, next_g = np.zeros((0, grid.size)), list[float](), largest_g
    for shell in sorted(set(lengths.tolist()) - {0.0}):
        values = np.array(
            [averaged(star, phase) for star in np.flatnonzero(lengths == shell).tolist() for phase in (1 + 0j, 1j)]
        )
        found = _orthonormal(values / np.sqrt(grid.size))  # a screw, a glide or an inversion forbids some
        if len(functions) + len(found) > most:
            next_g = shell
            break
        functions, squares = np.vstack([functions, found / np.sqrt(grid.element)]), squares + [shell**2] * len(found)
    amplitudes = np.fft.fftn(functions.reshape(-1, *mesh), axes=(1, 2, 3), norm="forward")
    used = (abs(amplitudes) > 1e-6 / np.sqrt(grid.volume)).any(axis=0)
    return LongWaves((np.argwhere(used) + mesh // 2) % mesh - mesh // 2, amplitudes[:, used], np.array(squares), next_g)


def count_smooth_waves(waves: float, bands: int) -> int:
    """Return how many of a k-point's plane waves make up the orbitals' smooth part."""
    return math.ceil(np.clip(_WAVES_PER_BAND * bands, _SMOOTH_SHARE * waves, _LARGEST_SHARE * waves))


def kerker_numbers(waves: float, bands: int) -> float:
    """Return how many numbers the Kerker preconditioner keeps for one channel: smooth orbitals, and small matrices."""
    return bands * (MOST_LONG_WAVES * count_smooth_waves(waves, bands) + (MOST_LONG_WAVES + 3) * bands)


class SmoothPart:
    """Selects the `count` plane waves of least kinetic energy. This process works on the slice `mine` of them."""

    def __init__(self, spheres: Spheres, waves: LongWaves, count: int, mine: slice) -> None:
        self.rows = spheres.lowest(count)
        miller = np.take_along_axis(spheres.miller, self.rows[..., None], axis=1)
        self.kinetic = np.sum(((miller[:, mine] + spheres.kpoints[:, None]) @ spheres.reciprocal) ** 2, axis=2) / 2
        miller = miller + spheres.kpoints.round().astype(int)[:, None]  # about the origin, to keep the table small
        width = 2 * (abs(miller).max(axis=(0, 1)) + abs(waves.miller).max(axis=0)) + 1
        strides = spheres.spinor * np.array([1, width[0], width[0] * width[1]])
        sources = []
        for keys in miller @ strides + self.rows % spheres.spinor:
            table = np.full(
                spheres.spinor * width.prod(), count, np.int32
            )  # a wave that is cut off gets a row of zeros
            table[keys] = np.arange(count)
            shifted = keys[mine] - (waves.miller @ strides)[:, None]  # G - q
            sources.append(table[np.vstack([shifted, -shifted]) if spheres.real else shifted])
        self._sources = np.array(sources)  # (member, q, row)
        # cas(a) cas(b) = cos(a - b) + sin(a + b)
        amplitudes = np.hstack([waves.amplitudes.real, -waves.amplitudes.imag]) if spheres.real else waves.amplitudes
        self._amplitudes = in_single(amplitudes)

    def products(self, orbitals: Array, threads: Threads) -> Array:
        """Multiply orbitals on these plane waves by each long wave. Axes: (member, function, own row, band)."""
        (members, shifts, rows), bands = self._sources.shape, orbitals.shape[2]
        padded, result = (
            np.pad(orbitals, [(0, 0), (0, 1), (0, 0)]),
            np.empty((members, len(self._amplitudes), rows, bands), orbitals.dtype),
        )

        def task(piece: slice) -> None:
            for x, sources, out in zip(padded, self._sources[..., piece], result[:, :, piece], strict=True):
                out[:] = (self._amplitudes @ x.take(sources, axis=0).reshape(shifts, -1)).reshape(out.shape)

        threads.map(task, bounded_slices(rows, _CHUNK // (shifts * bands), threads.free))
        return result

    def matrices(self, left: Array, right: Array, threads: Threads) -> Array:
        """Return <left|wave|right>, summed over this process's rows of `left`. Axes: (member, function, ...)."""
        padded, bras = np.pad(right, [(0, 0), (0, 1), (0, 0)]), adjoint(left)
        members, length, bands = padded.shape
        sources = self._sources + length * np.arange(members, dtype=np.int32)[:, None, None]
        result = np.empty((members, len(self._amplitudes), left.shape[2], bands), right.dtype)

        def task(function: int) -> None:
            amplitudes = self._amplitudes[function]
            shifts = np.flatnonzero(abs(amplitudes) > 1e-5 * abs(amplitudes).max())
            shifted = padded.reshape(-1, bands).take(sources[:, shifts], axis=0).reshape(members, len(shifts), -1)
            result[:, function] = bras @ (amplitudes[shifts] @ shifted).reshape(members, -1, bands)

        threads.map(task, range(len(self._amplitudes)))
        return result
