"""Evaluates the short-range PBE exchange of HSE (Heyd and Scuseria, JCP 120, 7274, 2004), which libxc calls wPBEh.

Its enhancement factor is F(s, nu) = -8/9 the integral of y J(s, y) erfc(nu y) dy. J is Ernzerhof and Perdew's model
of the exchange hole (JCP 109, 3313, 1998), s is the reduced gradient and nu = omega / k_F.

The closed form of that integral loses half its digits at small s, and libxc's has steps at s = 1 and 15. Both stall
a minimiser. So the integral is taken numerically, with libxc's constants, and interpolated by a bicubic spline.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array, is_single
from . import compiled
from .pbe import FERMI, SLATER

_A, _B, _C, _D, _E = 1.0161144, -0.37170836, -0.077215461, 0.57786348, -0.051955731  # of the hole
_H_NUMERATOR, _H_DENOMINATOR = (0, 0, 0.00979681, 0, 0.0410834), (1, 0, 0, 0, 0.187440, 0.00120824, 0.0347188)
_F = 0.47965830, 6.4753871  # the hole's F(s), as a polynomial in H(s)
# Under the hole's terms in A, HSE takes erfc(x) for this polynomial times exp(-_ERFC_DECAY x^2).
_ERFC_DECAY = 1.455915450052607
_ERFC = (
    *(1.0, -1.128223946706117, 1.452736265762971, -1.243162299390327, 0.971824836115601),
    *(-0.568861079687373, 0.246880514820192, -0.065032363850763, 0.008401793031216),
)
_LARGEST_S = 8.572844  # where F meets Lieb and Oxford's bound
_BRIDGE = 0.05  # the half width in s over which libxc's step is spread
_S_SCALE = 0.4  # the table is even in log(1 + (s / _S_SCALE)^2), and in log(n)


class _Axis(NamedTuple):
    """Cuts one of the table's coordinates into even pieces."""

    first: float
    step: float
    pieces: int

    @property
    def knots(self) -> Array:
        return self.first + self.step * np.arange(self.pieces + 1)

    def spline(self) -> Array:
        """Return the matrix from values at the knots to a not-a-knot cubic spline. Axes: (power, piece, knot)."""
        unit = np.eye(self.pieces + 1)
        conditions, ends = unit[:-2] + 4 * unit[1:-1] + unit[2:], np.diff(unit, 2, axis=0)[[0, -1]]
        curvatures = np.linalg.solve(
            np.vstack([conditions, ends]), np.vstack([6 * np.diff(unit, 2, axis=0), np.zeros_like(ends)])
        )
        left, right = curvatures[:-1], curvatures[1:]
        return np.array([unit[:-1], np.diff(unit, axis=0) - (2 * left + right) / 6, left / 2, (right - left) / 6])

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Return the piece that holds each x, and the fraction of it that lies before x."""
        position = np.clip((x - self.first) / self.step, 0, self.pieces)
        piece = np.minimum(np.floor(position), self.pieces - 1)
        return piece, position - piece


_GRADIENTS = _Axis(0.0, 1 / 24, 200)  # up to s = 26, where F has long been constant
_DENSITIES = _Axis(-28.0, 0.4, 120)  # from 1e-12 to 5e8 electrons / bohr^3


def _bounded(s: Array) -> Array:
    """Rescale s, as in Eq. 8 of Henderson et al. (JCP 131, 044108, 2009). It sets in at s = 1, and here smoothly."""
    return s - np.log1p(np.exp(s - _LARGEST_S)) * (1 + np.tanh((s - 1) / _BRIDGE)) / 2


def enhancement(s: Array, nu: Array) -> Array:
    """Integrate the screened hole by the trapezoidal rule in log(y). Axes: (s, nu)."""
    step, polyval = 0.2, np.polynomial.polynomial.polyval
    y, s = np.exp(np.arange(-14, 22, step)), _bounded(s)[:, None]
    h = polyval(s, _H_NUMERATOR) / polyval(s, _H_DENOMINATOR)
    damping, gaussian = np.exp(-h * (s * y) ** 2), np.exp(-_D * y**2)
    in_a = _A / y**2 * (gaussian - 1 / (1 + 4 / 9 * _A * y**2)) * damping
    others = (_B + _C * (1 + s**2 * polyval(h, _F)) * y**2) * gaussian * damping
    quartic = y**4 * gaussian * damping  # its factor, E (1 + s^2 G(s)), makes the hole hold one electron
    others += quartic * ((-3 * np.pi / 4 / step - (in_a + others) @ y**3) / (quartic @ y**3))[:, None]
    x = np.minimum(np.outer(y, nu), 10.0)
    fitted, exact = polyval(x, _ERFC) * np.exp(-_ERFC_DECAY * x**2), np.vectorize(math.erfc)(x)
    return -8 / 9 * step * ((in_a * y**2) @ fitted + (others * y**2) @ exact)


def _cubic(coefficients: Array, x: Array) -> Array:
    return coefficients[0] + x * (coefficients[1] + x * (coefficients[2] + x * coefficients[3]))


def _cubic_slope(coefficients: Array, x: Array) -> Array:
    return coefficients[1] + 2 * x * (coefficients[2] + 1.5 * x * coefficients[3])


@lru_cache(maxsize=4)
def _table(terms: tuple[tuple[float, float], ...], dtype: np.dtype) -> Array:
    """Tabulate the sum of the terms' F. Axes: (cell, power along the density, power along the gradient)."""
    if dtype != np.float64:
        return _table(terms, np.dtype(float)).astype(dtype)
    s, fermi = _S_SCALE * np.sqrt(np.expm1(_GRADIENTS.knots)), FERMI * np.exp(_DENSITIES.knots / 3)
    values = np.sum([share * enhancement(s, omega / fermi) for share, omega in terms], axis=0)
    powers = _GRADIENTS.spline() @ values @ _DENSITIES.spline().transpose(0, 2, 1)[:, None]
    return np.ascontiguousarray(powers.reshape(16, -1).T).reshape(-1, 4, 4)


