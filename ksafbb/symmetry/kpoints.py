"""Makes k-meshes, and reduces k-points to the irreducible Brillouin zone. Points are fractions of the reciprocal
vectors.
"""

from typing import NamedTuple

import numpy as np

from ..core.structure import Mesh
from ..stiefel.algebra import Array

MOST_KPOINTS = 10**6
_STEPS = 1_441_440  # in which coordinates are compared: a multiple of the common denominators


class KPoints(NamedTuple):
    points: Array
    weights: Array


def mesh_for_spacing(lattice: Array, spacing: float, is_sheet: bool = False) -> Mesh:
    """Return the coarsest mesh whose steps along the reciprocal vectors are at most `spacing`, in 1/bohr."""
    steps = 2 * np.pi * np.linalg.norm(np.linalg.inv(lattice), axis=0) / spacing
    first, second, third = (max(1, int(np.ceil(min(count, 2 * MOST_KPOINTS) - 1e-9))) for count in steps)
    return first, second, 1 if is_sheet else third


def regular(kmesh: Mesh, shift: Mesh) -> KPoints:
    """Make a Monkhorst-Pack mesh through Gamma, or half a step off it along each axis where `shift` is 1."""
    if np.prod(kmesh, dtype=float) > MOST_KPOINTS:
        raise ValueError(f"kmesh={kmesh} has more than the limit of {MOST_KPOINTS} points")
    points = (np.indices(kmesh).reshape(3, -1).T + np.divide(shift, 2)) / kmesh
    return KPoints(points - (points > 0.5), np.full(len(points), 1 / len(points)))


def keys(points: Array) -> Array:
    """Give each k-point an integer key. Points that differ by a reciprocal vector share one."""
    return (np.floor(points * _STEPS + 0.4999).astype(np.int64) % _STEPS) @ (_STEPS**2, _STEPS, 1)


def irreducible(kpoints: KPoints, rotations: Array, time_reversal: bool = True) -> KPoints:
    """Keep the first point of each star under the rotations and any time reversal, with the star's listed weight."""
    least = np.full(len(kpoints.points), np.iinfo(np.int64).max)
    both = np.concatenate([rotations, -rotations]) if time_reversal else rotations
    for rotation in {matrix.tobytes(): matrix for matrix in both}.values():
        np.minimum(least, keys(kpoints.points @ rotation.astype(float)), out=least)
    _, first, stars = np.unique(least, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return KPoints(kpoints.points[first[order]], (np.bincount(stars, kpoints.weights) / kpoints.weights.sum())[order])


def with_stars(kpoints: KPoints, rotations: Array, time_reversal: bool = True) -> KPoints:
    """Unfold each point to its images under the rotations, which share its weight."""
    points, weights = irreducible(kpoints, rotations, time_reversal)
    identity_first = np.argsort((rotations != np.eye(3)).any(axis=(1, 2)), kind="stable")
    images = np.concatenate(points @ rotations[identity_first])
    return KPoints(images - np.ceil(images - 0.5 - 1e-12), np.tile(weights, len(rotations)))


def is_invariant(kpoints: KPoints, rotations: Array, further: Array) -> bool:
    """Tell whether one further rotation maps the stars of some irreducible points onto each other, weights and all."""
    both = irreducible(
        KPoints(np.vstack([kpoints.points, kpoints.points @ further]), np.tile(kpoints.weights, 2)), rotations
    )
    return len(both.points) == len(kpoints.points) and np.allclose(both.weights, kpoints.weights)
