"""Finds the Fermi level at which smeared occupations hold a given number of electrons."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np

from ..stiefel.algebra import Array
from .smearing import GAUSSIAN, Smearing

_EXACT_COUNT = 1e-10  # electrons, as in pw.x
_COUNT_ROUNDING = 1e-11  # electrons: the error of a sum of weights
_FAR = 50  # widths, beyond which every smearing has died away

Excess = Callable[[float], float]  # the electrons too many, as a function of the Fermi level


def fermi_level(levels: Array, weights: Array, electrons: float, width: float, smearing: Smearing) -> float:
    """Return the Fermi level, in the unit of `levels` and `width`.

    `weights` are the electrons that each level holds when it is full: its k-point's weight, times 2 without spin.
    They are broadcast against `levels`, which may have any shape.
    """
    levels, weights = (array.ravel() for array in np.broadcast_arrays(levels, weights))
    if not len(levels):
        return -np.inf
    excess = _excess(levels, weights, electrons, width, smearing)
    low = float(levels.min() - _FAR * width)
    high = float(levels.max() + _FAR * width)
    if excess(low) >= 0:  # no electrons
        return low
    if excess(high) <= 0:  # no empty level
        return high
    rising = excess if smearing.monotonic else _excess(levels, weights, electrons, width, GAUSSIAN)
    # A metal's root lies near the last level that would be filled without smearing.
    order = np.argsort(levels)
    edge = levels[order].take(np.searchsorted(np.cumsum(weights[order]), electrons), mode="clip")
    narrow = edge - width / 2, edge + width / 2
    level = _ridders(rising, *(narrow if rising(narrow[0]) < 0 < rising(narrow[1]) else (low, high)))
    return level if smearing.monotonic else _next_rising_root(excess, level, width / 4)


def _excess(levels: Array, weights: Array, electrons: float, width: float, smearing: Smearing) -> Excess:
    @cache
    def excess(mu: float) -> float:
        # Electrons above mu and holes below it are summed apart, which keeps their digits in a wide gap.
        whole = weights[levels < mu].sum() - electrons
        return float(weights @ smearing.rest((levels - mu) / width) + (whole if abs(whole) > _COUNT_ROUNDING else 0.0))

    return excess


def _next_rising_root(excess: Excess, start: float, step: float) -> float:
    """Walk down from `start` while there are too many electrons, or up while there are too few, to the first root."""
    near = start
    while abs(excess(near)) > _EXACT_COUNT:
        further = near - np.sign(excess(near)) * step
        if excess(further) * excess(near) < 0:
            return _ridders(excess, *sorted((near, further)))
        near = further
    return near


def _ridders(function: Callable[[float], float], low: float, high: float) -> float:
    """Find a root between two points where the signs differ, by Ridders' method. scipy.optimize is slow to import."""
    at_low, at_high = function(low), function(high)
    root = np.inf
    while True:
        middle = (low + high) / 2
        at_middle = function(middle)
        scale = max(abs(at_low), abs(at_high))  # or the squares would underflow in a wide gap
        spread = np.sqrt((at_middle / scale) ** 2 - (at_low / scale) * (at_high / scale))
        last = root
        root = middle + (middle - low) * np.sign(at_low - at_high) * at_middle / scale / (spread or 1.0)
        at_root = function(root)
        rounding = 4e-16 * max(1.0, abs(root))
        if at_root == 0 or high - low < rounding or (abs(root - last) < rounding and abs(at_root) < 1e-12):
            return float(root)
        points = sorted([(low, at_low), (middle, at_middle), (root, at_root), (high, at_high)])
        (low, at_low), (high, at_high) = next((a, b) for a, b in pairwise(points) if (a[1] > 0) != (b[1] > 0))
