"""Carries a ground state's orbitals over to other k-points, and folds them into a supercell's Brillouin zone."""

import numpy as np

from ...core.structure import Mesh, Structure
from ...stiefel.algebra import Array, Blocks
from ...symmetry import kpoints
from ...symmetry.espresso import find_images
from ...symmetry.space_group import Operations
from ...symmetry.unfolding import Image
from ..basis.spheres import complex_from_real
from ..energy.kohn_sham import KohnSham
from .atomic import atomic_guess
from .warm_start import WarmStart

_DEGENERATE = 1e-3  # hartree
_SPARE_BANDS = 3


def _nearest_images(source: WarmStart, operations: Operations, cell: Array, wanted: Array) -> list[Image]:
    """Find the symmetry image of the source's k-points that lies nearest to each wanted point."""
    rotations = np.unique(np.concatenate([operations.rotations, -operations.rotations]), axis=0)
    stars = np.concatenate(source.kpoints @ rotations)
    stars = stars[np.unique(kpoints.keys(stars), return_index=True)[1]]
    reciprocal, nearest = np.linalg.inv(cell).T, []
    for point in wanted:
        steps = stars - point
        steps -= steps.round()
        nearest.append(point + steps[np.square(steps @ reciprocal).sum(axis=1).argmin()])
    return [image for image in find_images(source.kpoints, operations, np.array(nearest)) if image]


def _on_sphere(sphere: Array, miller: Array, columns: Array) -> Array:
    """Put orbitals on the plane waves of `sphere`, with zeros for those that they lack."""
    keys = [indices @ np.array([1 << 40, 1 << 20, 1]) for indices in (miller, sphere)]
    _, old, new = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
    result = np.zeros((len(sphere), columns.shape[1]), np.complex64)
    result[new] = columns[old]
    return result


def _made_real(columns: Array, levels: Array) -> Array:
    """Combine complex orbitals at Gamma into real ones, in Hartley's basis. Only degenerate ones are mixed."""
    groups = np.split(columns, 1 + np.flatnonzero(np.diff(levels) > _DEGENERATE), axis=1)
    parts = [(1 + 1j) * group + (1 - 1j) * group[::-1] for group in groups]
    spans = [np.linalg.svd(np.hstack([part.real, part.imag]), full_matrices=False)[0] for part in parts]
    return np.hstack([span[:, : group.shape[1]] for span, group in zip(spans, groups, strict=True)])


def folded(
    source: WarmStart,
    operations: Operations,
    highest_filled: float,
    ks: KohnSham,
    supercell: Structure,
    repeats: Mesh,
) -> WarmStart:
    """Make a start for `ks` from the orbitals of a cell, of which `supercell` holds `repeats`.

    A supercell's point K takes the Bloch orbitals of all k = (K + n) / repeats. Where the source lacks such a k, the
    periodic parts of the nearest one stand in.

    Args:
        operations: those by which the source's k-points were reduced.
        highest_filled: the source's highest level that holds electrons. Few bands above it are kept.
    """
    basis, offsets = ks.basis, np.indices(repeats).reshape(3, -1).T
    wanted = ((basis.kpoints.points[:, None] + offsets) / repeats).reshape(-1, 3)
    images = _nearest_images(source, operations, supercell.cell / np.array(repeats)[:, None], wanted)
    blocks = {(spin, k): block for block, (spin, k) in enumerate(source.labels.tolist())}
    coefficients: Blocks = []
    levels: Blocks = []
    for spin, k in basis.channels:
        columns, energies = [], []
        for offset, image in zip(offsets, images[k * len(offsets) :], strict=False):
            block = blocks[spin, image.source]
            own = source.coefficients[block]
            miller, own = image.of(
                source.millers[image.source], own if own.dtype.kind == "c" else complex_from_real(own)
            )
            columns.append(_on_sphere(basis.millers[k], miller * repeats + offset, own))
            energies.append(source.levels[block])
        order = np.argsort(np.concatenate(energies), kind="stable")
        levels.append(np.concatenate(energies)[order])
        ordered = np.hstack(columns)[:, order]
        coefficients.append(_made_real(ordered, levels[-1]) if basis.settings.real else ordered)
    count = max(*basis.bands, *(np.sum(own <= highest_filled) + _SPARE_BANDS for own in levels))
    with ks.working():  # without its lowest empty states in the preconditioner, an insulator loses its head start
        soft = atomic_guess(ks, 0).soft if ks.plan.soft_states and not ks.model.smearing else None
    return WarmStart.of(
        supercell,
        basis.channels,
        basis.kpoints.points,
        basis.millers,
        coefficients=[block[:, :count] for block in coefficients],
        levels=[own[:count] for own in levels],
        gap=source.gap,
        soft=soft and soft.unscreened(),
        shapes=[(*stack.spheres.kinetic.shape, stack.bands) for stack in basis.stacks],
        corrections=source.corrections,
    )
