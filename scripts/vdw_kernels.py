"""Writes ksafbb/xc/vdw_kernels.npz, the kernels of nonlocal correlation in Fourier space. It takes a minute.

Energies depend, by about 1e-4 hartree an atom, on how a kernel is discretised, so this starts from pw.x's choices: 20
values of q with natural splines between them, 1024 radii up to 100 bohr, and Dion's integral cut at 64. It then fits
those 20 splines with fewer Chebyshev polynomials, since each function costs two FFTs in every step of a run.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.interpolate import CubicSpline, RectBivariateSpline

from ksafbb.xc.vdw_kernels import TABLE, NonlocalKernel, Rvv10, VdwDf

POLYNOMIALS = 8
RADII = np.arange(1, 1025) * (100 / 1024)
WAVE_NUMBERS = np.arange(1025) * (2 * np.pi / 100)
# The table keeps all of the smallest wave numbers, and then steps of 12%.
KEPT = np.unique(np.concatenate([np.arange(12), np.geomspace(12, 1024, 40).round()]).astype(int))


def geometric_steps(first: float, last: float, count: int, ratio: float) -> np.ndarray:
    """Return points whose spacing grows by a constant ratio."""
    return first + (last - first) * (ratio ** np.arange(count) - 1) / (ratio ** (count - 1) - 1)


def rational_switch(gamma: float, alpha: float) -> Callable:
    return lambda y2: 1 / (1 + 1 / (y2 * (gamma + y2 * (gamma**2 + alpha * y2**2))))


def c6_switch(y2: np.ndarray) -> np.ndarray:
    alpha, beta, gamma = 2.01059, 8.17471, 1.84981
    a = (beta + alpha * (alpha / 2 - gamma)) / (1 + gamma - alpha)
    return -np.expm1(-alpha * y2) - y2 * (alpha - gamma + a * y2) / (1 + a * y2) * np.exp(-alpha * y2)


SWITCHES = {  # the plasmons' dispersion h, as a function of y^2
    "dion": lambda y2: -np.expm1(-4 * np.pi / 9 * y2),
    "df3-opt1": rational_switch(1.12, 0.94950),
    "df3-opt2": rational_switch(1.29, 0.28248),
    "c6": c6_switch,
}


def dion_kernel(switch: Callable, distances: np.ndarray) -> np.ndarray:
    """Integrate Dion et al.'s equation 14 for all pairs of scaled distances, by Gauss's rule in arctan(a)."""
    nodes, weights = legendre.leggauss(256)
    points = np.tan((nodes + 1) * np.arctan(64) / 2)
    weights = weights * np.arctan(64) / 2 * (1 + points**2)
    i, j = np.triu_indices(len(points))  # the integrand is symmetric
    a, b = points[i], points[j]
    w = (3 - a**2) * b * np.cos(b) * np.sin(a) + (3 - b**2) * a * np.cos(a) * np.sin(b)
    w += (a**2 + b**2 - 3) * np.sin(a) * np.sin(b) - 3 * a * b * np.cos(a) * np.cos(b)
    w *= 2 / (np.pi**2 * a * b) * weights[i] * weights[j] * (2 - (i == j))
    frequencies = points**2 / (2 * switch((points / distances[:, None]) ** 2))
    at_a, at_b = frequencies[:, i], frequencies[:, j]
    inverses, kernel = 1 / (at_a + at_b), np.zeros((len(distances), len(distances)))
    for m, n in zip(*np.triu_indices(len(distances)), strict=True):
        crossed = 1 / ((at_a[m] + at_a[n]) * (at_b[m] + at_b[n])) + 1 / ((at_a[m] + at_b[n]) * (at_a[n] + at_b[m]))
        kernel[m, n] = kernel[n, m] = ((inverses[m] + inverses[n]) * crossed) @ w
    return kernel


def vdw_df_in_space(switch: Callable) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of q, and the kernel with axes (radius, q, q')."""
    q = np.maximum(geometric_steps(0, VdwDf.largest, 20, 1.17077995), 1e-5)
    logarithms = np.concatenate([np.arange(-14.5, -5.4, 0.5), np.arange(-5.3, 6.5, 0.12)])
    spline = RectBivariateSpline(logarithms, logarithms, dion_kernel(switch, np.exp(logarithms)), kx=5, ky=5)
    return q, np.array([spline(scaled, scaled) for scaled in np.log(np.outer(RADII, q))])


def rvv10_in_space() -> tuple[np.ndarray, np.ndarray]:
    q = np.append(1e-4, geometric_steps(3e-4, Rvv10.largest, 19, 1.4469252))
    g = 1 + np.outer(RADII**2, q)
    return q, -1.5 / (g[:, :, None] * g[:, None] * (g[:, :, None] + g[:, None]))


def transformed(kernel: np.ndarray) -> np.ndarray:
    """Take the kernel to Fourier space by the trapezoidal rule. Axes: (wave number, q, q')."""
    weights = 4 * np.pi * RADII**2 * RADII[0] * np.where(RADII[-1] > RADII, 1, 0.5)
    return np.tensordot(np.sinc(np.outer(WAVE_NUMBERS, RADII) / np.pi) * weights, kernel, 1)


def fitted(kind: type[NonlocalKernel], q: np.ndarray, kernel: np.ndarray, count: int = POLYNOMIALS) -> np.ndarray:
    """Fit the splines by least squares, and return the values and the slopes of K at the kept wave numbers.

    Both ends of the range have less weight: a small q goes with a small density, and a saturated one with a weak
    kernel. The fit also smooths out the splines' swings below q = 1, which come from the huge kernel at the first q.
    """
    x = np.cos(np.pi * (np.arange(400) + 0.5) / 400)
    points = kind.offset * ((1 + kind.largest / kind.offset) ** ((x + 1) / 2) - 1)
    weights = ((points / (points + kind.offset)) ** 6 * (1.02 - x**2) ** 1.5)[:, None]
    splines = CubicSpline(q, np.eye(len(q)), bc_type="natural")(points)
    amounts = np.linalg.lstsq(weights * chebyshev.chebvander(x, count - 1), weights * splines, rcond=None)[0]
    spline = CubicSpline(WAVE_NUMBERS, amounts @ kernel @ amounts.T, bc_type="natural")
    return np.array([spline(WAVE_NUMBERS[KEPT], order) for order in (0, 1)])


def table(name: str) -> np.ndarray:
    q, kernel = rvv10_in_space() if name == "rvv10" else vdw_df_in_space(SWITCHES[name])
    return fitted(Rvv10 if name == "rvv10" else VdwDf, q, transformed(kernel))


if __name__ == "__main__":
    np.savez_compressed(TABLE, knots=WAVE_NUMBERS[KEPT], **{name: table(name) for name in (*SWITCHES, "rvv10")})
