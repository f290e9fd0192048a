"""Special functions for small arrays, since importing scipy.special takes a quarter of a second."""

import math

import numpy as np

from ..stiefel.algebra import Array

_SATURATED = 27.0  # erfc is below the least normal number from here on
_MANY = 100_000


def erfc(x: Array) -> Array:
    inside = abs(x) < _SATURATED
    if np.count_nonzero(inside) > _MANY:
        import scipy.special

        return scipy.special.erfc(x)
    result = np.where(x < 0, 2.0, 0.0)
    result[inside] = list(map(math.erfc, x[inside].tolist()))
    return result
