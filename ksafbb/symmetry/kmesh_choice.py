"""Chooses the k-mesh for a ground state where the user gives none, and that for a density of states."""

from typing import NamedTuple

import numpy as np

from ..core.structure import Mesh, Structure
from ..core.vacuum import periodic_axes
from ..stiefel.algebra import Array
from . import kpoints

_DOS_SPACING = 0.06  # 1/bohr


class Sample(NamedTuple):
    points: Array
    weights: Array
    mesh: Array | None = None  # for each point of a whole mesh, the index of the one that stands for it


def mesh_for(structure: Structure, spacing: float) -> Mesh:
    """Choose the Monkhorst-Pack mesh for a spacing in 1/bohr, with one point across any vacuum."""
    first, second, third = np.where(
        periodic_axes(structure), kpoints.mesh_for_spacing(structure.cell, spacing), 1
    ).tolist()
    return first, second, third


def denser_mesh(structure: Structure, ground: Mesh) -> Mesh:
    """Choose a mesh for the density of states, denser than the ground state's.

    Its counts are even, and large ones a multiple of 6, since band edges lie at halves and thirds.
    """
    counts = np.maximum(mesh_for(structure, _DOS_SPACING), np.where(np.equal(ground, 1), 1, np.add(ground, 1)))
    rounded = np.where(counts > 15, 6 * np.ceil((counts - 1) / 6), counts + counts % 2 * (counts > 1))
    first, second, third = rounded.astype(int).tolist()
    return first, second, third


def star_keys(points: Array, rotations: Array, time_reversal: bool = True) -> Array:
    """Label each k-point's star. Points that a rotation, time reversal or a reciprocal vector relates share a key."""
    both = np.unique(np.concatenate([rotations, -rotations]) if time_reversal else rotations, axis=0).astype(float)
    return np.min([kpoints.keys(points @ rotation) for rotation in both], axis=0)


def on_mesh(mesh: Mesh, shift: Mesh, rotations: Array, time_reversal: bool = True) -> Sample:
    """Reduce a mesh to its irreducible points, and keep the map from the whole mesh to them."""
    whole = kpoints.regular(mesh, shift).points
    _, first, stars, sizes = np.unique(star_keys(whole, rotations, time_reversal), True, True, True)
    return Sample(whole[first], sizes / len(whole), stars.reshape(mesh))
