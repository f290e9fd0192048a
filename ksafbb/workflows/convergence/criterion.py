"""Decides from which point on a series has converged."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ...stiefel.algebra import Array
from ..points import Point

UNITS = {"energy": "eV per atom", "forces": "eV/A", "stress": "GPa"}
_REACH = 1.45  # the last point must be this many times as fine as the one that it vouches for
_WITNESSES = 2  # the fewest points beyond that one
# A pseudopotential's energy goes on falling by small and even steps, to three times its usual cutoff or more.
_TAIL_STEPS = 6


def difference(quantity: str, point: Point, other: Point) -> float:
    """Compare two points: by the free energy per atom, the force on any atom, or any component of the stress."""
    change = np.subtract(point[quantity], other[quantity])
    if quantity == "energy":
        return float(abs(change)) / len(point["forces"])
    return float(np.linalg.norm(change, axis=1).max() if quantity == "forces" else abs(change).max())


def error_bound(option: str, quantity: str, points: Sequence[Point]) -> float:
    """Estimate the first point's error: the furthest that any lies from the last, plus what lies beyond the series."""
    steps = [difference(quantity, *pair) for pair in itertools.pairwise(points[-3:])]
    beyond = _TAIL_STEPS * sum(steps) / len(steps) if option == "ecut" else steps[-1]
    return max(difference(quantity, point, points[-1]) for point in points) + beyond


def first_converged(
    option: str, points: Sequence[Point], fineness: Array, tolerances: Mapping[str, float]
) -> int | None:
    """Find the first point that meets the tolerances, if the series reaches far enough beyond it to tell.

    `fineness` holds each point's cutoff or its counts of k-points. Axes: (point, count).
    """
    for index in range(len(points) - _WITNESSES):
        ratios = fineness[-1] / fineness[index]
        is_vouched_for = ratios.min() > 1 and ratios.max() >= _REACH
        if is_vouched_for and all(
            error_bound(option, name, points[index:]) <= most for name, most in tolerances.items()
        ):
            return index
    return None
