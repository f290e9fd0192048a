"""Turns an earlier run's orbitals into spinors whose spins point along this run's initial moments."""

import numpy as np

from ...core.spin_angle import spinor_rotations
from ...core.structure import Structure
from ...stiefel.algebra import Array
from ...symmetry import space_group
from ...symmetry.kpoints import KPoints
from ...symmetry.unfolding import Unfolding
from ..basis.spheres import complex_from_real
from ..energy.density import density_of
from ..energy.kohn_sham import KohnSham
from ..solvers.objective import ensemble_of
from .atomic import Guess
from .warm_start import WarmStart, is_magnetised

_LOST = 0.01  # electrons in the integral of |m|
_SAME = 1e-4  # between unit vectors


def _directions(structure: Structure) -> Array:
    moments = structure.moment_vectors
    return moments / np.maximum(np.linalg.norm(moments, axis=1, keepdims=True), 1e-30)


def _common_turn(old: Array, new: Array) -> Array | None:
    """Find a rotation that takes each old direction to its new one (Kabsch's method), or None if there is none."""
    if not new.any() or abs(new - old).max() < _SAME:
        return np.eye(3)
    left, _, right = np.linalg.svd(new.T @ old)
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return rotation if abs(old @ rotation.T - new).max() < _SAME else None


def _joined_spins(ks: KohnSham, previous: WarmStart, earlier: Structure) -> WarmStart | None:
    """Make spinors along z of both spins' orbitals, unfolded to this run's k-points. None if they lack a k-point."""
    points, sampled = ks.basis.kpoints.points, KPoints(previous.kpoints, np.ones(len(previous.kpoints)))
    try:
        images = Unfolding(sampled, space_group.operations_of(earlier), (1, 1, 1)).images_at(points)
    except KeyError:
        return None
    millers, coefficients, levels = [], [], []
    for image in images:
        blocks = np.flatnonzero(previous.labels[:, 1] == image.source)
        is_shared = len(blocks) == 1 and not earlier.moment_vectors.any()  # by both spins
        spins = [(0, blocks[0]), (1, blocks[0])] if is_shared else [(previous.labels[b, 0], b) for b in blocks]
        parts = []
        for spin, block in spins:
            x = previous.coefficients[block]
            miller, x = image.of(previous.millers[image.source], x if np.iscomplexobj(x) else complex_from_real(x))
            parts.append(np.kron(x, np.eye(2)[:, [spin]]))
        own = np.concatenate([previous.levels[block] for _, block in spins])
        order = np.argsort(own, kind="stable")
        millers.append(miller)
        coefficients.append(np.hstack(parts)[:, order])
        levels.append(own[order])
    return WarmStart.of(earlier, ks.basis.channels, points, millers, coefficients=coefficients, levels=levels)


def in_spinors(ks: KohnSham, previous: WarmStart) -> WarmStart | None:
    """Return the earlier orbitals as a run with spinors needs them, or None if they have another magnetic order."""
    structure = ks.model.structure
    if previous.symbols != structure.symbols:
        return None
    earlier = Structure(previous.symbols, previous.fractions @ structure.cell, structure.cell, previous.moments)
    rotation = _common_turn(_directions(earlier), _directions(structure))
    if rotation is None:
        return None
    if not previous.has_spinors:
        is_lost = ks.model.spin.is_polarised and not is_magnetised(ks, previous)
        if is_lost or not (joined := _joined_spins(ks, previous, earlier)):
            return None
        previous = joined
    if (rotation == np.eye(3)).all():
        return previous
    (turn,) = spinor_rotations(rotation[None])
    turned = [(turn @ x.reshape(len(x) // 2, 2, -1)).reshape(x.shape) for x in previous.coefficients]
    return previous._replace(coefficients=turned, shapes=None, history=())


def has_lost_its_moments(ks: KohnSham, guess: Guess) -> bool:
    """Tell whether a magnet's spinors have no magnetisation. A descent would never leave that point."""
    if ks.model.spin.spinor == 1 or not ks.model.spin.is_polarised or ks.model.occupations:
        return False
    full = [np.ones(levels.shape) for levels in guess.levels]
    occupations = ensemble_of(ks).fill_levels(guess.levels).occupations if ks.model.smearing else full
    magnetisation = density_of(ks, guess.orbitals, occupations).field.values[1:]
    return bool(np.linalg.norm(magnetisation, axis=0).sum() * ks.basis.grid.element < _LOST)
