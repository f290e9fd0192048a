"""Sums over multipoles on atoms, t_ca(G) = F_c(G^2) |G|^L Y_LM exp(-iG.R_a), times i where the channel c is odd.

The compiled kernel, _multipole_kernel.c, does the work if it is built, and NumPy if not.
"""

import ctypes
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...core.harmonics import solid_harmonics
from ...core.libraries import load, structure, vector_bytes
from ...parallel.threads import Threads, bounded_slices
from ...pseudo.radial import Tabulated
from ...stiefel.algebra import Array
from .grid import Grid
from .precision import Precisions

_WAVES = 1 << 15  # in a piece, over which single precision is summed
_DEPTH = 8  # vectors in the kernel's block of waves
_POWERS = 6  # of its radial polynomials
_INTERFACE = 2
_Job = structure(
    "waves atoms components channels even top functions stride",
    "miller reciprocal fractions step pieces radials lms amounts field scratch",
)


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one."""
    return load(f"{__package__}._multipole_kernel", _INTERFACE)


class Channels(NamedTuple):
    """Lists multipoles by their radial functions and their harmonics. The even ones come first."""

    radials: Array
    lms: Array
    even: int
    has_slopes: bool = False  # whether dF/d|G| takes the place of F

    @property
    def top(self) -> int:
        return math.isqrt(self.lms.max())


def order_of_length(miller: Array, grid: Grid) -> Array:
    """Sort waves with axes (wave, 3) by the piece of the radial tables in which they lie."""
    vectors = miller.astype(float) @ grid.reciprocal
    pieces = np.sqrt(np.einsum("gx,gx->g", vectors, vectors)) / Tabulated.step
    return np.argsort(pieces.astype(np.uint16), kind="stable")


class Multipoles:
    """Evaluates one species' multipoles at some waves, and sums over the multipoles or over the waves.

    `miller` has axes (3, wave), and is best in `order_of_length`.
    """

    def __init__(self, radials: Tabulated, fractions: Array, miller: Array, grid: Grid, threads: Threads) -> None:
        self._radials, self._threads, self._reciprocal = radials, threads, np.ascontiguousarray(grid.reciprocal)
        self._fractions = np.ascontiguousarray(fractions - fractions.round())
        self._miller = np.ascontiguousarray(miller, np.int32)
        waves = miller.shape[1]
        self._pieces = bounded_slices(waves, _WAVES, threads.count if waves > _WAVES // 8 else 1)
        values = radials.prepare(np.sqrt(2 * grid.cutoff) + 0.01).T  # (piece, function, power)
        assert values.shape[2] == _POWERS
        slopes = np.roll(values * (np.arange(_POWERS) / radials.step), -1, axis=2)
        self._polynomials = [Precisions(np.ascontiguousarray(table)) for table in (values, slopes)]

    def _call(self, name: str, channels: Channels, piece: slice, amounts: Array, field: Array) -> None:
        polynomials, width = self._polynomials[channels.has_slopes].like(field), vector_bytes(library())
        blocks = len(channels.lms) + (channels.top + 1) ** 2 + len(self._radials.ls)
        scratch = np.empty((_DEPTH * blocks + amounts.size + 1) * width, np.uint8)
        arrays: list[Array] = [
            self._miller[:, piece],
            self._reciprocal,
            self._fractions,
            np.array([self._radials.step]),
        ]
        arrays += [
            polynomials,
            channels.radials.astype(np.int32),
            channels.lms.astype(np.int32),
            amounts,
            field[:, piece],
        ]
        job = _Job(
            *(piece.stop - piece.start, len(self._fractions), len(field), len(channels.lms), channels.even),
            *(channels.top, len(self._radials.ls), field.shape[1]),
            *(array.ctypes.data for array in arrays),
            scratch.ctypes.data + -scratch.ctypes.data % width,
        )
        precision = "single" if field.dtype == np.complex64 else "double"
        getattr(library(), f"ksafbb_{name}_{precision}")(ctypes.byref(job))

    def _factors(self, channels: Channels, piece: slice, like: Array) -> tuple[Array, Array]:
        """Return F |G|^L Y_LM with axes (channel, wave), and the phases with axes (atom, wave)."""
        vectors, real = self._miller[:, piece].T @ self._reciprocal, like.real.dtype
        squares = np.sum(vectors**2, axis=1)
        radials = (
            2 * np.sqrt(squares) * self._radials.slopes(squares) if channels.has_slopes else self._radials(squares)
        )
        table = (
            radials.astype(real)[channels.radials] * solid_harmonics(channels.top, vectors.astype(real))[channels.lms]
        )
        turns = self._fractions @ self._miller[:, piece]
        angles = (2 * np.pi * (turns - turns.round())).astype(real)
        return table, np.cos(angles) - 1j * np.sin(angles)

    def superpose(self, channels: Channels, amounts: Array, field: Array) -> None:
        """Add sum_ca amount_ca t_ca(G) to a contiguous field. Axes: (component, atom, channel), (component, wave)."""
        amounts, even = np.ascontiguousarray(amounts, field.real.dtype), channels.even

        def task(piece: slice) -> None:
            if library():
                return self._call("superpose", channels, piece, amounts, field)
            table, phases = self._factors(channels, piece, field)
            forms = amounts[..., :even] @ table[:even] + 1j * (amounts[..., even:] @ table[even:])
            field[:, piece] += np.sum(forms * phases, axis=1)

        self._threads.map(task, self._pieces)

    def project(self, channels: Channels, field: Array) -> Array:
        """Return Re sum_G field(G) t_ca(G). Axes: (component, atom, channel)."""
        field, shape = np.ascontiguousarray(field), (len(field), len(self._fractions), len(channels.lms))

        def task(piece: slice) -> Array:
            if library():
                self._call("project", channels, piece, sums := np.empty(shape, field.real.dtype), field)
                return sums
            table, phases = self._factors(channels, piece, field)
            partners, (even, odd) = field[:, None, piece] * phases, np.split(table, [channels.even])
            return np.concatenate([partners.real.copy() @ even.T, -partners.imag @ odd.T], axis=2)

        return sum(self._threads.map(task, self._pieces), np.zeros(shape))
