"""Finds the vacuum in a cell, which tells a crystal from a slab, a wire or a molecule."""

import numpy as np

from ..stiefel.algebra import Array
from .structure import Structure

_VACUUM = 11.0  # bohr between nuclei, across which no band disperses


def vacuum_gaps(fractions: Array) -> tuple[Array, Array]:
    """Return the middle and the width of the widest gap between atoms along each lattice vector, as fractions."""
    if not len(fractions):
        return np.zeros(3), np.ones(3)
    ordered = np.sort(fractions % 1, axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + 1)
    widest = gaps.argmax(axis=0), np.arange(3)
    return (ordered[widest] + gaps[widest] / 2) % 1, gaps[widest]


def vacuum_widths(structure: Structure) -> Array:
    """Return the widest gap between the planes of nuclei that each lattice vector crosses, in bohr."""
    return vacuum_gaps(structure.fractions)[1] / np.linalg.norm(np.linalg.inv(structure.cell), axis=0)


def periodic_axes(structure: Structure) -> Array:
    """Tell for each lattice vector whether the material goes on along it. One that crosses a vacuum gives False."""
    if not structure.symbols:
        return np.ones(3, bool)
    return vacuum_widths(structure) < _VACUUM
