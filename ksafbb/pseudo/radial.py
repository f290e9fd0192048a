"""Radial functions in Fourier space, by the spherical Bessel transform F(q^2) = q^-l integral f(r) j_l(qr) r^2 dr."""

import ctypes
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ..core.libraries import load
from ..stiefel.algebra import Array

_STEP = 0.04  # 1/bohr between the knots of a table, whose quintic pieces are then good to 1e-8
_KNOTS = np.arange(-2, 4)  # round the piece from 0 to 1
_TO_POWERS = np.linalg.inv(np.vander(_KNOTS, increasing=True))
_SERIES_BELOW, _SERIES_TERMS = 2.0, 12


@cache
def library() -> Any:
    """Load the compiled kernel, or return None if there is none."""
    if found := load(f"{__package__}._radial_kernel", interface=2):
        pointer, whole = ctypes.c_void_p, ctypes.c_int64
        found.ksafbb_interpolate.argtypes = pointer, whole, whole, ctypes.c_double, pointer, whole, whole, pointer
        found.ksafbb_tabulate.argtypes = (
            pointer,
            whole,
            whole,
            pointer,
            pointer,
            whole,
            ctypes.c_double,
            whole,
            pointer,
            pointer,
        )
        found.ksafbb_tabulate.restype = found.ksafbb_interpolate.restype = None
    return found


class Radials(ABC):
    """Evaluates several radial functions at given q^2. Results have axes (function, *those of q^2)."""

    ls: tuple[int, ...]

    @abstractmethod
    def __call__(self, q_squared: Array) -> Array: ...

    @abstractmethod
    def slopes(self, q_squared: Array) -> Array:
        """Return dF/d(q^2)."""

    def prepare(self, largest_q: float) -> object:  # noqa: B027
        """Build any table up to `largest_q` now, so that each thread does not build its own."""


class Gaussians(Radials):
    """Evaluates the closed forms P(q^2) exp(-q^2 a^2 / 2) of a GTH table, one for each (l, a, P)."""

    def __init__(self, functions: Sequence[tuple[int, float, Polynomial]]) -> None:
        self.ls = tuple(l for l, _, _ in functions)
        self._parts = [(radius**2 / 2, polynomial) for _, radius, polynomial in functions]

    def __call__(self, q_squared: Array) -> Array:
        values = [p(q_squared) * np.exp(-decay * q_squared) for decay, p in self._parts]
        return np.reshape(values, (len(values), *q_squared.shape))

    def slopes(self, q_squared: Array) -> Array:
        values = [(p.deriv() - decay * p)(q_squared) * np.exp(-decay * q_squared) for decay, p in self._parts]
        return np.reshape(values, (len(values), *q_squared.shape))


def simpson_weights(spacings: Array) -> Array:
    """Return Simpson's weights for dr/d(index) = `spacings`. An even number of points loses its last, as in pw.x."""
    odd = len(spacings) - 1 + len(spacings) % 2
    factors = np.zeros(len(spacings))
    factors[1:odd:2], factors[2:odd:2], factors[[0, odd - 1]] = 4, 2, 1
    return factors * spacings / 3


def scaled_bessels(top: int, x: Array) -> list[Array]:
    """Return j_l(x) / x^l for l = 0..top, by upward recurrence or, for small x, by the power series."""
    if top == 0:
        return [np.divide(np.sin(x), x, out=np.ones_like(x), where=x != 0)]
    small = x < _SERIES_BELOW
    large, argument = x[~small], -(x[small] ** 2) / 2
    values, below, upward = [], np.cos(large), np.sin(large) / large
    for l in range(top + 1):
        if l:
            below, upward = upward, ((2 * l - 1) * upward - below) / large**2
        series = np.zeros_like(argument)
        for n in range(_SERIES_TERMS, -1, -1):
            series *= argument
            series += 1 / (math.factorial(n) * math.prod(range(1, 2 * (l + n) + 2, 2)))
        values.append(np.empty_like(x))
        values[l][small], values[l][~small] = series, upward
    return values


