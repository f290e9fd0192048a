"""Symmetrises fields by averaging them over the space group."""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from ...stiefel.algebra import Array
from ...symmetry.space_group import Operations, Symmetry
from .grid import Grid
from .wave_map import WaveMap


def _first_waves(grid: Grid, symmetry: Symmetry) -> Array:
    """Choose one wave of each star that the pure translations allow. Axes: (star, 3)."""
    miller, width = grid.sphere_miller.astype(float), 2 * max(grid.mesh)
    strides = np.array([1.0, width, width**2])  # -G has the opposite key, and a positive key has l >= 0
    keys = miller @ strides
    for rotation in symmetry.rotations.rotations:
        first = np.flatnonzero(abs(miller @ (rotation @ strides)) <= keys)
        miller, keys = miller.take(first, axis=0), keys.take(first)
    for translation in symmetry.translations.translations[1:]:
        miller = miller[np.cos(2 * np.pi * (miller @ translation)) > 1 - 1e-4]
    return miller.astype(np.int32)


def _locate(grid: Grid, miller: Array) -> tuple[Array, Array]:
    """Return the places of waves in the half space, and whether it holds them as their conjugates."""
    mirrored = miller[:, 2] < 0
    return grid.flat_index(miller * np.where(mirrored, -1, 1).astype(np.int32)[:, None]), mirrored


class Stars:
    """Symmetrises in Fourier space, where a translation need not lie on the grid: f(hR) = f(h) exp(2 pi i h.t).

    A symmetric field within the cutoff is fixed by one wave of each star. `sizes` counts their waves, -G included.
    """

    _keeps_images = False  # whether the maps take each operation's image of a star apart, with axes (operation, star)

    def __init__(self, grid: Grid, symmetry: Symmetry) -> None:
        self.miller, (rotations, translations) = _first_waves(grid, symmetry), symmetry.rotations
        count, self._order = len(self.miller), len(rotations)
        images = (self.miller.astype(float) @ rotations).astype(np.int32).reshape(-1, 3)  # over (operation, star)
        phases = np.exp(2j * np.pi * (translations @ self.miller.T)).ravel() if translations.any() else None
        places, mirrored = _locate(grid, images)
        stars = np.tile(np.arange(count), len(rotations))
        slots, shape = (np.arange(len(images)), (len(images),)) if self._keeps_images else (stars, (count,))
        self._reduction = WaveMap(places, slots, mirrored, shape, None if phases is None else phases.conj())

        # Each wave comes from one of its images. In the plane l = 0, the half space holds both G and -G.
        in_plane = np.flatnonzero(images[:, 2] == 0)
        entry_at = np.full(grid.sphere.size, -1, np.int32)
        entry_at[grid.flat_index(-images[in_plane])] = len(images) + in_plane
        entry_at[places] = np.arange(len(images))
        targets = np.flatnonzero(entry_at >= 0)
        is_opposite, entries = np.divmod(entry_at[targets], len(images))
        is_conjugate = mirrored[entries] | (is_opposite == 1)
        factors = None if phases is None else np.where(is_conjugate, phases[entries].conj(), phases[entries])
        self._expansion = WaveMap(slots[entries], targets, is_conjugate, grid.sphere.shape, factors)
        self.sizes = np.bincount(stars[entries], grid.multiplicity[targets % len(grid.multiplicity)], count)

        self._flip = None  # gives each star the amplitude of its image under the operation that exchanges the spins
        if symmetry.flip:
            (rotation,), (translation,) = symmetry.flip
            places, mirrored = _locate(grid, self.miller @ rotation)
            found = np.searchsorted(targets, places).clip(max=len(targets) - 1)
            own = np.ones(count) if factors is None else factors[found]
            own = np.where(mirrored, own.conj(), own) * np.exp(-2j * np.pi * self.miller @ translation)
            sources = np.where(targets[found] == places, stars[entries[found]], -1)
            self._flip = WaveMap(sources, np.arange(count), is_conjugate[found] ^ mirrored, (count,), own)

    def within(self, dense: Grid, smooth: Grid) -> Self:
        """Return these stars of the dense grid for fields on the smooth one, whose further waves are zero."""
        places = np.full(dense.sphere.size, -1, np.int32)
        places[dense.flat_index(smooth.sphere_miller)] = np.flatnonzero(smooth.sphere)
        new, to, fro = copy.copy(self), self._reduction, self._expansion
        new._reduction = WaveMap(places[to.sources], to.targets, to.is_conjugate, to.shape, to.factors)
        new._expansion = WaveMap(fro.sources, places[fro.targets], fro.is_conjugate, smooth.sphere.shape, fro.factors)
        return new

    def reduce(self, waves: Array) -> Array:
        """Symmetrise a field, and return the amplitude of one wave of each star. Axes: (spin, star)."""
        amplitudes = self._reduction(waves)
        if self._order > 1:
            amplitudes *= 1 / self._order
        return amplitudes if self._flip is None else (amplitudes + self._flip(amplitudes[::-1])) / 2

    def expand(self, star_amplitudes: Array) -> Array:
        """Return all waves of a symmetric field from the amplitudes of its stars."""
        return self._expansion(star_amplitudes)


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
