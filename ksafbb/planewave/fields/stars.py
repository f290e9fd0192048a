"""Symmetrises fields by averaging them over the space group."""

from collections.abc import Iterator

import numpy as np

from ...stiefel.algebra import Array
from ...symmetry.space_group import Operations, Symmetry
from .grid import Grid
from .precision import Precisions


class Stars:
    """Symmetrises in Fourier space, where a translation need not lie on the grid: f(hR) = f(h) exp(2 pi i h.t).

    A symmetric field within the cutoff is fixed by one wave of each star. `sizes` counts their waves, -G included.
    """

    def __init__(self, grid: Grid, symmetry: Symmetry) -> None:
        self._grid, miller, (rotations, translations) = grid, grid.sphere_miller, symmetry.rotations
        width = 2 * max(grid.mesh)
        strides = np.array([1.0, width, width**2])  # -G has the opposite key, and a positive key has l >= 0
        keys = miller @ strides
        for rotation in rotations:
            first = abs(miller @ (rotation @ strides)) <= keys
            miller, keys = miller[first], keys[first]
        for translation in symmetry.translations.translations[1:]:
            miller = miller[np.cos(2 * np.pi * (miller @ translation)) > 1 - 1e-4]
        self.miller = miller
        images = (miller.astype(float) @ rotations).astype(int)  # (operation, star, 3)
        phases = np.exp(2j * np.pi * translations @ miller.T)
        self._mirrored = images[..., 2] < 0
        self._sources = grid.flat_index(np.where(self._mirrored[..., None], -images, images))
        self._to_first = Precisions(phases.conj() / len(rotations))

        in_plane = images[..., 2] == 0  # where the half space holds both G and -G
        self._targets, chosen = np.unique(
            np.append(self._sources, grid.flat_index(-images[in_plane])), return_index=True
        )

        def of_targets(values: Array, opposite: Array) -> Array:
            return np.append(values, opposite[in_plane])[chosen]

        stars = np.broadcast_to(np.arange(len(miller)), phases.shape)
        pairs = np.arange(phases.size, dtype=np.int32).reshape(phases.shape)
        self._images = of_targets(pairs, pairs)  # the operation and the star that give each wave, as a flat index
        self._stars, self._from_first = of_targets(stars, stars), Precisions(of_targets(phases, phases))
        self._conjugated = of_targets(self._mirrored, in_plane)
        self.sizes = np.bincount(self._stars, grid.multiplicity[self._targets % len(grid.multiplicity)], len(miller))
        self._flip = None
        if symmetry.flip:
            (rotation,), (translation,) = symmetry.flip
            mirrored = (images := miller @ rotation)[:, 2] < 0
            places = grid.flat_index(np.where(mirrored[:, None], -images, images))
            self._flip = places, mirrored, Precisions(np.exp(-2j * np.pi * miller @ translation))

    def _sum_of_images(self, values: Array) -> Array:
        """Sum values with axes (spin, operation, star) over the operations."""
        return values.sum(axis=1)

    def _at_targets(self, star_amplitudes: Array) -> Array:
        """Return each wave's amplitude, but for its phase."""
        return star_amplitudes.take(self._stars, axis=1)

    def reduce(self, waves: Array) -> Array:
        """Symmetrise a field, and return the amplitude of one wave of each star. Axes: (spin, star)."""
        values = waves.reshape(len(waves), -1).take(self._sources, axis=1)
        np.conjugate(values, out=values, where=self._mirrored)
        values *= self._to_first.like(waves)
        star_amplitudes = self._sum_of_images(values)
        if self._flip is None:
            return star_amplitudes
        places, mirrored, phases = self._flip
        others = self.expand(star_amplitudes[::-1]).reshape(len(waves), -1).take(places, axis=1)
        return (star_amplitudes + np.conjugate(others, out=others, where=mirrored) * phases.like(waves)) / 2

    def expand(self, star_amplitudes: Array) -> Array:
        """Return all waves of a symmetric field from the amplitudes of its stars."""
        values = self._at_targets(star_amplitudes) * self._from_first.like(star_amplitudes)
        np.conjugate(values, out=values, where=self._conjugated)
        waves = np.zeros((len(star_amplitudes), *self._grid.sphere.shape), star_amplitudes.dtype)
        for spin, out in zip(values, waves, strict=True):
            out.reshape(-1)[self._targets] = spin
        return waves


def images_on_mesh(grid: Grid, operations: Operations) -> Iterator[Array]:
    """Yield, for each operation, the flat index of the point on which it puts each point of the grid."""
    points = np.indices(grid.mesh).reshape(3, -1).T / grid.mesh
    for rotation, translation in zip(*operations, strict=True):
        images = ((points @ rotation.T + translation) * grid.mesh).round().astype(int)
        yield np.ravel_multi_index(tuple(images.T), grid.mesh, mode="wrap")


class Orbits:
    """Symmetrises in real space, on a grid that aliases the density. The group must map the grid onto itself."""

    def __init__(self, grid: Grid, symmetry: Symmetry, with_rotations: bool = True) -> None:
        labels = np.arange(grid.size)
        for operations in (symmetry.translations, symmetry.rotations)[: 1 + with_rotations]:
            for images in images_on_mesh(grid, operations):
                labels = np.minimum(labels, labels[images])
        _, self._orbits, self._sizes = np.unique(labels, return_inverse=True, return_counts=True)

    def average(self, values: Array) -> Array:
        means = [(np.bincount(self._orbits, spin.ravel()) / self._sizes).astype(values.dtype) for spin in values]
        return np.take(means, self._orbits, axis=1).reshape(values.shape)
