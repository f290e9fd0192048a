"""Defines pw.x's spheres about the atoms, in which their charges and moments are integrated."""

from functools import partial

import numpy as np

from ...stiefel.algebra import Array
from .superposition import Form

_FADING = 1.2  # a point's weight falls linearly from 1 at the radius to 0 at this multiple of it
_FILLING = 0.99  # of half the distance to a species' nearest neighbour, which that outer sphere reaches


def sphere_radius(cell: Array, fractions: Array, atoms: Array) -> float:
    """Return the radius for some atoms, within which a point has its whole weight."""
    images, nearest = np.indices((3, 3, 3)).reshape(3, -1).T - 1, np.inf
    for own in fractions[atoms]:
        steps = fractions - own
        distances = np.linalg.norm(((steps - steps.round())[:, None] + images) @ cell, axis=2)
        nearest = min(nearest, distances[distances > 0].min())
    return _FILLING * nearest / 2 / _FADING


def _cone(q: Array, radius: float) -> Array:
    """Return the Fourier integral of max(radius - r, 0)."""
    x = np.maximum(q * radius, 1e-2)
    return 4 * np.pi * radius**4 * (2 - 2 * np.cos(x) - x * np.sin(x)) / x**4


def _weight(radius: float, g_squared: Array) -> Array:
    q = np.sqrt(g_squared)
    return (_cone(q, _FADING * radius) - _cone(q, radius)) / ((_FADING - 1) * radius)


def sphere_form(radius: float) -> Form:
    """Return the Fourier integral of a sphere's weight."""
    return partial(_weight, radius)


def sphere_slope(radius: float) -> Form:
    """Return its slope by G^2, by central differences."""
    step = 1e-3 / radius**2
    return lambda g_squared: (_weight(radius, g_squared + step) - _weight(radius, abs(g_squared - step))) / (2 * step)
