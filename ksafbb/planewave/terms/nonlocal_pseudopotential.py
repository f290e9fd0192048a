"""Adds the nonlocal part of the pseudopotentials in Kleinman-Bylander form, B D B* (PRL 48, 1425, 1982).

B are the projectors, and D their couplings. For ultrasoft and PAW atoms the terms that depend on the projectors'
occupancies add to D.
"""

import numpy as np

from ...stiefel.algebra import Array, Blocks, hermitian_part
from ..basis import factorised
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import projector_groups
from ..basis.stacks import Stack
from .base import Memory, Term


class NonlocalPseudopotential(Term):
    """Works on the overlaps B*x, so that H and S need only one product with B."""

    name = "nonlocal"

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        groups = projector_groups(basis.model.structure, basis.model.pseudos).values()
        extent, count = basis.extent, sum(group.size for group in groups)
        if factorised.is_available(basis.settings.real, basis.layout):
            forms = sum(len(group.ls) for group in groups)
            return Memory(other_bytes=extent.column_bytes / 2 * extent.kpoints * forms / basis.model.spin.spinor)
        return Memory(optional_bytes=extent.column_bytes * extent.kpoints * count / basis.model.spin.spinor)

    def couplings(self, additions: Blocks) -> list[Blocks]:
        """Return D for each channel and then each species. `additions` are those of the augmented species."""
        couplings = [list(self._projectors.bare) for _ in range(self._spin.channels)]
        for species, components in zip(self._projectors.augmented, additions, strict=True):
            for channel, by_species in enumerate(couplings):
                matrices = self._projectors.within_j(species, self._spin.operator(channel, components))
                by_species[species] = by_species[species] + matrices
        return couplings

    def expectations(self, overlaps: Array, coupled: Array) -> Array:
        """Return <x_i|B D B*|x_i> with the bare D, from B*x and D B*x. Axes: (member, orbital)."""
        projectors = self._projectors
        bare = projectors.weigh(projectors.bare, overlaps) if projectors.augmented else coupled
        return np.sum(overlaps.conj() * bare, axis=1).real

    def derivatives(
        self, stack: Stack, x: Array, occupations: Array, hamiltonian: Array, couplings: Blocks, strained: bool = True
    ) -> Derivatives:
        """Return the forces and the strain derivative that come through B. `hamiltonian` is X*HX.

        Where the overlap S moves with the atoms, the constraint adds a term (Laasonen et al., PRB 47, 10142, 1993).
        """
        projectors = self._projectors
        overlaps = projectors.overlaps(stack.spheres, x)
        amounts = projectors.weigh(couplings, overlaps) * occupations[:, None]
        amounts -= projectors.weigh(projectors.charges, overlaps) @ hermitian_part(hamiltonian * occupations[:, None])
        return projectors.derivatives(stack, x, amounts, strained)
