"""Real solid harmonics r^l Y_lm. Along an axis of all l up to some top, (l, m) stands at l^2 + l + m."""

import math
from functools import cache

import numpy as np

from ..stiefel.algebra import Array

LETTERS = "spdfg"
NAMES = (
    *("s", "py", "pz", "px", "dxy", "dyz", "dz2", "dxz", "dx2-y2"),
    *("fy(3x2-y2)", "fxyz", "fyz2", "fz3", "fxz2", "fz(x2-y2)", "fx(x2-3y2)"),
    *(f"g{m:+d}" for m in range(-4, 5)),
)
_COMPLEX_STEP = 1e-30  # f'(x) = Im f(x + ih) / h is exact to rounding for a polynomial


def of_l(l: int) -> slice:
    """Return the places of the 2l + 1 harmonics of this l."""
    return slice(l * l, (l + 1) ** 2)


def solid_harmonics(top: int, vectors: Array) -> Array:
    """Evaluate r^l Y_lm for l up to `top`. `vectors` has axes (..., xyz), and the result (lm, ...)."""
    x, y, z = np.moveaxis(vectors, -1, 0).copy()
    squares = x * x + y * y + z * z
    result = np.empty(((top + 1) ** 2, *x.shape), vectors.dtype)
    cosine, sine = np.ones_like(x), np.zeros_like(x)  # the two parts of (x + iy)^m
    for m in range(top + 1):
        below: Array | float = 0.0
        legendre: Array | float = float(math.prod(range(1, 2 * m, 2)))  # r^(l - m) d^m P_l / d(cos)^m
        for l in range(m, top + 1):
            if l > m:
                below, legendre = legendre, ((2 * l - 1) * z * legendre - (l + m - 1) * squares * below) / (l - m)
            norm = (2 - (m == 0)) * (2 * l + 1) / (4 * math.pi) * math.factorial(l - m) / math.factorial(l + m)
            scaled = math.sqrt(norm) * legendre
            result[l * l + l - m], result[l * l + l + m] = scaled * sine, scaled * cosine
        cosine, sine = x * cosine - y * sine, x * sine + y * cosine
    return result


def harmonic_gradients(top: int, vectors: Array) -> Array:
    """Differentiate the solid harmonics by the complex-step method. Axes: (xyz, lm, ...)."""
    steps = 1j * _COMPLEX_STEP * np.eye(3)
    return np.array([solid_harmonics(top, vectors + step).imag / _COMPLEX_STEP for step in steps])


@cache
def sphere_rule(degree: int) -> tuple[Array, Array]:
    """Return directions and weights that integrate polynomials up to `degree` over the unit sphere.

    The rule is Gauss-Legendre in z, with equal steps in the azimuth.
    """
    heights, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    count = degree + 1 + degree % 2
    z, angle = np.meshgrid(heights, 2 * np.pi * np.arange(count) / count, indexing="ij")
    ring = np.sqrt(1 - z**2)
    directions = np.stack([ring * np.cos(angle), ring * np.sin(angle), z], axis=-1).reshape(-1, 3)
    weights = np.repeat(weights, count) * 2 * np.pi / count
    directions.flags.writeable = weights.flags.writeable = False
    return directions, weights


@cache
def lowering_matrices(top: int) -> Array:
    """Expand each solid harmonic's gradient in the harmonics of l - 1. Axes: (xyz, lm, l'm')."""
    directions, weights = sphere_rule(2 * top)
    return ((harmonic_gradients(top, directions) * weights) @ solid_harmonics(top, directions).T).round(14)


@cache
def gaunt(top: int) -> Array:
    """Return the Gaunt coefficients: integrals of Y_LM Y_lm Y_l'm' for l, l' <= `top`. Axes: (LM, lm, l'm')."""
    directions, weights = sphere_rule(4 * top)
    harmonics = solid_harmonics(2 * top, directions)
    lower = harmonics[: (top + 1) ** 2]
    return np.einsum("ad,bd,cd->abc", harmonics * weights, lower, lower).round(14)


def rotation_matrix(top: int, rotation: Array) -> Array:
    """Return the real Wigner matrix M with Y(rotation r) = M Y(r). Axes: (..., lm, lm), also for many."""
    directions, weights = sphere_rule(2 * top)
    turned = np.moveaxis(solid_harmonics(top, directions @ rotation.swapaxes(-1, -2)), 0, -2)
    return turned * weights @ solid_harmonics(top, directions).T


def expand_shells(ls: tuple[int, ...]) -> tuple[Array, Array]:
    """List the 2l + 1 functions of each shell in turn. Return the shell and the lm of each."""
    pairs = [(shell, lm) for shell, l in enumerate(ls) for lm in range(l * l, (l + 1) ** 2)]
    shells, lms = np.array(pairs, int).reshape(-1, 2).T
    return shells, lms