class Tabulated(Radials):
    """Transforms functions from a radial mesh, and interpolates them in a table that grows as it is needed.

    `functions` are r^2 f(r), with axes (function, r), and `weights` those of the quadrature.
    """

    step = _STEP  # the width of the pieces, whose polynomials take the part of a step beyond their knot

    def __init__(self, ls: Sequence[int], r: Array, weights: Array, functions: Array) -> None:
        self.ls = tuple(int(l) for l in ls)
        weighted = np.reshape(functions, (len(ls), len(r))) * weights * r ** np.array(self.ls)[:, None]
        used = weighted.any(axis=0)
        self._r, self._weighted = r[used].astype(float), np.ascontiguousarray(weighted[:, used], float)
        self._pieces = np.zeros((len(_KNOTS), len(ls), 0))  # (power, function, piece)

    def _integrals(self, count: int) -> Array:
        """Do the radial quadrature at the first `count` knots. Axes: (function, knot)."""
        ls, top, table = np.array(self.ls, np.int64), max(self.ls, default=0), np.zeros((len(self.ls), count))
        if library():
            room = np.empty((top + 4, count))
            mesh = self._r.ctypes.data, self._weighted.ctypes.data, len(self._r)
            library().ksafbb_tabulate(
                ls.ctypes.data, len(ls), top, *mesh, _STEP, count, room.ctypes.data, table.ctypes.data
            )
            return table
        for l, bessels in enumerate(scaled_bessels(top, np.outer(self._r, _STEP * np.arange(count)))):
            table[ls == l] = self._weighted[ls == l] @ bessels
        return table

    def prepare(self, largest_q: float) -> Array:
        pieces, count = self._pieces, int(largest_q / _STEP) + 1
        if count > pieces.shape[2]:
            count += 8  # so that a slightly larger q needs no new table
            integrals = self._integrals(count + int(_KNOTS[-1]))
            table = np.hstack([integrals[:, -_KNOTS[0] : 0 : -1], integrals])  # F is even
            windows = np.array([table[:, first : first + count] for first in range(len(_KNOTS))])
            self._pieces = pieces = np.ascontiguousarray(np.tensordot(_TO_POWERS, windows, 1))
        return pieces

    def _horner(self, pieces: Array, q: Array) -> Array:
        beyond, whole = np.modf(q / _STEP)
        index = whole.astype(np.intp)
        result = pieces[-1].take(index, axis=1)
        for coefficients in pieces[-2::-1]:
            result *= beyond
            result += coefficients.take(index, axis=1)
        return result

    def _compiled(self, q_squared: Array, slopes: bool) -> Array:
        points = np.asarray(q_squared, float, order="C")
        pieces, out = self.prepare(math.sqrt(points.max(initial=0.0))), np.empty((len(self.ls), *points.shape))
        library().ksafbb_interpolate(
            pieces.ctypes.data, *pieces.shape[1:], _STEP, points.ctypes.data, points.size, slopes, out.ctypes.data
        )
        return out

    def __call__(self, q_squared: Array) -> Array:
        if library():
            return self._compiled(q_squared, slopes=False)
        q = np.sqrt(q_squared)
        return self._horner(self.prepare(q.max(initial=0.0)), q)

    def slopes(self, q_squared: Array) -> Array:
        """Return dF/d(q^2), but zero at q = 0, where it only ever multiplies q."""
        if library():
            return self._compiled(q_squared, slopes=True)
        q = np.sqrt(q_squared)
        pieces = self.prepare(q.max(initial=0.0))
        derivative = pieces[1:] * np.arange(1, len(pieces))[:, None, None] / _STEP
        return self._horner(derivative, q) * np.divide(0.5, q, out=np.zeros_like(q), where=q > 1e-8)
