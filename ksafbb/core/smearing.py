"""The shapes of smearing, as functions of x = (level - mu) / width.

Cold smearing is Marzari, Vanderbilt, De Vita and Payne's (PRL 82, 3296, 1999). Methfessel and Paxton's (PRB 40, 3616,
1989) is of first order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array
from .special import erfc

_ROOT_PI, _COLD_SHIFT = np.sqrt(np.pi), np.sqrt(0.5)


class Smearing(NamedTuple):
    rest: Callable[[Array], Array]  # the occupation less the step (x < 0), which keeps the digits of both tails
    slope: Callable[[Array], Array]  # -d(occupation)/dx
    entropy: Callable[[Array], Array]
    order: int  # the free energy errs as this power of the width
    monotonic: bool = True


def _sign(x: Array) -> Array:
    return np.where(x < 0, -1.0, 1.0)


def _tail(x: Array) -> Array:
    """Fermi and Dirac's occupation at |x|."""
    falling = np.exp(-abs(x))
    return falling / (1 + falling)


def _bell(x: Array) -> Array:
    return np.exp(-x * x) / _ROOT_PI


FERMI_DIRAC = Smearing(
    lambda x: _sign(x) * _tail(x),
    lambda x: _tail(x) * (1 - _tail(x)),
    lambda x: np.log1p(np.exp(-abs(x))) + abs(x) * _tail(x),
    order=2,
)
GAUSSIAN = Smearing(lambda x: _sign(x) * erfc(abs(x)) / 2, _bell, lambda x: _bell(x) / 2, order=2)
COLD = Smearing(
    lambda x: _sign(x) * erfc(_sign(x) * (x + _COLD_SHIFT)) / 2 + _COLD_SHIFT * _bell(x + _COLD_SHIFT),
    lambda x: (2 + np.sqrt(2) * x) * _bell(x + _COLD_SHIFT),
    lambda x: _COLD_SHIFT * (x + _COLD_SHIFT) * _bell(x + _COLD_SHIFT),
    order=3,
    monotonic=False,
)
METHFESSEL_PAXTON = Smearing(
    lambda x: GAUSSIAN.rest(x) - x * _bell(x) / 2,
    lambda x: (1.5 - x * x) * _bell(x),
    lambda x: (1 - 2 * x * x) * _bell(x) / 4,
    order=4,
    monotonic=False,
)
SHAPES = {"fermi": FERMI_DIRAC, "gaussian": GAUSSIAN, "cold": COLD, "methfessel-paxton": METHFESSEL_PAXTON}


def extrapolated(energy: float, free_energy: float, smearing: Smearing) -> float:
    """To no smearing: F = E_0 + a w^n makes E = F - w dF/dw = E_0 - (n - 1) a w^n."""
    return free_energy + (energy - free_energy) / smearing.order
