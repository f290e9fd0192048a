"""Makes the fields theta_m = w T_m(x) of nonlocal correlation, convolves them with its kernel, and sums their series.

The compiled kernel, _nonlocal_kernel.c, does the work if it is built, and NumPy if not.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ...core.libraries import load
from ...parallel.threads import Threads, bounded_slices
from ...stiefel.algebra import Array, is_single
from ...xc.vdw_kernels import kernel_spline
from ..fields.grid import Grid
from ..fields.precision import Precisions

FIELDS = 8  # as in the table and in the kernel
_WAVES = 1 << 13  # in one task
_INTERFACE = 1


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one."""
    return load(f"{__package__}._nonlocal_kernel", _INTERFACE)


def _call(name: str, like: Array, sizes: tuple[int, ...], *arrays: Array | None) -> None:
    pointers = (ctypes.c_void_p(None if array is None else array.ctypes.data) for array in arrays)
    getattr(library(), f"ksafbb_{name}_{'single' if is_single(like) else 'double'}")(
        *map(ctypes.c_int64, sizes), *pointers
    )


def expand(weight: Array, x: Array) -> Array:
    """Return theta, with axes (field, point)."""
    if not library():
        return np.multiply(chebyshev.chebvander(x, FIELDS - 1).T, weight, order="C")
    _call("expand", x, x.shape, weight, x, theta := np.empty((FIELDS, len(x)), x.dtype))
    return theta


def series(amounts: Array, x: Array) -> Array:
    """Return sum_m a_m T_m(x), and its slope by x. The amounts have axes (field, point)."""
    if not library():
        return np.array([chebyshev.chebval(x, own, tensor=False) for own in (amounts, chebyshev.chebder(amounts))])
    sums = np.empty((2, len(x)), x.dtype)
    _call("series", x, x.shape, amounts, x, *sums)
    return sums


class Convolution:
    """Multiplies the fields' waves by the matrix K(|G|), which is a cubic spline."""

    def __init__(self, grid: Grid, table: str, threads: Threads) -> None:
        knots, cubics = kernel_spline(table)
        assert cubics.shape[-1] == FIELDS
        self._grid, self._threads, self._lengths = grid, threads, np.sqrt(grid.g_squared[grid.sphere])
        if self._lengths.max() >= knots[-1]:
            raise ValueError(f"nonlocal correlation is tabulated up to ecut_density={knots[-1] ** 2 / 2:.0f}")
        self._places = np.flatnonzero(grid.sphere).astype(np.int32)
        self._intervals = (np.searchsorted(knots, self._lengths, "right") - 1).astype(np.int32)
        self._beyond_knot = Precisions(self._lengths - knots[self._intervals])
        self._cubics = Precisions(np.ascontiguousarray(cubics))

    def _multiply(self, piece: slice, waves: Array, slopes: Array | None) -> None:
        """Multiply some of the waves, with axes (field, all places), and write any theta* dK/d|G| theta."""
        places, intervals, cubics = self._places[piece], self._intervals[piece], self._cubics.like(waves)
        beyond, slopes = self._beyond_knot.like(waves)[piece], None if slopes is None else slopes[piece]
        if library():
            return _call(
                "convolve", waves, (len(places), waves.shape[1]), places, intervals, beyond, cubics, waves, slopes
            )
        for interval in np.unique(intervals):
            own = np.flatnonzero(intervals == interval)
            theta, t = waves[:, places[own]], beyond[own]
            constant, linear, square, cube = cubics[interval] @ theta
            waves[:, places[own]] = constant + t * (linear + t * (square + t * cube))
            if slopes is not None:
                slopes[own] = np.sum((theta.conj() * (linear + t * (2 * square + 3 * t * cube))).real, axis=0)

    def __call__(self, waves: Array, strained: bool) -> Array | float:
        """Convolve the fields in place. If `strained`, return what the change of |G| adds to dE/d(strain)."""
        slopes = np.empty(len(self._places), waves.real.dtype) if strained else None
        pieces = bounded_slices(len(self._places), _WAVES, self._threads.count)
        self._threads.map(lambda piece: self._multiply(piece, waves.reshape(FIELDS, -1), slopes), pieces)
        if slopes is None:
            return 0.0
        weights = np.zeros(self._grid.sphere.shape)
        weights.reshape(-1)[self._places] = slopes / (self._lengths + 1e-100)
        return -self._grid.volume / 2 * self._grid.second_moment(weights)
