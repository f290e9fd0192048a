"""Chooses the quickest mesh on which the orbitals' transforms are exact, and carries fields to it and back.

A product of two orbitals has waves in the sphere |G| <= 2 G_max, and only those of a potential act between orbitals.
A mesh confuses waves that differ by an alias, sum_i m_i n_i b_i. So it is exact if no alias is shorter than 4 G_max:
the sphere's copies must not overlap. The usual mesh asks more, that the sphere fit into its box. The b_i may be any
basis of the reciprocal lattice, and in the best one the copies are nearly close-packed. That takes 0.71 of the usual
points in a rectangular cell, 0.61 in a hexagonal one, and 0.5 in those of fcc and bcc.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.structure import Mesh
from ...stiefel.algebra import Array
from .fourier_plan import factorised
from .grid import Grid, default_mesh, sphere_indices
from .wave_map import WaveMap

_ORDERS = np.array(list(itertools.permutations(range(3))))  # in which the axes may be transformed
_AT_EACH_POINT = 30  # the cost of the product or the square, in the units of `factorised`
_CACHED = 50_000  # points of a plane's rows that would double the cost, by outgrowing the caches
_RESAMPLING = 12  # its cost, as that of so many real orbitals on the usual mesh
_LOOSEST = 1.7  # times the points of close packing
_FEW, _MANY = 3, 16  # lengths that are tried on two of the axes, and on the third


class PackedMesh(NamedTuple):
    """Describes a mesh in another cell of the same lattice."""

    cell: Array  # its lattice vectors in those of the crystal, as rows of integers
    mesh: Mesh
    order: list[int]  # in which its axes are transformed

    def miller(self, indices: Array) -> list[Array]:
        """Turn the crystal's Miller indices (..., 3) into places along each of this mesh's axes."""
        h, k, l = np.moveaxis(indices, -1, 0)
        return [(a * h + b * k + c * l) % n for (a, b, c), n in zip(self.cell.tolist(), self.mesh, strict=True)]


def _costs(lattices: Array, meshes: Array, ecut: float) -> Array:
    """Estimate the time of a transform that passes over the lines without a wave. Axes: (candidate, order)."""
    per_point = np.array([factorised(length)[0] for length in range(meshes.max() + 1)])
    first, second, third = np.moveaxis(meshes[:, _ORDERS], 2, 0)
    reach = np.sqrt(2 * ecut) / (2 * np.pi) * lattices  # the sphere's shadows are ellipses and lines
    areas = np.pi * np.linalg.norm(np.cross(reach[:, [1, 2, 0]], reach[:, [2, 0, 1]]), axis=2)
    columns = np.minimum(areas[:, _ORDERS[:, 0]], second * third)
    rows = np.minimum(2 * np.linalg.norm(reach, axis=2)[:, _ORDERS[:, 2]] + 1, third)
    plane = columns * per_point[first] + rows * second * per_point[second] + second * third * per_point[third]
    costs = first * (plane + second * third * _AT_EACH_POINT) * (1 + rows * second / _CACHED)
    return costs.astype(np.float32)  # so that rounding breaks no tie, and all processes choose alike


def _has_no_alias(lattice: Array, mesh: Array, distance: float) -> bool:
    """Tell whether all aliases are longer than `distance`. They are the reciprocal lattice of the mesh's points."""
    return len(sphere_indices(lattice / mesh[:, None], distance**2 / 2 * (1 + 1e-9), np.zeros((1, 3)))[0]) == 1


def _shears(lattice: Array) -> Array:
    """List the matrices that add to each b_i, or take from it, any of those whose lattice vectors are longer."""
    rank = np.linalg.norm(lattice, axis=1).astype(np.float32).argsort(kind="stable").argsort()
    shears = np.tile(np.eye(3, dtype=int), (27, 1, 1))
    shears[:, *np.triu_indices(3, 1)] = list(itertools.product((0, -1, 1), repeat=3))
    return shears[:, rank][:, :, rank]


def _candidates(lattice: Array, distance: float) -> tuple[Array, Array]:
    """List cells and small meshes whose aliases with all |m_i| <= 2 are longer than `distance`."""
    shears = _shears(lattice)
    bases = shears @ (2 * np.pi * np.linalg.inv(lattice).T)
    least = distance / np.linalg.norm(bases, axis=2)
    lengths = np.array([n for n in range(int(2 * least.max()) + 2 * _MANY) if factorised(n)[1]])
    further = np.indices((_MANY,) * 3).reshape(3, -1).T
    further = further[(further >= _FEW).sum(axis=1) <= 1]
    meshes = lengths.take(lengths.searchsorted(least, "right")[:, None] + further, mode="clip")  # (cell, mesh, axis)
    looseness = meshes.prod(axis=2) * abs(np.linalg.det(bases[0])) / (distance**3 / np.sqrt(2))  # 1 if close-packed
    cell, mesh = np.nonzero((looseness >= 1) & (looseness < _LOOSEST))
    aliases = meshes[cell, mesh, :, None] * bases[cell]
    m = np.indices((3, 5, 5)).reshape(3, -1).T[13:] - [0, 2, 2]  # one of each pair m and -m
    squares = (m[:, :, None] * m[:, None]).reshape(-1, 9) @ (aliases @ aliases.swapaxes(1, 2)).reshape(-1, 9).T
    kept = squares.min(axis=0) > distance**2
    return np.linalg.inv(shears).swapaxes(1, 2).round().astype(int)[cell[kept]], meshes[cell[kept], mesh[kept]]


