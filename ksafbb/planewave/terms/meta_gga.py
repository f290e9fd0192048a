"""Evaluates a meta-GGA, which depends on the kinetic energy density tau = 1/2 sum_i f_i |grad psi_i|^2."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...stiefel.algebra import Array, Blocks
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..basis.stacks import Stack
from ..fields.field import Field, PotentialSum
from ..physics.model import Model
from ..transforms.compiled import real_space
from .base import AuxiliaryTerm, Memory
from .xc import ExchangeCorrelation


def _components(stack: Stack, x: Array) -> Iterator[Array]:
    """Yield k + G along x, y and z. Axes: (member, row, 1)."""
    return iter(np.moveaxis(stack.spheres.vectors().astype(x.real.dtype), 2, 0)[..., None])


class MetaGga(AuxiliaryTerm):
    """Applies a meta-GGA in the generalised Kohn-Sham scheme. Its auxiliary density is tau.

    The slope of cas(G.r) is G cas(-G.r), so for real orbitals tau and its potential are taken at -r.
    """

    name = "xc"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.functional.uses_tau

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        return Memory(grids=ExchangeCorrelation.memory(basis).grids + 12 * basis.model.spin.components)

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        self._xc, self._real = ExchangeCorrelation(basis, projectors), basis.settings.real
        self._real_space = real_space(basis, stored=0.0)  # apart from the density's fields

    def release(self) -> None:
        self._real_space.release()

    def _mirrored(self, values: Array) -> Array:
        return np.roll(values[:, ::-1, ::-1, ::-1], 1, (1, 2, 3)) if self._real else values

    def auxiliary_density(self, orbitals: Sequence[Array], occupations: Blocks) -> Array:
        basis, real_space = self._basis, self._real_space

        def part(block: int) -> Array:
            stack, x, f = basis.stacks[block], orbitals[block], occupations[block]
            values = sum(real_space.density(stack, g * x, f / 2) for g in _components(stack, x))
            return self._spin.from_channel(stack.spin, np.asarray(values))

        values = real_space.unpermuted(self._layout.world.sum(basis.schedule.add_up(part, range(len(orbitals)))))
        return basis.double_grid.to_dense(self._mirrored(values)).values

    def evaluate(self, density: Field, auxiliary: Array, potential: PotentialSum) -> tuple[float, Array]:
        energy, by_tau = self._xc.evaluate_with(density, auxiliary, potential)
        tau_potential = PotentialSum(density)
        tau_potential.values += by_tau[:, 0] / 2
        smooth, _ = self._basis.double_grid.to_smooth(tau_potential)
        return energy, self._real_space.permuted(self._mirrored(smooth))

    def apply(self, stack: Stack, x: Array, auxiliary_potential: Array, out: Array) -> None:
        for g in _components(stack, x):
            image = self._real_space.apply(stack, g * x, auxiliary_potential)
            image *= g
            out += image

    def derivatives(self, density: Field, auxiliary: Array) -> Derivatives:
        return self._xc.derivatives(density, auxiliary)

    def orbital_derivatives(
        self, stack: Stack, x: Array, occupations: Array, auxiliary_potential: Array
    ) -> Derivatives:
        weights, vectors = (stack.weights[:, None] * occupations)[..., None], stack.spheres.vectors().reshape(-1, 3)
        images = (self._real_space.apply(stack, g * x, auxiliary_potential) for g in _components(stack, x))
        rows = np.array([((x.conj() * image).real @ weights).ravel() for image in images])
        return Derivatives(strain=-2 * self._layout.pool.sum(rows @ vectors))
