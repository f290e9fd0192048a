"""Symmetrises a charge together with a vector magnetisation, which each operation also turns: m(Wx + t) = O m(x)."""

import numpy as np

from ...stiefel.algebra import Array, as_real
from ...symmetry.space_group import Symmetry
from ...symmetry.spin_average import SpinSymmetry
from .grid import Grid
from .precision import Precisions
from .stars import Orbits, Stars, images_on_mesh


def _projected_turns(symmetry: Symmetry) -> Array:
    """Return what each rotation does to (n, m), averaged over any operation that moves nothing."""
    assert isinstance(symmetry, SpinSymmetry)
    return symmetry.turns if symmetry.spin_only is None else symmetry.turns @ (np.eye(4) + symmetry.spin_only) / 2


class VectorStars(Stars):
    """Does the work of `Stars` for the components (n, m_x, m_y, m_z)."""

    _keeps_images = True

    def __init__(self, grid: Grid, symmetry: Symmetry) -> None:
        super().__init__(grid, symmetry)
        self._turns = Precisions(_projected_turns(symmetry).transpose(1, 2, 0).reshape(4, -1))

    def reduce(self, waves: Array) -> Array:
        turns = self._turns.like(waves)
        return (turns @ as_real(super().reduce(waves)).reshape(turns.shape[1], -1)).view(waves.dtype)

    def expand(self, star_amplitudes: Array) -> Array:
        images = self._turns.like(star_amplitudes).T @ as_real(np.ascontiguousarray(star_amplitudes))
        return super().expand(images.view(star_amplitudes.dtype).reshape(4, -1))


class VectorOrbits(Orbits):
    """Does the work of `Orbits` for those components."""

    def __init__(self, grid: Grid, symmetry: Symmetry) -> None:
        super().__init__(grid, symmetry, with_rotations=False)
        self._turns, self._images = _projected_turns(symmetry), list(images_on_mesh(grid, symmetry.rotations))

    def average(self, values: Array) -> Array:
        flat = super().average(values).reshape(4, -1)
        total = sum(turn.T @ flat[:, image] for turn, image in zip(self._turns, self._images, strict=True))
        return np.reshape(total / len(self._turns), values.shape).astype(values.dtype)
