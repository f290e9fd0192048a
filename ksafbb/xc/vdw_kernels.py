"""Describes the kinds of nonlocal correlation, E = 1/2 of the double integral of w(r) phi(q(r), q(r'), |r - r'|) w(r').

The weight w and the scale q are functions of the density and its gradient at one point. The kernel is expanded in
Chebyshev's polynomials of x(q), phi = sum_mn T_m(x) K_mn(|r - r'|) T_n(x'), and `vdw_kernels.npz` holds the Fourier
transforms of K. `scripts/vdw_kernels.py` makes that table.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from ..stiefel.algebra import Array, is_single
from . import compiled
from .pbe import FERMI, cube_root, gas_correlation, polarised_gas_correlation

TABLE = Path(__file__).with_suffix(".npz")
_GAS = -4 * math.pi / 3  # q over the energy per electron


class Scales(NamedTuple):
    """Holds w and x at some points, with their slopes. Those of x have axes (spin, point)."""

    weight: Array
    weight_by_n: Array | float
    x: Array
    x_by_n: Array
    x_by_sigma: Array  # by the square of that spin's gradient


def _saturated(q: Array, largest: float) -> tuple[Array, Array]:
    """Bend q smoothly to stay below `largest`, by Román-Pérez and Soler's equation 5. Return it and its slope."""
    ratio = np.minimum(q * (1 / largest), 1.6)  # beyond which the exponent is below -80
    exponent = ratio * (-1 / 12)
    for power in range(11, 0, -1):
        exponent -= 1 / power
        exponent *= ratio
    rest, square = np.exp(np.maximum(exponent, -40)), ratio * ratio
    fourth = square * square
    slope = (1 + ratio) * (1 + square) * (1 + fourth * (1 + fourth)) * rest
    return largest * (1 - rest), slope * (exponent > -40)


@dataclass(frozen=True)
class NonlocalKernel(ABC):
    """Gives the weight and the scale of one kind of nonlocal correlation, and names its table."""

    table: str
    largest: ClassVar[float]  # of q
    offset: ClassVar[float]  # x is linear in log(q + offset)
    feels_spin: ClassVar[bool]  # or else it takes the total density
    per_electron: ClassVar[float] = 0.0  # a constant in the energy
    in_kernel: ClassVar[str]  # the name of the compiled function

    @classmethod
    def mapped(cls, q: Array) -> tuple[Array, Array]:
        """Map q from (0, largest) to x in (-1, 1). Return x and dx/dq."""
        factor, shifted = 2 / math.log(1 + cls.largest / cls.offset), q + cls.offset
        return factor * np.log(shifted * (1 / cls.offset)) - 1, factor / shifted

    def scales_of(self, variables: Array) -> Scales:
        """Compute w and x from the density and its gradient, with axes (spin, variable, point)."""
        if not compiled.suits_kernel(variables):
            return self.scales(variables[:, 0], np.einsum("sxp,sxp->sp", variables[:, 1:], variables[:, 1:]))
        slopes = np.empty((len(variables), 2, variables.shape[2]), variables.dtype)
        parameters = self.largest, self.offset, *self.parameters
        weight, weight_by_n, x = compiled.call(self.in_kernel, parameters, variables, slopes, 3)
        return Scales(weight, weight_by_n, x, slopes[:, 0], slopes[:, 1])

    @property
    @abstractmethod
    def parameters(self) -> tuple[float, ...]:
        """What the compiled function needs for this kind."""

    @abstractmethod
    def scales(self, density: Array, sigma: Array) -> Scales:
        """Compute w and x from the density and the square of its gradient, both with axes (spin, point)."""


