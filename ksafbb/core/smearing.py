"""The kinds of smearing, as functions of x = (level - mu) / width.

Cold smearing is Marzari, Vanderbilt, De Vita and Payne's (PRL 82, 3296, 1999). Methfessel and Paxton's (PRB 40, 3616,
1989) is of first order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array
from .special import erfc

_ROOT_PI = np.sqrt(np.pi)
_COLD_SHIFT = np.sqrt(0.5)


class Smearing(NamedTuple):
    """An occupation function and its entropy."""

    rest: Callable[[Array], Array]  # the occupation minus the step (x < 0), which keeps the digits of both tails
    slope: Callable[[Array], Array]  # -d(occupation)/dx
    entropy: Callable[[Array], Array]
    order: int  # the free energy errs as this power of the width
    # For the kinds that overshoot: the variances of x over which a metal becomes a semiconductor. See fermi_level.py.
    gap_variances: tuple[float, float] | None = None
    centre: float = 0.0  # the x about which the tails fall as a Gaussian's

    def occupation(self, x: Array) -> Array:
        """Return the filled share of an orbital."""
        return (x < 0) + self.rest(x)


def _sign(x: Array) -> Array:
    return np.where(x < 0, -1.0, 1.0)


def _fermi_tail(x: Array) -> Array:
    """Return Fermi and Dirac's occupation at |x|."""
    falling = np.exp(-abs(x))
    return falling / (1 + falling)


def bell(x: Array) -> Array:
    """Return the Gaussian of unit area."""
    return np.exp(-x * x) / _ROOT_PI


FERMI_DIRAC = Smearing(
    rest=lambda x: _sign(x) * _fermi_tail(x),
    slope=lambda x: _fermi_tail(x) * (1 - _fermi_tail(x)),
    entropy=lambda x: np.log1p(np.exp(-abs(x))) + abs(x) * _fermi_tail(x),
    order=2,
)
GAUSSIAN = Smearing(
    rest=lambda x: _sign(x) * erfc(abs(x)) / 2,
    slope=bell,
    entropy=lambda x: bell(x) / 2,
    order=2,
)
COLD = Smearing(
    rest=lambda x: _sign(x) * erfc(_sign(x) * (x + _COLD_SHIFT)) / 2 + _COLD_SHIFT * bell(x + _COLD_SHIFT),
    slope=lambda x: (2 + np.sqrt(2) * x) * bell(x + _COLD_SHIFT),
    entropy=lambda x: _COLD_SHIFT * (x + _COLD_SHIFT) * bell(x + _COLD_SHIFT),
    order=3,
    gap_variances=(2.0, 4.0),  # from 2.2 on, the count falls with mu in the middle of a gap
    centre=-_COLD_SHIFT,
)
METHFESSEL_PAXTON = Smearing(
    rest=lambda x: GAUSSIAN.rest(x) - x * bell(x) / 2,
    slope=lambda x: (1.5 - x * x) * bell(x),
    entropy=lambda x: (1 - 2 * x * x) * bell(x) / 4,
    order=4,
    gap_variances=(1.1, 1.5),  # at 3/2 the root splits into three
)
SHAPES = {"fermi": FERMI_DIRAC, "gaussian": GAUSSIAN, "cold": COLD, "methfessel-paxton": METHFESSEL_PAXTON}


def extrapolated(energy: float, free_energy: float, smearing: Smearing) -> float:
    """Estimate the energy at zero width. F = E_0 + a w^n makes E = F - w dF/dw = E_0 - (n - 1) a w^n."""
    return free_energy + (energy - free_energy) / smearing.order
