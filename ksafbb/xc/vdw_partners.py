"""Evaluates the GGAs that go with nonlocal correlation, in the precision of their input.

Each exchange is Slater's times an enhancement factor F. Here F takes x = s^2, where s = |grad n| / (2 k_F n), and
returns F - 1 and dF/dx. The tests check them against libxc, which is several times slower.
"""

from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array, is_single
from .compiled import Form
from .pbe import FAMILY, FERMI, SLATER, Pbe, cube_root, gas_correlation, polarised_gas_correlation

_FADING = 2e-6  # electrons / bohr^3. Most of these factors grow without bound, and pw.x turns them off at half of it
_STEEPEST = 1e10  # of s^2, whose cube must fit single precision


def _power(base: Array, exponent: float) -> Array:
    return np.exp(exponent * np.log(base))


def _rational(mu: float, kappa: float, x: Array) -> tuple[Array, Array]:
    """Evaluate PBE's form, F = 1 + mu s^2 / (1 + mu s^2 / kappa)."""
    inverse = 1 / (1 + (mu / kappa) * x)
    return mu * x * inverse, mu * inverse * inverse


def _refitted_pw86(mu: float, kappa: float, x: Array) -> tuple[Array, Array]:
    """Evaluate Murray, Lee and Langreth's factor (JCTC 5, 2754, 2009), which has no free parameter."""
    series = 1 + x * (1.851 + x * (17.33 + 0.163 * x))
    factor = _power(series, 1 / 15)
    return factor - 1, factor * ((1.851 / 15 + x * (2 * 17.33 / 15 + (3 * 0.163 / 15) * x)) / series)


def _cooper(mu: float, kappa: float, x: Array) -> tuple[Array, Array]:
    """Evaluate Cooper's factor C09 (PRB 81, 161104, 2010)."""
    alpha = 0.0483
    half = np.exp(np.maximum(-alpha / 2 * x, -30))
    whole = mu * half * half
    return x * whole + kappa * (1 - half), whole * (1 - alpha * x) + (kappa * alpha / 2) * half


def _consistent(mu: float, kappa: float, x: Array) -> tuple[Array, Array]:
    """Evaluate Berland and Hyldgaard's factor (PRB 89, 035412, 2014): a gradient expansion that turns into PW86."""
    alpha, beta = 0.02178, 1.15
    excess, slope = _refitted_pw86(mu, kappa, x)
    square = alpha * x * x
    cube = square * x
    falling, rising = 1 / (1 + cube), 1 / (beta + cube)
    expansion, share = (1 + mu * x) * falling, cube * rising
    by_cube = 3 * square * rising * (beta * rising) * (1 + excess) - 3 * square * falling * expansion
    return expansion - 1 + share * (1 + excess), mu * falling + share * slope + by_cube


def _becke_88(mu: float, kappa: float, x: Array) -> tuple[Array, Array]:
    """Evaluate Becke's form of 1988, F = 1 + mu s^2 / (1 + mu s asinh(c s) / kappa)."""
    c = 2 ** (4 / 3) * FERMI
    y = c * np.sqrt(x)
    root = np.sqrt(1 + y * y)
    growth = (mu / kappa / c) * y * np.log(y + root)
    inverse = 1 / (1 + growth)
    return mu * x * inverse, mu * inverse * inverse * (1 + growth / 2 - (mu / kappa * c / 2) * x / root)


def _becke_86(mu: float, kappa: float, x: Array) -> tuple[Array, Array]:
    """Evaluate Becke's form of 1986, F = 1 + mu s^2 / (1 + mu s^2 / kappa)^(4/5)."""
    base = 1 + (mu / kappa) * x
    damped = mu * _power(base, -0.8)
    return x * damped, damped * (0.2 + 0.8 / base)


_FORMS = {
    Form.RATIONAL: _rational,
    Form.REFITTED_PW86: _refitted_pw86,
    Form.COOPER: _cooper,
    Form.CONSISTENT: _consistent,
    Form.BECKE_88: _becke_88,
    Form.BECKE_86: _becke_86,
}


class Enhancement(NamedTuple):
    """Names a factor by its form and that form's parameters."""

    form: Form
    mu: float = 0.0
    kappa: float = 1.0


_PW86 = Enhancement(Form.REFITTED_PW86)