def packed_mesh(grid: Grid, ecut: float, fields: int) -> PackedMesh:
    """Return the quickest mesh, which may be the grid's own.

    `fields` counts the real fields that share a potential. A complex orbital is two.
    """
    lattice, diameter, same = grid.lattice, 4 * np.sqrt(2 * ecut), np.eye(3, dtype=int)
    cells, meshes = np.array([same, same]), np.array([grid.mesh, np.maximum(default_mesh(lattice, 4 * ecut), 2)])
    if fields > 3 * _RESAMPLING:  # fewer could not repay the search
        cells, meshes = map(np.concatenate, zip((cells, meshes), _candidates(lattice, diameter), strict=True))
    costs = _costs(cells @ lattice, meshes, ecut)
    totals = fields * costs.min(axis=1) + _RESAMPLING * costs[1].min()
    totals[0] = fields * costs[0].min() if np.isfinite(costs[0, 0]) else np.inf

    def serves(index: int) -> bool:
        """The grid's own mesh need only hold the orbitals: if it was stated, it may alias their products."""
        return index == 1 or _has_no_alias(cells[index] @ lattice, meshes[index], diameter if index else diameter / 2)

    best = next(filter(serves, totals.argsort(kind="stable")))
    axes = (
        meshes[best].argsort(kind="stable") if best else np.arange(3)
    )  # the resampling is quickest with the long ones last
    order = axes.argsort()[_ORDERS[costs[best].argmin()]]
    return PackedMesh(cells[best, axes], tuple(meshes[best, axes].tolist()), order.tolist())


def packed_for_pairs(grid: Grid, diameter: float) -> tuple[Array, Mesh]:
    """Return the cell and the mesh that transform the grid's sphere quickest, with no alias shorter than `diameter`.

    The grid's own mesh must be one such. The axes come in the order in which they are transformed.
    """
    lattice, (cells, meshes) = grid.lattice, _candidates(grid.lattice, diameter)
    cells, meshes = np.concatenate([np.eye(3, dtype=int)[None], cells]), np.vstack([grid.mesh, meshes])
    costs = _costs(cells @ lattice, meshes, grid.cutoff)
    ranked = costs.min(axis=1).argsort(kind="stable")
    best = next(i for i in ranked if not i or _has_no_alias(cells[i] @ lattice, meshes[i], diameter))
    order = _ORDERS[costs[best].argmin()]
    return cells[best, order], tuple(meshes[best, order].tolist())


class Resampling:
    """Carries the waves within 2 G_max between a grid and its packed mesh. The first axis of a field is spin."""

    def __init__(self, grid: Grid, packed: PackedMesh, ecut: float) -> None:
        self._grid, self._ecut = grid, ecut
        self._meshes = PackedMesh(np.eye(3, dtype=int), grid.mesh, packed.order), packed
        self._packed = Grid(packed.cell @ grid.lattice, packed.mesh, 4 * ecut, grid.threads)

    @cached_property
    def _maps(self) -> list[WaveMap]:
        """The maps to the packed mesh and back. Waves add up where they meet, on a stated mesh that is too coarse."""
        (miller,) = sphere_indices(self._grid.lattice, 4 * self._ecut, np.zeros((1, 3)))
        places = []
        for side in self._meshes:  # whose arrays hold half of the waves, and G -> -G reverses them
            (h, k, l), mesh = side.miller(miller), side.mesh
            flat, is_held = (h * mesh[1] + k) * (mesh[2] // 2 + 1) + l, l <= mesh[2] // 2
            places.append((np.where(is_held, flat, flat[::-1]), is_held, (*mesh[:2], mesh[2] // 2 + 1)))
        return [
            WaveMap(source[kept], target[kept], ~held[kept], shape)
            for (source, held, _), (target, kept, shape) in (places, places[::-1])
        ]

    def to_packed(self, values: Array) -> Array:
        return self._packed.to_real(self._maps[0](self._grid.to_fourier(values)))

    def to_grid(self, values: Array) -> Array:
        return self._grid.to_real(self._maps[1](self._packed.to_fourier(values)))