class ScreenedExchange(NamedTuple):
    """Adds up short-range exchange of several ranges."""

    terms: tuple[tuple[float, float], ...]  # a share and an omega for each

    def _unpolarised(self, n: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """Return the energy per electron, de/dn and de/d(sigma)."""
        n = np.maximum(n, 1e-9 if is_single(n) else 1e-15)
        logarithm = np.log(n)
        third = np.exp(logarithm / 3)
        scale = 1 / (2 * FERMI * _S_SCALE * n * third)
        ratio = sigma * scale * scale  # (s / _S_SCALE)^2
        (row, u), (column, v) = _GRADIENTS.locate(np.log(1 + ratio)), _DENSITIES.locate(logarithm)
        cells = _table(self.terms, n.dtype).take((row * _DENSITIES.pieces + column).astype(np.intp), axis=0)
        cells = np.moveaxis(cells, 0, 2)
        along_gradient, uniform = _cubic(cells, v), SLATER * third
        factor, by_logarithm = _cubic(along_gradient, u), _cubic(_cubic_slope(cells, v), u) / _DENSITIES.step
        by_ratio = _cubic_slope(along_gradient, u) * (u < 1) / (_GRADIENTS.step * (1 + ratio))
        by_n = uniform * (4 / 3 * factor + by_logarithm - 8 / 3 * ratio * by_ratio)
        return uniform * factor, by_n, (SLATER / (2 * FERMI * _S_SCALE)) * scale * by_ratio

    def add(self, variables: Array, derivatives: Array) -> Array:
        """Return the energy density, and add to its `derivatives`. Axes: (spin, n and its gradient, point).

        Each spin has half the energy of twice its density. As for any GGA here, e(-n) = -e(n).
        """
        if compiled.suits_kernel(variables, derivatives):
            parameters, table = (*_GRADIENTS, *_DENSITIES, _S_SCALE), _table(self.terms, variables.dtype)
            return compiled.call("screened", parameters, variables, derivatives, 1, table)[0]
        spins, energy = len(variables), np.zeros_like(variables[0, 0])
        sign = np.copysign(1, variables[:, 0].sum(axis=0))
        for own, out in zip(variables, derivatives, strict=True):
            n, gradient = np.maximum(own[0] * sign, 0), own[1:]
            sigma = np.einsum("xp,xp->p", gradient, gradient)
            per_electron, by_n, by_sigma = self._unpolarised(spins * n, spins**2 * sigma)
            energy += per_electron * n
            out[0] += by_n * (own[0] * sign >= 0)
            out[1:] += (2 * spins * sign * by_sigma) * gradient
        return energy * sign
