"""Applies a hybrid's exact exchange at any k-point, with the filled orbitals of its ground state's mesh."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Array, Blocks
from ...symmetry.kpoints import keys
from ..basis.stacks import Stack
from ..electrostatics.kernel_interpolation import InterpolatedKernel, SubmeshWeights
from ..electrostatics.pair_mesh import PairMesh, Transfer
from ..energy.kohn_sham import KohnSham
from ..solvers.objective import Orbitals
from ..terms.exact_exchange import kernel_of, pair_mesh
from ..terms.fock import FockOperator, Partner, Target

_NEGLIGIBLE = 1e-6  # of a copy of the q-mesh


class FilledOrbitals(NamedTuple):
    """Holds the orbitals that make a hybrid's exchange operator: whole, and by channel."""

    ks: KohnSham
    coefficients: Blocks
    occupations: Blocks

    @classmethod
    def of(cls, ks: KohnSham, orbitals: Orbitals) -> "FilledOrbitals | None":
        """Take a ground state's orbitals, if it is a hybrid's."""
        return cls(ks, orbitals.coefficients, orbitals.occupations) if ks.terms.exchange else None


class OffMeshExchange:
    """Applies the operator to the stacks of `host`. On the ground state's mesh it is that state's own."""

    def __init__(self, ground: FilledOrbitals, host: KohnSham) -> None:
        term, basis = ground.ks.terms.exchange, ground.ks.basis
        assert term and host.terms.exchange
        term.take_whole(ground.coefficients, ground.occupations)
        self._sources, self._augmentation, self._unfolding = term.sources, term.augmentation, term.unfolding
        term.release()
        self._term, self._layout, self._millers = host.terms.exchange, host.basis.layout, basis.millers
        self._meshes = {rough: pair_mesh(basis, False, rough) for rough in (False, True)}
        self._qmesh, cell, points = basis.settings.exchange_mesh, basis.model.structure.cell, term.unfolding.unfolded
        self._origins = points[np.unique(keys(points * self._qmesh), return_index=True)[1]]
        self._weights = SubmeshWeights(cell, self._qmesh, self._origins)
        self._kernel = InterpolatedKernel(kernel_of(basis), cell)

    def _transfer(self, mesh: PairMesh, q: Array, kernel: Callable[[Array], Array]) -> Transfer:
        miller = mesh.waves_around(q)
        return Transfer(q, mesh.grid.cutoff, miller, kernel(miller + q) / mesh.grid.volume)

    def _partners(self, mesh: PairMesh, spin: int, kpoint: Array) -> list[Partner]:
        qpoints, partners = self._unfolding.qpoints, []
        if (spin, 0) not in self._sources:  # a spin without electrons
            return []
        for origin, weight in zip(self._origins, self._weights(kpoint), strict=True):
            if abs(weight) < _NEGLIGIBLE:
                continue
            steps = (kpoint - origin) * self._qmesh
            offset = (steps - steps.round()) / self._qmesh
            if keys(offset[None])[0] == 0:
                transfers = [partial(mesh.transfer, q) for q in qpoints]
            else:
                kernel = self._kernel.around(offset)
                transfers = [partial(self._transfer, mesh, q + offset, kernel) for q in qpoints]
            for transfer, image in zip(transfers, self._unfolding.images_at(kpoint - offset - qpoints), strict=True):
                source = self._sources[spin, image.source]
                partners.append(Partner(transfer, weight / len(qpoints), image, self._millers[image.source], source))
        return partners

    def __call__(self, stack: Stack, x: Array, rough: bool) -> Array:
        operator, spheres = FockOperator(self._meshes[rough], self._augmentation, self._layout), stack.spheres
        members = zip(spheres.kpoints, spheres.miller, self._term.whole_members(stack, x), strict=True)
        targets = (Target(k, m[: len(y)], y, self._partners(operator.mesh, stack.spin, k)) for k, m, y in members)
        return self._term.as_block(stack, [*map(operator.apply, targets)])