def _exchange(enhancement: Enhancement, n: Array, third: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Return the exchange energy per electron, and the slopes of the energy density by n and by sigma."""
    scale = 1 / (n * third)
    x = np.minimum((sigma * scale) * scale / (4 * FERMI**2), _STEEPEST)
    excess, slope = _FORMS[enhancement.form](enhancement.mu, enhancement.kappa, x)
    slope *= x < _STEEPEST
    by_fade: Array | float = 0.0
    if n.min() < _FADING:
        t = np.minimum(n / _FADING, 1)
        square = t * t
        fade, by_fade = square * (3 - 2 * t), 6 * square * (1 - t) * excess
        excess *= fade
        slope *= fade
    uniform, factor = SLATER * third, 1 + excess
    by_n = uniform * (4 / 3 * factor - 8 / 3 * x * slope + by_fade)
    return uniform * factor, by_n, (SLATER / (4 * FERMI**2)) * scale * slope


class WithGasCorrelation(NamedTuple):
    """Joins a GGA's exchange with Perdew and Wang's local correlation, as vdW-DF does."""

    enhancement: Enhancement
    exact: float = 0.0

    @property
    def parameters(self) -> tuple[float, ...]:
        """What the compiled kernel needs, as for `Pbe`."""
        return *self.enhancement, 1.0, _FADING, 0.0

    def __call__(self, density: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """Return the energy per electron, de/dn and de/d(sigma), as `Pbe` does."""
        density = np.maximum(density, 1e-9 if is_single(density) else 1e-15)
        n = density.sum(axis=0)
        third = cube_root(n)
        if len(density) == 1:
            exchange, by_n, by_sigma = _exchange(self.enhancement, n, third, sigma[0])
            correlation, slope = gas_correlation(third)
            return exchange + correlation, (by_n + correlation - slope / 3)[None], by_sigma[None]
        shares = 2 * density / n
        roots, by_sigma = cube_root(shares), np.zeros_like(sigma)
        exchange, by_n, by_own = _exchange(self.enhancement, 2 * density, roots * third, 4 * sigma[::2])
        correlation, slope, by_zeta = polarised_gas_correlation(third, shares, roots)
        by_n += correlation - slope / 3
        by_n[0] += by_zeta * shares[1]
        by_n[1] -= by_zeta * shares[0]
        by_sigma[::2] = 2 * by_own
        return np.sum(shares * exchange, axis=0) / 2 + correlation, by_n, by_sigma


class _Pw86WithPbeCorrelation(Pbe):
    """Joins the refitted PW86 exchange with PBE's correlation, as rVV10 does."""

    @property
    def parameters(self) -> tuple[float, ...]:
        return *_PW86, 1.0, _FADING, self.beta

    def _exchange(self, n: Array, third: Array, sigma: Array) -> tuple[Array, Array, Array]:
        return _exchange(_PW86, n, third, sigma)


# By libxc's names. The forms of Becke are as refitted by Klimeš et al. (JPCM 22, 022201, 2010, and PRB 83, 195131,
# 2011), Hamada (PRB 89, 121103, 2014) and Chakraborty et al. (JCTC 16, 5893, 2020). B86R has pw.x's mu, which
# is 10/81 cut to four digits: that changes an energy by 1e-4 hartree an atom.
PARTNERS: dict[str, Pbe | WithGasCorrelation] = {
    "pbe_r,pw": WithGasCorrelation(Enhancement(Form.RATIONAL, FAMILY["pbe"].mu, 1.245)),  # PRL 80, 890, 1998
    "rpw86,pw": WithGasCorrelation(_PW86),
    "c09x,pw": WithGasCorrelation(Enhancement(Form.COOPER, 0.0617, 1.245)),
    "lv_rpw86,pw": WithGasCorrelation(Enhancement(Form.CONSISTENT, 0.09434)),
    "optb88_vdw,pw": WithGasCorrelation(Enhancement(Form.BECKE_88, 0.22, 1.2)),
    "df3_opt1,pw": WithGasCorrelation(Enhancement(Form.BECKE_88, 10 / 81, 1.1)),
    "optb86b_vdw,pw": WithGasCorrelation(Enhancement(Form.BECKE_86, 0.1234, 1.0)),
    "b86_r,pw": WithGasCorrelation(Enhancement(Form.BECKE_86, 0.1234, 0.711357)),
    "df3_opt2,pw": WithGasCorrelation(Enhancement(Form.BECKE_86, 10 / 81, 0.58)),
    "rpw86,pbe": _Pw86WithPbeCorrelation(*FAMILY["pbe"]),
}
