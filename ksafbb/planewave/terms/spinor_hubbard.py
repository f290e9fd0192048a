"""Adds DFT+U for spinors: E = U/2 tr n (1 - n), where n also runs over the spin (Dudarev et al., PRM 3, 083802, 2019).

As in pw.x, the atomic orbitals are averaged over j, and each is taken with spin up and with spin down.
"""

from collections.abc import Sequence

import numpy as np

from ...stiefel.algebra import Array, Blocks
from ...symmetry.spin_average import SpinSymmetry
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.field import Field, PotentialSum
from ..physics.model import Model
from ..spin import Noncollinear
from .hubbard import Hubbard

_SPIN = Noncollinear()  # also without a moment: spin-orbit coupling then leaves imaginary parts in m


class SpinorHubbard(Hubbard):
    """Applies DFT+U. Its auxiliary density holds four Hermitian matrices, of which n = (n_0 + m . sigma) / 2."""

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return bool(model.hubbard) and model.spin.spinor == 2

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        assert basis.spin_group
        self._symmetry = SpinSymmetry(basis.model.structure, basis.spin_group)

    def auxiliary_density(self, orbitals: Sequence[Array], occupations: Blocks) -> Array:
        stacks = self._basis.stacks

        def part(block: int) -> Array:
            return self.projected(stacks[block], orbitals[block], occupations[block]).sum(axis=0)

        matrix = self._layout.across.sum(self._basis.schedule.add_up(part, range(len(stacks))))
        return self.symmetrised(_SPIN.from_density_matrix(0, matrix))

    def first_occupations(self, moments: Array, generator: np.random.Generator | None) -> Array:
        sizes = np.linalg.norm(moments, axis=1)
        majority, minority = self._by_hunds_rule(sizes, 2, generator)
        directions = np.zeros((3, self.size, 1))
        for atom, places in self.places.items():
            directions[:, places] = moments[atom, :, None, None] / (sizes[atom] or 1.0)
        return self.symmetrised(np.array([majority + minority, *(directions * (majority - minority))], complex))

    def of_atoms(self, auxiliary: Array) -> dict[int, Array]:
        """Return each atom's complex occupation matrix. Axes: (spin, spin, m, m)."""
        matrices = np.tensordot(_SPIN.matrices, auxiliary, (0, 0)) / 2
        return {atom: matrices[..., places[:, None], places] for atom, places in sorted(self.places.items())}

    def evaluate(self, density: Field, auxiliary: Array, potential: PotentialSum) -> tuple[float, Array]:
        matrix, u = _SPIN.operator(0, auxiliary) / 2, np.repeat(self._u, 2)
        energy = u @ (matrix.diagonal().real - np.sum(abs(matrix) ** 2, axis=1)) / 2
        return float(energy), (np.diag(u / 2) - u[:, None] * matrix)[None]
