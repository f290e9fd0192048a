"""Symmetrises the atoms' matrices where the operations also turn the spins, and may reverse time."""

import numpy as np

from ..core.structure import Structure
from ..stiefel.algebra import Array
from .magnetic import SpinGroup
from .space_group import IDENTITY, Symmetry


def _with_charge(on_moments: Array) -> Array:
    """Border matrices that act on m, so that they act on (n, m)."""
    bordered = np.pad(on_moments, [(0, 0)] * (on_moments.ndim - 2) + [(1, 0), (1, 0)])
    bordered[..., 0, 0] = 1.0
    return bordered


class SpinSymmetry(Symmetry):
    """Averages over a spin group. What it averages has the components (n, m_x, m_y, m_z) on its first axis.

    A translation that turns the spins counts among the `rotations`. `turns` holds what each of those does to the
    components, and `spin_only` what the further operation does that moves nothing.
    """

    def __init__(self, structure: Structure, group: SpinGroup) -> None:
        super().__init__(structure, group.operations)
        rotations, on_moments = group.operations.rotations, group.on_moments.round(3) + 0.0
        is_plain = (rotations == IDENTITY.rotations).all(axis=(1, 2)) & (on_moments == np.eye(3)).all(axis=(1, 2))
        firsts = np.sort(np.unique(np.hstack([rotations, on_moments]), axis=0, return_index=True)[1])
        self.translations, self.rotations = group.operations.where(is_plain), group.operations.where(firsts)
        self.turns, self._reverses = _with_charge(group.on_moments[firsts]), group.reverses_time[firsts]
        if group.axis is not None:  # the average over all turns about it
            self.turns = self.turns @ _with_charge(np.outer(group.axis, group.axis))
        self.spin_only = None if group.spin_only is None else _with_charge(group.spin_only)
        self.order *= 1 if self.spin_only is None and group.axis is None else 2

    def matrices(self, atoms: Array, ls: tuple[int, ...], matrices: Array) -> Array:
        if self.order == 1:
            return matrices
        images = self._images(atoms, ls, matrices)
        np.conjugate(images, out=images, where=self._reverses[:, None, None, None])
        mean = np.tensordot(self.turns, images, ((0, 1), (1, 0))) / len(self.turns)
        return mean if self.spin_only is None else (mean + np.tensordot(self.spin_only, mean.conj(), 1)) / 2
