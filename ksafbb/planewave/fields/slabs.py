"""Evaluates a local functional of the density and its gradient on slabs of the mesh, each while it is in the cache."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array
from .field import Field

T = TypeVar("T")

_POINTS = 1 << 15  # in a slab, unless one plane has more


class Response(NamedTuple):
    """Holds the derivatives of an energy, the integral of e(n, grad n, tau)."""

    energy: float
    values: Array  # de/dn and any de/d(tau), with axes (spin, 1 or 2, *mesh)
    waves: Array | None  # of -div de/d(grad n), which is the gradient's part of the potential
    strain: Array | None  # dE/d(strain) at fixed waves times the volume, if it was asked for


class Slabs:
    """Hands out the variables of each slab, and gathers the derivatives by them. Each process has its own planes.

    Both have axes (spin, variable, point), and the variables are n, any gradient and any tau. The gradient never stands
    on the whole mesh. `core` is added to each spin's density.
    """

    def __init__(
        self, density: Field, core: Field | None, tau: Array | None, has_gradient: bool, strained: bool, layout: Layout
    ) -> None:
        self._grid, self._layout, self._density, self._tau = density.grid, layout, density.values, tau
        self._core, self.strained = core.values if core else None, strained
        (spins, length, *plane), dtype = self._density.shape, self._density.dtype
        mine, threads = layout.world.share(length), layout.threads.count if self._grid.size > _POINTS else 1
        slabs = bounded_slices(mine.stop - mine.start, _POINTS // int(np.prod(plane)), threads)
        self.planes = [slice(mine.start + slab.start, mine.start + slab.stop) for slab in slabs]
        self.transforms = self._grid.transforms(dtype, within_cutoff=True)
        self._gradients = [self.transforms.halfway(3) for _ in range(spins * has_gradient)]
        for spin, halfway in enumerate(self._gradients):
            waves = density.waves[spin, None] + core.waves if core else density.waves[spin, None]
            self.transforms.from_waves(waves, halfway, is_gradient=True)
        self._count = 1 + 3 * has_gradient + (tau is not None)
        allocate = np.empty if layout.world.size == 1 else np.zeros
        self._values = allocate((spins, 1 + (tau is not None), *self._grid.mesh), dtype)
        self._products = np.zeros((len(slabs), self._count, self._count))  # of derivatives and variables

    def map(self, task: Callable[[int], T]) -> list[T]:
        """Run a task on the index of each slab."""
        return self._layout.threads.map(task, range(len(self.planes)))

    def on_planes(self, array: Array) -> Array:
        """View the last axis, of a slab's points, as its planes."""
        return array.reshape(*array.shape[:-1], -1, *self._grid.mesh[1:])

    def variables(self, index: int) -> Array:
        planes = self.planes[index]
        density = self._density[:, planes]
        variables = np.empty((len(density), self._count, *density.shape[1:]), density.dtype)
        np.add(density, 0 if self._core is None else self._core[planes], out=variables[:, 0])
        for own, halfway in zip(variables, self._gradients, strict=False):
            self.transforms.to_values(own[1:4], halfway, planes)
        if self._tau is not None:
            variables[:, -1] = self._tau[:, planes]
        return variables.reshape(len(density), self._count, -1)

    def collect(self, index: int, variables: Array, derivatives: Array) -> None:
        """Take a slab's derivatives. Those by the gradient replace it, so `variables` cannot be called again."""
        planes, shaped = self.planes[index], self.on_planes(derivatives)
        self._values[:, :, planes] = shaped[:, ::4]
        for own, halfway in zip(shaped, self._gradients, strict=False):
            self.transforms.from_values(own[1:4], halfway, planes)
        if self.strained:
            self._products[index] = sum(d @ v.T for d, v in zip(derivatives, variables, strict=True))

    def waves_of(self, halfway: Array, is_gradient: bool = False) -> Array:
        """Finish the transform of fields whose slabs have been written, and add up the parts of all processes."""
        mine = self._layout.world.share(self._grid.mesh[0])
        halfway[:, : mine.start] = halfway[:, mine.stop :] = 0
        dtype = np.result_type(self._density, np.complex64)
        waves = np.zeros((1 if is_gradient else len(halfway), *self._grid.sphere.shape), dtype)
        self.transforms.add_to_waves(waves, halfway, is_gradient)
        return self._layout.world.sum(waves)

    def response(self, total: float, stretch: Array | float = 0.0) -> Response:
        """Join the slabs, whose energy densities add up to `total`.

        `stretch` is any part of dE/d(strain) that comes neither from the variables nor from the volume.
        """
        world, element = self._layout.world, self._grid.element
        energy, strain = float(world.sum(total)) * element, None
        if self.strained:
            products = element * world.sum(self._products.sum(axis=0))
            strain = (
                (energy - np.trace(products)) * np.eye(3) - (products[1:4, 1:4] if self._gradients else 0) + stretch
            )
        parts = [self.waves_of(halfway, is_gradient=True) for halfway in self._gradients]
        waves = None if not parts else parts[0] if len(parts) == 1 else np.concatenate(parts)
        return Response(energy, world.sum(self._values), waves, strain)
