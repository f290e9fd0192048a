"""Counts the states in each bin of energy, by the linear tetrahedron method or by Gaussians.

A bin holds the difference of the integrated density at its two edges, so that a flat band is never lost between points.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ...core.special import erfc
from ...stiefel.algebra import Array
from ...symmetry.kmesh_choice import Sample

# From one band's levels, counted in bins, to its first bin and its states with axes (k-point, bin).
Broadening = Callable[[Array], tuple[int, Array]]
TAILS = 4.0  # widths


def gaussians(weights: Array, width: float) -> Broadening:
    """Build the broadening by Gaussians exp(-(E / width)^2), with `width` counted in bins."""

    def broaden(levels: Array) -> tuple[int, Array]:
        edges = np.arange(np.floor(levels.min() - TAILS * width), np.ceil(levels.max() + TAILS * width) + 1)
        return int(edges[0]), weights[:, None] * np.diff(erfc((levels[:, None] - edges) / width)) / 2

    return broaden


def _corners(mesh: Array, reciprocal: Array) -> tuple[Array, Array]:
    """List the distinct tetrahedra and their weights. Six lie about the shortest diagonal of each cell."""
    diagonals = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
    signs = diagonals[np.linalg.norm(diagonals / mesh.shape @ reciprocal, axis=1).round(9).argmin()]
    walks = [np.cumsum([np.zeros(3, int), *steps], axis=0) for steps in itertools.permutations(np.diag(signs))]
    corners = np.array([[np.roll(mesh, -offset, (0, 1, 2)).ravel() for offset in walk] for walk in walks])
    distinct, counts = np.unique(np.sort(corners.swapaxes(1, 2).reshape(-1, 4)), axis=0, return_counts=True)
    return distinct, counts / counts.sum()


def _filled(corners: Array, energy: Array) -> Array:
    """Return the fraction of a tetrahedron that lies below an energy (Blöchl et al., PRB 49, 16223, 1994).

    The energy must be above the lowest corner.
    """
    e1, e2, e3, e4 = corners.T
    x = energy - e2
    with np.errstate(divide="ignore", invalid="ignore"):  # only in a range that is empty
        low = (energy - e1) ** 3 / ((e2 - e1) * (e3 - e1) * (e4 - e1))
        middle = (e2 - e1) ** 2 + 3 * (e2 - e1 + x) * x - (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2)) * x**3
        high = 1 - (e4 - energy) ** 3 / ((e4 - e1) * (e4 - e2) * (e4 - e3))
        return np.select([energy >= e4, energy >= e3, energy >= e2], [1.0, high, middle / ((e3 - e1) * (e4 - e1))], low)


def tetrahedra(sample: Sample, reciprocal: Array) -> Broadening:
    """Build the broadening by linear tetrahedra. The four corners have equal parts in a tetrahedron's states."""
    assert sample.mesh is not None
    corners, weights = _corners(sample.mesh, reciprocal)

    def broaden(levels: Array) -> tuple[int, Array]:
        energies = np.sort(levels[corners])
        first, last = np.floor(energies[:, [0, 3]]).astype(int).T
        owners = np.repeat(np.arange(len(corners)), last - first + 1)
        starts = np.cumsum(last - first + 1) - (last - first + 1)
        bins = first[owners] + np.arange(len(owners)) - starts[owners]
        below = _filled(energies[owners], bins + 1.0)
        states = np.diff(below, prepend=0.0)
        states[starts] = below[starts]
        states *= weights[owners] / 4
        low, span = first.min(), last.max() - first.min() + 1
        parts = (np.bincount(corner[owners] * span + bins - low, states, len(levels) * span) for corner in corners.T)
        return int(low), np.reshape(sum(parts), (len(levels), span))

    return broaden


def histogram(broaden: Broadening, levels: Array, shares: Array, bins: int) -> Array:
    """Count the states in each bin. Axes: (share, bin).

    `levels` has axes (k-point, band), and `shares` has a third.
    """
    result = np.zeros((shares.shape[2], bins))
    for band in range(levels.shape[1]):
        first, states = broaden(levels[:, band])
        if first < bins:
            result[:, first : first + states.shape[1]] += shares[:, band].T @ states[:, : bins - first]
    return result


def smoothed(states: Array, width: float, walls: list[int]) -> Array:
    """Convolve the bins on the last axis with a Gaussian exp(-(E / width)^2), with `width` counted in bins.

    It is reflected before each of the bins in `walls`, and at both ends, so that no state crosses them.
    """
    from scipy.ndimage import gaussian_filter1d  # slow to import

    pieces = [piece for piece in np.split(states, np.maximum.accumulate([0, *walls]), axis=-1) if piece.size]
    return np.concatenate([gaussian_filter1d(piece, width / np.sqrt(2), truncate=5.0) for piece in pieces], axis=-1)
