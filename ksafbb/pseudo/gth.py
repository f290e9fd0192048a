"""Goedecker-Teter-Hutter pseudopotentials from PySCF's tables (Hartwigsen et al., PRB 58, 3641, 1998)."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from pyscf.gto.basis import load_pseudo
from pyscf.lib.exceptions import BasisNotFoundError

from ..stiefel.algebra import Array


def solid_harmonics(l: int, vectors: Array) -> Array:
    """r^l Y_lm for the real harmonics, with axes (vector, m). They are polynomials, so `vectors` may be complex."""
    x, y, z = vectors.T
    terms: list[tuple[float, Array]]  # 4 pi times the squared norm factor, and the polynomial
    if l == 0:
        terms = [(1, np.ones_like(x))]
    elif l == 1:
        terms = [(3, x), (3, y), (3, z)]
    elif l == 2:
        terms = [(15, x * y), (15, y * z), (15, x * z), (15 / 4, x * x - y * y), (5 / 4, 2 * z * z - x * x - y * y)]
    else:
        ring = x * x + y * y
        terms = [
            (35 / 8, y * (3 * x * x - y * y)),
            (35 / 8, x * (x * x - 3 * y * y)),
            (105, x * y * z),
            (105 / 4, z * (x * x - y * y)),
            (21 / 8, y * (4 * z * z - ring)),
            (21 / 8, x * (4 * z * z - ring)),
            (7 / 4, z * (2 * z * z - 3 * ring)),
        ]
    return np.stack([math.sqrt(weight / (4 * math.pi)) * term for weight, term in terms], axis=-1)


def _gaussian_moment(l: int, power: int, radius: float) -> Polynomial:
    """P with integral of r^(l + 2 power) exp(-r^2 / 2a^2) j_l(qr) r^2 dr = q^l P(q^2) exp(-q^2 a^2 / 2)."""
    laguerre = [
        math.comb(power, j) * math.gamma(power + l + 1.5) / math.gamma(j + l + 1.5) * (-(radius**2) / 2) ** j
        for j in range(power + 1)
    ]
    return Polynomial(laguerre) * (math.sqrt(math.pi / 2) * 2**power * radius ** (2 * l + 3 + 2 * power))


class Projector(NamedTuple):
    """One eigenvector of a channel's matrix h, which adds strength * sum_m |p Y_lm><p Y_lm|."""

    l: int
    strength: float
    radius: float
    polynomial: Polynomial

    def radial(self, q_squared: Array) -> Array:
        """The integral of p(r) j_l(qr) r^2 dr, over q^l."""
        return self.polynomial(q_squared) * np.exp(-(self.radius**2) / 2 * q_squared)


def _projectors(l: int, radius: float, h: list) -> list[Projector]:
    normalised = [
        _gaussian_moment(l, i, radius) * math.sqrt(2 / math.gamma(l + 2 * i + 1.5) / radius ** (2 * l + 4 * i + 3))
        for i in range(len(h))
    ]
    strengths, mixing = np.linalg.eigh(np.reshape(h, (len(h), len(h))))
    return [
        Projector(l, strength, radius, sum((p * c for p, c in zip(normalised, column, strict=True)), Polynomial([0])))
        for strength, column in zip(strengths, mixing.T, strict=True)
        if strength
    ]


@dataclass(frozen=True)
class Pseudopotential:
    shells: tuple[int, ...]  # valence electrons for each l
    radius: float  # r_loc
    coefficients: tuple[float, ...]  # C_1 to C_4
    projectors: tuple[Projector, ...]

    @property
    def charge(self) -> int:
        return sum(self.shells)

    def local(self, q_squared: Array, screening: float | None = None) -> Array:
        """The Fourier integral of the local part, less the -4 pi Z / q^2 that diverges at q = 0.

        With `screening`, what is left out everywhere is the potential of a Gaussian charge of that width.
        """
        terms = (
            _gaussian_moment(0, i, self.radius) * c / self.radius ** (2 * i) for i, c in enumerate(self.coefficients)
        )
        core = np.exp(-(self.radius**2) / 2 * q_squared)
        charge = core if screening is None else core - np.exp(-(screening**2) / 2 * q_squared)
        at_zero = q_squared.real == 0
        limit = ((screening or 0.0) ** 2 - self.radius**2) / 2
        coulomb = np.where(at_zero, limit, charge / np.where(at_zero, 1.0, q_squared))
        return 4 * np.pi * (sum(terms, Polynomial([0]))(q_squared) * core - self.charge * coulomb)


def load(name: str, symbol: str) -> Pseudopotential:
    if not re.fullmatch(r"gth[a-z0-9_ -]*", name, re.IGNORECASE) or "soc" in name.lower():
        raise ValueError(f"pseudo must name one of PySCF's scalar GTH tables, such as 'gth-pbe', not {name!r}")
    try:
        table = load_pseudo(name, symbol)
    except BasisNotFoundError:
        raise ValueError(f"PySCF has no pseudopotential {name!r} for the element {symbol}") from None
    return from_table(table)


def from_table(table: list) -> Pseudopotential:
    shells, radius, _, coefficients, _, *channels = table
    projectors = [p for l, (r, _, h) in enumerate(channels) for p in _projectors(l, r, h)]
    return Pseudopotential(tuple(shells), radius, tuple(coefficients), tuple(projectors))
