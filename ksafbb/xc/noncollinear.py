"""Evaluates an LDA or a GGA at points where n, the vector m and their gradients are all known, as in a PAW sphere.

The two spins are (n +- |m|) / 2. The gradient of |m| is that of m along its own direction, which is undefined at a node
of m. So near a node its square passes smoothly into that of the whole gradient of m. Both are the same for a collinear
magnet, which thus has its collinear energy.
"""

import numpy as np

from ..stiefel.algebra import Array
from .functional import Functional

_NEAR_NODE = 0.03  # bohr: |m| over its gradient, at the middle of that passage
_TINY = 1e-30  # a square


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("xp,xp->p", first, second)


def _in_two_spins(functional: Functional, charge: Array, magnetisation: Array) -> tuple[Array, Array, Array]:
    """Return the energy density, and its derivatives by the variables of the charge and of the magnetisation."""
    spins = np.array([charge + magnetisation, charge - magnetisation]) / 2
    energy = functional(spins, by_spin := np.empty_like(spins))
    return energy, (by_spin[0] + by_spin[1]) / 2, (by_spin[0] - by_spin[1]) / 2


def evaluate_noncollinear(functional: Functional, variables: Array, derivatives: Array) -> Array:
    """Do as a `Functional` does, for variables with axes (n or a component of m, value or gradient, point)."""
    m = variables[1:, 0]
    square = _dot(m, m) + _TINY
    size = np.sqrt(square)
    direction = m / size
    if not functional.uses_gradient:
        energy, derivatives[0], by_size = _in_two_spins(functional, variables[0], size[None])
        derivatives[1:, 0] = by_size * direction
        return energy

    # The functional sees the gradients in a frame whose first axis lies along that of n.
    of_n, of_m, zero = variables[0, 1:], variables[1:, 1:], np.zeros_like(size)
    steepness = np.sqrt(_dot(of_n, of_n) + _TINY)
    uphill, of_size = of_n / steepness, np.einsum("ap,axp->xp", direction, of_m)
    whole, own, along = np.einsum("axp,axp->p", of_m, of_m), _dot(of_size, of_size), _dot(uphill, of_size)
    scale = square + _NEAR_NODE**2 * whole
    nearness = 1 - square / scale
    across = np.sqrt(np.maximum(own + nearness * (whole - own) - along**2, _TINY))
    energy, by_n, by_m = _in_two_spins(
        functional, np.array([variables[0, 0], steepness, zero, zero]), np.array([size, along, across, zero])
    )

    by_square = by_m[2] / (2 * across)  # of the gradient of |m|
    by_along, by_nearness = by_m[1] - 2 * along * by_square, by_square * (whole - own) / scale
    by_of_size = by_along * uphill + 2 * by_square * (1 - nearness) * of_size
    by_whole = by_square * nearness + by_nearness * _NEAR_NODE**2 * (1 - nearness)
    by_direction = np.einsum("xp,axp->ap", by_of_size, of_m) / size
    by_size = by_m[0] - 2 * size * nearness * by_nearness - _dot(direction, by_direction)
    derivatives[0, 0], derivatives[0, 1:] = (
        by_n[0],
        by_n[1] * uphill + by_along / steepness * (of_size - along * uphill),
    )
    derivatives[1:, 0] = by_size * direction + by_direction
    derivatives[1:, 1:] = direction[:, None] * by_of_size + 2 * by_whole * of_m
    return energy
