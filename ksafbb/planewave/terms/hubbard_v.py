"""Adds the V between sites of DFT+U+V (Campo and Cococcioni, J. Phys.: Condens. Matter 22, 055602, 2010).

E = -V/2 tr n^IJ n^JI, for each spin and each pair in both directions. With J in the cell R,
n^IJ = sum_k w_k exp(-ik.R) sum_i f_i <p_I|S|x_i><x_i|S|p_J>, which time reversal makes real. The p are those of U.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...stiefel.algebra import Array, Blocks, adjoint
from ...symmetry.orbital_order import shell_rotations
from ...symmetry.pairs import pair_images
from ...symmetry.space_group import Operations
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..basis.stacks import Stack
from ..fields.field import Field, PotentialSum
from ..physics.model import Model
from .base import AuxiliaryTerm
from .hubbard import Hubbard


class _Action(NamedTuple):
    """Holds what some operations do to the pairs' matrices."""

    images: Array  # axes: (operation, pair)
    turns: Array  # axes: (operation, l, m, m)


class HubbardV(AuxiliaryTerm):
    """Applies V. Its auxiliary density holds n^IJ, padded with zeros. Axes: (spin, pair, m of I, m of J)."""

    name = "hubbard_v"
    builds_on = (Hubbard,)

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return bool(model.hubbard_parameters.v)

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors, hubbard: Hubbard) -> None:
        super().__init__(basis, projectors)
        strengths, symmetry, self._hubbard = basis.model.hubbard_parameters.v, basis.symmetry, hubbard
        self.pairs = [*strengths]
        self._cells = np.array([pair.cell for pair in self.pairs])
        ends = [
            [hubbard.places[pair.first] for pair in self.pairs],
            [hubbard.places[pair.second] for pair in self.pairs],
        ]
        sizes = np.array([[len(places) for places in end] for end in ends])
        self._ls, self._size = sizes // 2, int(sizes.max())
        rows, columns = (np.array([np.resize(places, self._size) for places in end]) for end in ends)
        self._entries: Any = slice(None), rows[:, :, None], columns[:, None]  # of a matrix between the p
        is_used = np.arange(self._size) < sizes[..., None]
        self._is_entry = is_used[0][:, :, None] & is_used[1][:, None]
        self._actions = [self._action(part) for part in (symmetry.translations, symmetry.rotations)]
        self._flip = self._action(symmetry.flip) if symmetry.flip else None
        v = np.array([*strengths.values()])  # equivalent pairs may differ in their last digits
        for action in self._actions:
            v = v[action.images].mean(axis=0)
        self._strengths = ((v + v[self._flip.images[0]]) / 2 if self._flip else v)[:, None, None]

    def _action(self, operations: Operations) -> _Action:
        structure = self._basis.model.structure
        turns = np.zeros((len(operations.rotations), self._size // 2 + 1, self._size, self._size))
        for l in np.unique(self._ls).tolist():
            turns[:, l, : 2 * l + 1, : 2 * l + 1] = shell_rotations(structure, operations, l)
        return _Action(pair_images(structure, operations, self.pairs), turns)

    def _averaged(self, matrices: Array, action: _Action) -> Array:
        left, right = action.turns[:, self._ls[0]], action.turns[:, self._ls[1]]
        return np.mean(left.swapaxes(2, 3) @ matrices[:, action.images] @ right, axis=1)

    def _symmetrised(self, matrices: Array) -> Array:
        if self._basis.symmetry.order == 1:
            return matrices
        for action in self._actions:
            matrices = self._averaged(matrices, action)
        return (matrices + self._averaged(matrices[::-1], self._flip)) / 2 if self._flip else matrices

    def _phases(self, stack: Stack) -> Array:
        """Return exp(ik.R). Axes: (member, pair)."""
        phases = np.exp(2j * np.pi * stack.spheres.kpoints @ self._cells.T)
        return phases.real if stack.spheres.real else phases

    def first_occupations(self) -> Array:
        """Return those of free atoms, which share no electrons."""
        return np.zeros((self._spin.components, *self._is_entry.shape))

    def auxiliary_density(self, orbitals: Sequence[Array], occupations: Blocks) -> Array:
        stacks = self._basis.stacks

        def part(block: int) -> Array:
            stack = stacks[block]
            between = self._hubbard.projected(stack, orbitals[block], occupations[block])[self._entries]
            matrices = np.einsum("kp,kpmn->pmn", self._phases(stack).conj(), between).real
            return self._spin.from_channel(stack.spin, matrices * self._is_entry)

        return self._symmetrised(self._layout.across.sum(self._basis.schedule.add_up(part, range(len(stacks)))))

    def evaluate(self, density: Field, auxiliary: Array, potential: PotentialSum) -> tuple[float, Array]:
        slopes = -self._strengths * auxiliary
        return float(np.sum(slopes * auxiliary)) / 2 / self._spin.share_of_one_spin, slopes

    def _between_projectors(self, stack: Stack, auxiliary_potential: Array) -> Array:
        """Return the potential as a Hermitian matrix between all the p, for each member."""
        parts = self._phases(stack)[:, :, None, None] * (auxiliary_potential[stack.spin] * self._is_entry)
        matrix = np.zeros((len(parts), self._hubbard.size, self._hubbard.size), parts.dtype)
        np.add.at(matrix, self._entries, parts)
        return (matrix + adjoint(matrix)) / 2

    def apply(self, stack: Stack, x: Array, auxiliary_potential: Array, out: Array) -> None:
        self._hubbard.apply_matrix(stack, x, self._between_projectors(stack, auxiliary_potential), out)

    def orbital_derivatives(
        self, stack: Stack, x: Array, occupations: Array, auxiliary_potential: Array
    ) -> Derivatives:
        matrix = self._between_projectors(stack, auxiliary_potential)
        return self._hubbard.derivatives_of_matrix(stack, x, occupations, matrix)
