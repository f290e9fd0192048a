"""PBE (Perdew, Burke and Ernzerhof, PRL 77, 3865, 1996) with libxc's constants, in the precision of its input.

It is several times as fast as libxc, against which the tests check it, and a run then need not import PySCF.
"""

import math
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array, is_single
from .compiled import Form

_KAPPA, _GAMMA = 0.804, (1 - math.log(2)) / math.pi**2
SLATER, FERMI = -0.75 * (3 / math.pi) ** (1 / 3), (3 * math.pi**2) ** (1 / 3)  # e_x and k_F, over n^(1/3)
_RADIUS = (3 / (4 * math.pi)) ** (1 / 3)  # r_s n^(1/3)
# Perdew and Wang's fits (PRB 45, 13244, 1992): A, alpha_1, and beta_1 to beta_4.
_UNPOLARISED = 0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294
_POLARISED = 0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517
_STIFFNESS = 0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671
_EMPTY_SPIN = 2e-5  # of 1 - |zeta|: without it the potential of a spin that has no electrons diverges
_SPIN_NORM = 2 ** (4 / 3) - 2
_SPIN_CURVATURE = 8 / (9 * _SPIN_NORM)


def cube_root(n: Array) -> Array:
    return np.exp(np.log(n) / 3)  # which NumPy vectorises, and cbrt not


def _log1p(x: Array) -> Array:
    return np.log(1 + x) if is_single(x) else np.log1p(x)  # likewise, and good enough in single precision


def _perdew_wang(parameters: tuple[float, ...], radius: Array, root: Array) -> tuple[Array, Array]:
    """Evaluate one of Perdew and Wang's fits. Return the energy per electron, and r_s times its slope by r_s."""
    a, alpha, *betas = parameters
    b1, b2, b3, b4 = (2 * a * beta for beta in betas)
    series = root * (b1 + root * (b2 + root * (b3 + root * b4)))
    slope = root * (b1 / 2 + root * (b2 + root * (1.5 * b3 + root * (2 * b4))))
    logarithm, linear = _log1p(1 / series), (-2 * a * alpha) * radius
    factor = linear - 2 * a
    return factor * logarithm, linear * logarithm - factor * (slope / series) / (series + 1)


def gas_correlation(third: Array) -> tuple[Array, Array]:
    """Return the electron gas's correlation energy per electron at n = third^3, and r_s times its slope by r_s."""
    radius = _RADIUS / third
    return _perdew_wang(_UNPOLARISED, radius, np.sqrt(radius))


def polarised_gas_correlation(third: Array, shares: Array, roots: Array) -> tuple[Array, Array, Array]:
    """Do as `gas_correlation` does, and add the slope by zeta. `shares` are 1 + zeta and 1 - zeta: `roots` cubed."""
    radius, zeta = _RADIUS / third, shares[0] - 1
    root = np.sqrt(radius)
    uniform, slope = _perdew_wang(_UNPOLARISED, radius, root)
    f, f_slope = (np.sum(shares * roots, axis=0) - 2) / _SPIN_NORM, 4 / 3 / _SPIN_NORM * (roots[0] - roots[1])
    (polarised, polarised_slope), (stiff, stiff_slope) = (
        _perdew_wang(p, radius, root) for p in (_POLARISED, _STIFFNESS)
    )
    cubed = zeta * zeta * zeta
    fourth, stiff, stiff_slope = cubed * zeta, stiff / -_SPIN_CURVATURE, stiff_slope / -_SPIN_CURVATURE
    excess = polarised - uniform - stiff
    by_zeta = f_slope * (stiff + fourth * excess) + 4 * f * cubed * excess
    uniform = uniform + f * (stiff + fourth * excess)
    slope = slope + f * (stiff_slope + fourth * (polarised_slope - slope - stiff_slope))
    return uniform, slope, by_zeta


