"""Finds the symmetry of a crystal with vector moments: its magnetic space group, or its larger spin space group."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.spin_angle import spinor_rotations
from ..core.structure import Structure
from ..stiefel.algebra import Array
from .space_group import IDENTITY, Operations, atom_images, in_cartesian, is_group, operations_of

_SAME = 1e-5  # between moments, relative to the largest
_TIME_REVERSAL = np.array([[0, 1], [-1, 0]])  # i sigma_y, which goes with complex conjugation


class SpinGroup(NamedTuple):
    """Holds operations on space and spin. Under each, n(Wx + t) = n(x) and m(Wx + t) = O m(x).

    O is a rotation of the spins, times -1 if the operation also reverses time. `spin_only` is the O of a further
    operation that reverses time and moves nothing: -1 without moments, or the mirror in the plane of coplanar ones.
    Where it exists, k and -k are equivalent, and no other operation reverses time.
    """

    operations: Operations
    on_moments: Array  # O, Cartesian, with axes (operation, 3, 3)
    spin_only: Array | None
    axis: Array | None = None  # of collinear moments without spin-orbit coupling, about which the spins turn freely

    @property
    def reverses_time(self) -> Array:
        return np.linalg.det(self.on_moments) < 0

    @property
    def on_spinors(self) -> Array:
        """The SU(2) matrices U. A spinor's image at Wx + t is U psi(x), or U i sigma_y psi*(x) if time is reversed."""
        return spinor_rotations(self.on_moments * np.where(self.reverses_time, -1, 1)[:, None, None])

    @property
    def on_kpoints(self) -> Array:
        """The distinct matrices M for which k M is equivalent to k, time reversal included."""
        matrices = self.operations.rotations * np.where(self.reverses_time, -1, 1)[:, None, None]
        return np.unique(matrices if self.spin_only is None else np.concatenate([matrices, -matrices]), axis=0)

    def spinor_images(self) -> list[list[tuple[int, Array]]]:
        """List, for each operation, the signs and matrices A for which A psi(Wx + t) is a state of the same level.

        The sign is -1 where psi is conjugated.
        """
        images = []
        for turn, reverses in zip(self.on_spinors, self.reverses_time, strict=True):
            inverse = turn.conj().T
            images.append([(-1, inverse @ _TIME_REVERSAL) if reverses else (1, inverse)])
        if self.spin_only is not None:
            (further,) = spinor_rotations(-self.spin_only[None]) @ _TIME_REVERSAL
            images = [[(sign, matrix), (-sign, further @ matrix.conj())] for ((sign, matrix),) in images]
        return images

    def where(self, keep: Array) -> "SpinGroup":
        """Select operations, or the identity alone if those form no group."""
        kept = self.operations.where(keep)
        if not len(kept.rotations) or not is_group(kept):
            return SpinGroup(IDENTITY, np.eye(3)[None], self.spin_only, self.axis)
        return SpinGroup(kept, self.on_moments[keep], self.spin_only, self.axis)


NO_SYMMETRY = SpinGroup(IDENTITY, np.eye(3)[None], None)


def _free_spin_turns(moments: Array, targets: Array) -> tuple[Array, Array | None, Array | None]:
    """Fit an orthogonal matrix that takes the moments to each set of targets, and find any spin-only mirror and axis.

    Among coplanar or collinear moments the fit is made unique, and a proper rotation, by how it turns the other axes.
    """
    _, sizes, axes = np.linalg.svd(np.vstack([moments, np.zeros((2, 3))]), full_matrices=False)
    rank = int(np.count_nonzero(sizes > _SAME * sizes[0]))
    span = axes[:rank]
    left, _, right = np.linalg.svd((targets @ span.T).swapaxes(1, 2) @ (moments @ span.T))  # orthogonal Procrustes
    turns = np.tile(np.eye(3), (len(targets), 1, 1))
    turns[:, :rank, :rank] = left @ right
    if rank == 3:
        return axes.T @ turns @ axes, None, None
    turns[:, 2, 2] = np.sign(np.linalg.det(turns))
    return axes.T @ turns @ axes, np.eye(3) - 2 * np.outer(axes[2], axes[2]), axes[0] if rank == 1 else None


def _proper(rotations: Array) -> Array:
    """Return what Cartesian rotations, proper or not, do to an axial vector."""
    return rotations * np.sign(np.linalg.det(rotations))[:, None, None]


def _maps(turns: Array, moments: Array, targets: Array) -> Array:
    return abs(moments @ turns.swapaxes(1, 2) - targets).max(axis=(1, 2)) <= _SAME * abs(moments).max()


def _turns_with_lattice(rotations: Array, moments: Array, targets: Array) -> Array:
    """Turn the spins as axial vectors, and reverse time where that brings the moments nearer their targets."""
    turns = _proper(rotations)
    return turns * np.where(np.sum(moments @ turns.swapaxes(1, 2) * targets, axis=(1, 2)) < 0, -1, 1)[:, None, None]


def keeps_moments(rotations: Array, images: Array, moments: Array) -> Array:
    """Mark the operations of the magnetic group, among Cartesian rotations with their `atom_images`."""
    return _maps(_turns_with_lattice(rotations, moments, moments[images]), moments, moments[images])


def spin_group(
    structure: Structure, moments: Array | None, spin_orbit: bool, candidates: Operations | None = None
) -> SpinGroup:
    """Find which of the `candidates`, by default the space group, leave the moments (atom, xyz) as they are.

    With spin-orbit coupling the spins turn with the lattice, as axial vectors, and time may be reversed: that is the
    magnetic space group. Without it they may turn in any way (Litvin and Opechowski, Physica 76, 538, 1974).
    """
    operations = candidates or operations_of(replace(structure, moments=None))
    rotations = in_cartesian(structure.cell, operations)
    if moments is None or not moments.any():
        turns = _proper(rotations) if spin_orbit else np.tile(np.eye(3), (len(rotations), 1, 1))
        return SpinGroup(operations, turns, -np.eye(3))
    targets, spin_only, axis = moments[atom_images(structure, operations)], None, None
    if spin_orbit:
        turns = _turns_with_lattice(rotations, moments, targets)
    else:
        turns, spin_only, axis = _free_spin_turns(moments, targets)
    return SpinGroup(operations, turns, spin_only, axis).where(_maps(turns, moments, targets))
