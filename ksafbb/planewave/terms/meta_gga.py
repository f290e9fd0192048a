"""Exchange and correlation that depend on the kinetic energy density, tau = 1/2 sum_i f_i |grad psi_i|^2."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...parallel.layout import Layout
from ...stiefel.algebra import Array, Blocks
from ..basis.stacks import Stack
from ..fields.double_grid import Passage
from ..fields.field import Field, Sum
from ..transforms.real_space import RealSpace
from .base import Derivatives, ResponsiveTerm
from .xc import ExchangeCorrelation


def _components(stack: Stack, x: Array) -> Iterator[Array]:
    """k + G along x, y and z, with axes (member, row, 1)."""
    return iter(np.moveaxis(stack.basis.vectors().astype(x.real.dtype), 2, 0)[..., None])


class MetaGga(ResponsiveTerm):
    """The slope of cas(G.r) is G cas(-G.r), so for real orbitals tau and its potential are taken at -r."""

    name = "xc"

    def __init__(
        self, xc: ExchangeCorrelation, passage: Passage, real_space: Callable[[], RealSpace], real: bool, layout: Layout
    ) -> None:
        self._xc, self._passage, self._real_space, self._real, self._layout = xc, passage, real_space, real, layout

    def _mirrored(self, values: Array) -> Array:
        return np.roll(values[:, ::-1, ::-1, ::-1], 1, (1, 2, 3)) if self._real else values

    def measure(self, stacks: Sequence[Stack], orbitals: Sequence[Array], occupations: Blocks, spins: int) -> Array:
        real_space, layout = self._real_space(), self._layout

        def part(block: int) -> Array:
            stack, x, f = stacks[block], orbitals[block], occupations[block]
            values = sum(real_space.density(stack, g * x, f / 2) for g in _components(stack, x))
            return np.outer(np.arange(spins) == stack.spin, values)

        values = real_space.unpermuted(layout.world.sum(layout.add_up(part, range(len(stacks)))))
        return self._passage.up(self._mirrored(values)).values

    def respond(self, density: Field, measured: Array, potential: Sum) -> tuple[float, Array]:
        energy, by_tau = self._xc.evaluate_with(density, measured, potential)
        (own := Sum(density)).values += by_tau[:, 0] / 2
        return energy, self._real_space().permuted(self._mirrored(self._passage.down(own)[0]))

    def apply(self, stack: Stack, x: Array, response: Array, out: Array) -> None:
        for g in _components(stack, x):
            image = self._real_space().apply(stack, g * x, response)
            image *= g
            out += image

    def derivatives(self, density: Field, measured: Array) -> Derivatives:
        return self._xc.derivatives(density, measured)

    def orbital_derivatives(self, stack: Stack, x: Array, occupations: Array, response: Array) -> Derivatives:
        weights, vectors = (stack.weights[:, None] * occupations)[..., None], stack.basis.vectors().reshape(-1, 3)
        images = (self._real_space().apply(stack, g * x, response) for g in _components(stack, x))
        rows = np.array([((x.conj() * image).real @ weights).ravel() for image in images])
        return Derivatives(strain=-2 * self._layout.pool.sum(rows @ vectors))
