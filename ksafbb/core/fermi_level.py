"""Finds the Fermi level at which smeared occupations hold a given number of electrons.

Cold and Methfessel-Paxton occupations overshoot, so a semiconductor's count has false roots at its band edges, and with
cold smearing none in the gap (dos Santos and Marzari, PRB 107, 195122, 2023). Such levels are filled in two ways:

- As a metal's, at the root next to that of Gaussian smearing.
- As a semiconductor's, at Gaussian smearing's own root, which lies in the gap. The few electrons too many are taken
  from the levels in proportion to their Gaussian weights. For cold smearing the result is Gaussian smearing itself.

The variance of x = (level - mu) / width under those weights tells the two apart. It is 1/2 for a flat density of
states, 1 for graphene's, and a^2 between levels at x = -a and a. Over `Smearing.gap_variances` the band free energy
passes smoothly from the first form to the second. The occupations are always its derivatives by the levels, so that
the count is exact and the forces are those of Hellmann and Feynman.
"""

from collections.abc import Callable
from functools import cache
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array
from .smearing import GAUSSIAN, Smearing, bell

LEAST_OCCUPATION = -0.05  # of an orbital. Methfessel and Paxton's reach -0.035, and only a mixed filling goes lower
_EXACT_COUNT = 1e-10  # electrons, as in pw.x
_COUNT_ROUNDING = 1e-11  # electrons: the error of a sum of weights
_NO_HOLE = 1e-15  # of an orbital
_FAR = 50  # widths, beyond which every smearing has died away

Excess = Callable[[float], float]  # the electrons too many, as a function of the Fermi level


class Distribution(NamedTuple):
    """How a set of levels is filled: `smearing` gives the occupations and the entropy, of (level - mu) / width."""

    mu: float
    smearing: Smearing


def fermi_level(levels: Array, weights: Array, electrons: float, width: float, smearing: Smearing) -> float:
    """Return the Fermi level, in the unit of `levels` and `width`.

    `weights` are the electrons that each level holds when it is full: its k-point's weight, times 2 without spin.
    They are broadcast against `levels`, which may have any shape.
    """
    return distribute(levels, weights, electrons, width, smearing).mu


def distribute(levels: Array, weights: Array, electrons: float, width: float, smearing: Smearing) -> Distribution:
    """Return the Fermi level, and the occupation function that puts exactly `electrons` into these levels."""
    levels, weights = (array.ravel() for array in np.broadcast_arrays(levels, weights))
    if not len(levels):
        return Distribution(-np.inf, smearing)
    excess = _excess(levels, weights, electrons, width, smearing)
    low = float(levels.min() - _FAR * width)
    high = float(levels.max() + _FAR * width)
    if excess(low) >= 0:  # no electrons
        return Distribution(low, smearing)
    if excess(high) <= 0:  # every level is full, so mu lies just far enough above the top one
        reach = next(x for x in count(1) if abs(smearing.rest(np.array([-x], float))) < _NO_HOLE)
        return Distribution(float(levels.max() + reach * width), smearing)

    rising = _excess(levels, weights, electrons, width, GAUSSIAN) if smearing.gap_variances else excess
    # A metal's root lies near the last level that would be filled without smearing.
    order = np.argsort(levels)
    edge = levels[order].take(np.searchsorted(np.cumsum(weights[order]), electrons), mode="clip")
    narrow = edge - width / 2, edge + width / 2
    root = _ridders(rising, *(narrow if rising(narrow[0]) < 0 < rising(narrow[1]) else (low, high)))
    if not smearing.gap_variances or abs(excess(root)) <= _EXACT_COUNT:
        return Distribution(root, smearing)

    # From here on, energies are in widths from Gaussian smearing's root.
    metal = (_next_rising_root(excess, root, width / 4) - root) / width
    mu, function = _blend((levels - root) / width, weights, metal, lambda mu: excess(root + mu * width), smearing)
    return Distribution(root + mu * width, function)


def _blend(y: Array, weights: Array, metal: float, excess: Excess, smearing: Smearing) -> Distribution:
    """Mix the metal's filling of the levels `y`, whose Fermi level is `metal`, with the semiconductor's."""
    assert smearing.gap_variances
    density = weights @ bell(y)
    shares = weights * bell(y) / density
    mean = shares @ y
    variance = shares @ (y - mean) ** 2
    first, last = smearing.gap_variances
    if variance <= first:
        return Distribution(metal, smearing)
    t = min((variance - first) / (last - first), 1.0)
    gapped = t * t * (3 - 2 * t)  # the semiconductor's share, a smooth step
    gapped_slope = 6 * t * (1 - t) / (last - first)  # by the variance
    middle = -smearing.centre  # the semiconductor's Fermi level

    def band_free_energy(mu: float) -> float:
        """Return sum w (f y - s) - mu excess, without the levels below zero, which every mu has in common."""
        x = y - mu
        moved = (x < 0).astype(float) - (y < 0) + smearing.rest(x)
        return weights @ (moved * y - smearing.entropy(x)) - mu * excess(mu)

    # The terms of the occupations that come from how the middle and the share move with the levels are P(y) bell(y).
    position = np.polynomial.Polynomial([0.0, 1.0])
    offset = position - mean
    variance_slope = 2 * offset - 2 * position * (offset**2 - variance) + 2 * (shares @ (y - mean) ** 3)
    gain = band_free_energy(middle) - band_free_energy(metal)
    polynomial = (gain * gapped_slope * variance_slope - gapped * excess(middle)) / density
    falling = 2 * position * polynomial - polynomial.deriv()  # -(P bell)' / bell
    mu = (1 - gapped) * metal + gapped * middle
    parts = [(share, mu - level) for share, level in ((1 - gapped, metal), (gapped, middle)) if share]

    def rest(x: Array) -> Array:
        mixed = sum(
            share * ((x + shift < 0).astype(float) - (x < 0) + smearing.rest(x + shift)) for share, shift in parts
        )
        return mixed + polynomial(x + mu) * bell(x + mu)

    def slope(x: Array) -> Array:
        return sum(share * smearing.slope(x + shift) for share, shift in parts) + falling(x + mu) * bell(x + mu)

    def entropy(x: Array) -> Array:
        mixed = sum(share * smearing.entropy(x + shift) for share, shift in parts)
        return mixed + (x + mu - middle) * polynomial(x + mu) * bell(x + mu)

    return Distribution(float(mu), smearing._replace(rest=rest, slope=slope, entropy=entropy))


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
