"""Writes orbitals to prefix.save, at pw.x's k-points. Each pool of processes writes its own, one k-point at a time."""

from collections.abc import Iterator

import numpy as np

from ...io.pw_save import g_vectors
from ...io.pw_save.arrays import Channel, Coefficients
from ...io.pw_save.folder import Draft
from ...io.pw_save.g_vectors import GVectors
from ...io.pw_save.record import Setup
from ...parallel.processes import Group
from ...stiefel.algebra import Array
from ...symmetry.espresso import find_images
from ...symmetry.magnetic import SpinGroup
from ...symmetry.space_group import Operations
from ...symmetry.unfolding import Image
from ..basis.spheres import complex_from_real
from ..basis.stacks import Stack, by_channel
from ..fields.grid import sphere_indices


def g_vectors_of(setup: Setup) -> GVectors:
    crystal, method = setup.crystal, setup.method
    whole = g_vectors.sphere(crystal.cell, method.ecut_density, setup.dense.mesh)
    return GVectors(crystal.cell, crystal.alat, whole, method.gamma_only)


def whole_members(stack: Stack, block: Array, pool: Group) -> Iterator[tuple[int, Array, Array]]:
    """Yield each member's k-point, Miller indices and complex orbitals, on the first process of the pool.

    The columns of spinors run over the spin and then the band.
    """
    spheres = stack.spheres.scalar
    members = zip(stack.kpoints.tolist(), spheres.miller, spheres.sizes, by_channel([stack], [block]), strict=True)
    for k, miller, size, rows in members:
        if pieces := pool.collect([rows]):
            columns = np.concatenate(pieces).reshape(size, -1)
            yield k, miller[:size], complex_from_real(columns) if spheres.real else columns


class Targets:
    """Knows which solved k-point, among `sources`, gives each of the setup's under the `symmetry`."""

    def __init__(self, setup: Setup, sources: Array, symmetry: Operations | SpinGroup) -> None:
        self._setup, self._points = setup, setup.sampling.used.points
        self._images: dict[int, list[tuple[int, Image]]] = {}  # by source
        self.sources = np.zeros(len(self._points), int)
        for target, image in enumerate(find_images(sources, symmetry, self._points)):
            assert image
            self._images.setdefault(image.source, []).append((target, image))
            self.sources[target] = image.source

    def write(self, draft: Draft, waves: GVectors, stack: Stack, block: Array, pool: Group) -> None:
        """Write the files of all the k-points that a stack stands for."""
        crystal, method = self._setup.crystal, self._setup.method
        reciprocal = 2 * np.pi / crystal.alat * crystal.reciprocal
        for source, miller, columns in whole_members(stack, block, pool):
            for target, image in self._images.get(source, []):
                point, wanted = self._points[target], None
                if image.rotation.trace() < 3:  # in a cell that is not quite symmetric, the two spheres may differ
                    (wanted,) = sphere_indices(crystal.cell, method.ecut, point[None])
                places, values = waves.arrange(*image.of(miller, columns), wanted)
                values = values.reshape(2, -1, len(places)).swapaxes(0, 1) if method.spinors else values
                channel = Channel(stack.spin, target, point @ reciprocal, int(places[-1]) + 1)
                orbitals = Coefficients(waves.miller.take(places, axis=0), values, method.gamma_only)
                draft.add_orbitals(method.spins, channel, orbitals)