@dataclass(frozen=True)
class VdwDf(NonlocalKernel):
    """Describes Dion et al.'s vdW-DF (PRL 92, 246401, 2004), with Thonhauser et al.'s spin (PRL 115, 136402, 2015)."""

    z_ab: float  # the gradient's coefficient in q
    largest, offset, feels_spin, in_kernel = 5.0, 1.0, True, "vdw_df"

    @property
    def parameters(self) -> tuple[float, ...]:
        return (self.z_ab,)

    def _exchange(self, n: Array, third: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """Return exchange's part of q, k_F (1 - Z s^2 / 9), n times its slope by n, and its slope by sigma."""
        fermi, by_sigma = FERMI * third, (-self.z_ab / (36 * FERMI)) / (n * n * third)
        gradient = by_sigma * sigma
        return fermi + gradient, (fermi - 7 * gradient) / 3, by_sigma

    def scales(self, density: Array, sigma: Array) -> Scales:
        weight, least = density.sum(axis=0), 1e-9 if is_single(density) else 1e-12
        is_present, density = density > least, np.maximum(density, least)
        n = density.sum(axis=0)
        third = cube_root(n)
        if len(density) == 1:
            exchange, by_n, by_sigma = self._exchange(density, third, sigma)
            correlation, slope = gas_correlation(third)
            q, by_n = exchange[0] + _GAS * correlation, by_n - _GAS / 3 * slope
        else:
            shares = 2 * density / n
            roots = cube_root(shares)
            own, by_n, by_sigma = self._exchange(2 * density, roots * third, 4 * sigma)
            own, bend = _saturated(own, 4 * self.largest)
            correlation, slope, by_zeta = polarised_gas_correlation(third, shares, roots)
            exchange = (shares[0] * own[0] + shares[1] * own[1]) / 2
            q, by_n = exchange + _GAS * correlation, bend * by_n + own - (exchange + _GAS / 3 * slope)
            by_n[0] += _GAS * by_zeta * shares[1]
            by_n[1] -= _GAS * by_zeta * shares[0]
            by_sigma *= 2 * shares * bend
        q, bend = _saturated(q, self.largest)
        x, stretch = self.mapped(q)
        stretch *= bend
        return Scales(weight, 1.0, x, by_n * (stretch / n) * is_present, by_sigma * stretch)


@dataclass(frozen=True)
class Rvv10(NonlocalKernel):
    """Describes Sabatini, Gorni and de Gironcoli's rVV10 (PRB 87, 041108, 2013), where q = omega_0 / kappa."""

    b: ClassVar[float] = 6.3
    c: ClassVar[float] = 0.0093
    largest, offset, feels_spin, in_kernel = 0.5, 0.01, False, "rvv10"
    per_electron = (3 / b**2) ** 0.75 / 32
    _FADING: ClassVar[float] = 1e-8  # electrons / bohr^3: without it the slope of w = n^(3/4) diverges at n = 0
    _KAPPA: ClassVar[float] = 1.5 * math.pi * b / (9 * math.pi) ** (1 / 6)  # over n^(1/6)

    @property
    def parameters(self) -> tuple[float, ...]:
        return 1 / self._KAPPA, self.c, self._FADING

    def scales(self, density: Array, sigma: Array) -> Scales:
        n = np.maximum(density[0], 1e-14)
        kappa = self._KAPPA * np.exp(np.log(n) / 6)
        inverse = 1 / n
        steepness = np.minimum(sigma[0] * inverse * inverse, 1e6)  # q is saturated long before
        gap, plasma = self.c * steepness * steepness, (4 * math.pi / 3) * n  # both are squares of frequencies
        omega = np.sqrt(gap + plasma)
        q, bend = _saturated(omega / kappa, self.largest)
        x, stretch = self.mapped(q)
        stretch *= bend / (kappa * omega) * inverse
        by_n, by_sigma = stretch * (plasma / 3 - 13 / 6 * gap), stretch * (self.c * steepness) * inverse
        fade = n / (n + self._FADING)
        per_electron = fade / (kappa * np.sqrt(kappa))
        return Scales(n * per_electron, per_electron * (1.75 - fade), x, by_n[None], by_sigma[None])


# The later kernels are of Lee et al. (PRB 82, 081101, 2010), Chakraborty et al. (JCTC 16, 5893, 2020) and Berland et
# al. (PRB 99, 195418, 2019).
KERNELS: dict[str, NonlocalKernel] = {
    "vdw1": VdwDf("dion", -0.8491),
    "vdw2": VdwDf("dion", -1.887),
    "w31c": VdwDf("df3-opt1", -0.8491),
    "w32c": VdwDf("df3-opt2", -1.887),
    "wc6": VdwDf("c6", -1.887),
    "vv10": Rvv10("rvv10"),
}


@cache
def kernel_spline(table: str) -> tuple[Array, Array]:
    """Return the knots in |G|, and the cubics in |G| - knot that give K. Axes: (interval, power, m, n)."""
    with np.load(TABLE) as stored:
        knots, (values, slopes) = stored["knots"], stored[table]
    widths = np.diff(knots)[:, None, None]
    secants = np.diff(values, axis=0) / widths
    excess = (slopes[:-1] + slopes[1:] - 2 * secants) / widths
    return knots, np.stack([values[:-1], slopes[:-1], (secants - slopes[:-1]) / widths - excess, excess / widths], 1)