class Pbe(NamedTuple):
    mu: float
    beta: float
    exact: float = 0.0  # the share of exchange that is left to a hybrid's exact term

    def _exchange(self, n: Array, third: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """Return the exchange energy per electron, and the slopes of the energy density by n and by sigma."""
        scale, slater = 1 / (n * third), (1 - self.exact) * SLATER
        x = (self.mu / _KAPPA / (4 * FERMI**2)) * (sigma * scale) * scale  # mu s^2 / kappa
        inverse, uniform = 1 / (1 + x), slater * third
        energy, square = uniform * (1 + _KAPPA - _KAPPA * inverse), inverse * inverse
        by_n = 4 / 3 * energy - (8 / 3 * _KAPPA) * uniform * (x * square)
        return energy, by_n, (slater * self.mu / (4 * FERMI**2)) * scale * square

    def _gradient_term(
        self, n: Array, third: Array, sigma: Array, uniform: Array, phi: Array | float
    ) -> tuple[Array, ...]:
        """Return the gradient correction H to correlation, and three derivatives.

        They are dH/d(uniform), t^2 dH/d(t^2) and n dH/d(sigma). `uniform` is the electron gas's correlation energy.
        """
        cube, scale = _GAMMA * phi * phi * phi, (math.pi / (16 * FERMI) / (phi * phi)) / (n * third)
        t_squared, w = sigma * scale / n, np.exp(uniform / -cube) - 1
        y = np.minimum((self.beta / _GAMMA) * t_squared / w, 1e6 if is_single(n) else 1e30)  # A t^2
        rising = y * (1 + y)
        inverse = 1 / (1 + rising)
        g, slope = rising * inverse, (1 + 2 * y) * inverse * inverse
        argument = w * g
        damping = 1 / (1 + argument)
        by_t = cube * slope * damping
        return (
            cube * _log1p(argument),
            (w + 1) * (y * slope - g) * damping,
            by_t * y * w,
            (self.beta / _GAMMA) * by_t * scale,
        )

    @property
    def parameters(self) -> tuple[float, ...]:
        """What the compiled kernel needs: exchange's form, mu, kappa, share and fading density, and then beta."""
        return Form.RATIONAL, self.mu, _KAPPA, 1 - self.exact, 0.0, self.beta

    def __call__(self, density: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """Return the energy per electron, de/dn and de/d(sigma), as libxc does but with the point on the last axis."""
        density = np.maximum(density, 1e-9 if is_single(density) else 1e-15)
        n = density.sum(axis=0)
        third = cube_root(n)
        if len(density) == 1:
            uniform, slope = gas_correlation(third)
            exchange, by_n, by_sigma = self._exchange(n, third, sigma[0])
            h, by_uniform, by_t, correlation_by_sigma = self._gradient_term(n, third, sigma[0], uniform, 1.0)
            by_n += uniform + h - slope / 3 * (1 + by_uniform) - 7 / 3 * by_t
            return exchange + uniform + h, by_n[None], (by_sigma + correlation_by_sigma)[None]
        shares = 2 * density / n  # 1 + zeta and 1 - zeta
        roots = cube_root(shares)
        exchange, by_n, by_own = self._exchange(2 * density, roots * third, 4 * sigma[::2])
        uniform, slope, by_zeta = polarised_gas_correlation(third, shares, roots)
        cubes = shares * shares * shares
        softened = np.exp(np.log(cubes + _EMPTY_SPIN**3) / -9)  # share^(-1/3), but finite for an empty spin
        phi_slopes = softened * (1 - cubes / (cubes + _EMPTY_SPIN**3) / 3) / 2
        phi, whole = np.sum(shares * softened, axis=0) / 2, np.maximum(sigma[0] + 2 * sigma[1] + sigma[2], 0)
        h, by_uniform, by_t, by_whole = self._gradient_term(n, third, whole, uniform, phi)
        by_phi = (3 * (h - uniform * by_uniform) - 2 * by_t) / phi
        by_zeta = by_zeta * (1 + by_uniform) + by_phi * (phi_slopes[0] - phi_slopes[1])
        by_n += uniform + h - slope / 3 * (1 + by_uniform) - 7 / 3 * by_t
        by_n[0] += by_zeta * shares[1]
        by_n[1] -= by_zeta * shares[0]
        by_sigma = np.array([2 * by_own[0] + by_whole, 2 * by_whole, 2 * by_own[1] + by_whole])
        return np.sum(shares * exchange, axis=0) / 2 + uniform + h, by_n, by_sigma


_BETA = 0.06672455060314922
FAMILY = {"pbe": Pbe(_BETA * math.pi**2 / 3, _BETA), "pbesol": Pbe(10 / 81, 0.046)}
FAMILY["pbe0"] = FAMILY["pbe"]._replace(exact=0.25)
