"""Chooses the least mesh on which the orbitals' transforms are exact, and carries fields to it and back.

A product of two orbitals has waves in the sphere |G| <= 2 G_max, and only those of a potential act between orbitals.
A mesh confuses waves that differ by an alias, sum_i m_i n_i b_i. So it is exact if no alias is shorter than 4 G_max:
the sphere's copies must not overlap. The usual mesh asks more, that the sphere fit into its box. In an oblique cell the
spheres pack closer than that, on 0.55 of the points for fcc and bcc, and on 0.75 for a hexagonal cell.
"""

import itertools
from functools import cached_property

import numpy as np

from ...core.structure import Mesh
from ...stiefel.algebra import Array
from ..fields.fourier_plan import factorised
from ..fields.grid import Grid, sphere_indices

_ORDERS = np.array(list(itertools.permutations(range(3))))  # in which the axes may be transformed
_AT_EACH_POINT = 30  # the cost of the product or the square, in the units of `factorised`
_CACHED = 50_000  # points of a plane's rows that would double the cost, by outgrowing the caches
_RESAMPLING = 20.0  # its cost, as that of so many real orbitals on the usual mesh
_MOST_LENGTHS = 16  # that are tried on an axis


def _costs(lattice: Array, ecut: float, meshes: Array) -> Array:
    """Estimate the time of a transform that passes over the lines without a wave. Axes: (mesh, order)."""
    per_point = np.array([factorised(length)[0] for length in range(meshes.max() + 1)])
    first, second, third = np.moveaxis(meshes[:, _ORDERS], 2, 0)
    reach = np.sqrt(2 * ecut) / (2 * np.pi) * lattice[_ORDERS]  # the sphere's shadows are an ellipse and a line
    columns = np.minimum(np.pi * np.linalg.norm(np.cross(reach[:, 1], reach[:, 2]), axis=1), second * third)
    rows = np.minimum(2 * np.linalg.norm(reach[:, 2], axis=1) + 1, third)
    plane = columns * per_point[first] + rows * second * per_point[second] + second * third * per_point[third]
    return first * (plane + second * third * _AT_EACH_POINT) * (1 + rows * second / _CACHED)


def _keep_apart(lattice: Array, meshes: Array, distance: float) -> Array:
    """Mark the meshes whose aliases are all longer than `distance`."""
    most = distance * np.linalg.norm(lattice, axis=1) / (2 * np.pi) // meshes.min(axis=0)  # of |m_i| in a shorter one
    multiples = np.array(list(itertools.product(*(range(-int(m), int(m) + 1) for m in most))))
    reciprocal, multiples = 2 * np.pi * np.linalg.inv(lattice).T, multiples[: len(multiples) // 2]
    first, second = np.indices((3, 3)).reshape(2, -1)
    terms = multiples[:, first] * multiples[:, second] * (reciprocal @ reciprocal.T).ravel()
    return ((meshes[:, first] * meshes[:, second]) @ terms.T > distance**2 * (1 + 1e-9)).all(axis=1)


def packed_mesh(grid: Grid, ecut: float, fields: int) -> tuple[Mesh, list[int]]:
    """Return the quickest mesh, which may be the grid's own, and the order of its axes.

    `fields` counts the real fields that share a potential. A complex orbital is two.
    """
    diameter = 4 * np.sqrt(2 * ecut)
    widths = diameter * np.linalg.norm(grid.lattice, axis=1) / (2 * np.pi)  # of the sphere, in Miller indices
    shortest = np.maximum(diameter / np.linalg.norm(grid.reciprocal, axis=1), widths / 3)
    axes = []
    for least, width in zip(shortest, widths, strict=True):
        lengths = [n for n in range(int(least) + 1, int(1.15 * width) + 3) if factorised(n)[1]]
        axes.append(lengths[:: -(len(lengths) // _MOST_LENGTHS + 1)])
    meshes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    meshes, own = meshes[_keep_apart(grid.lattice, meshes, diameter)], np.array([grid.mesh])
    costs, own_costs = _costs(grid.lattice, ecut, meshes), _costs(grid.lattice, ecut, own)
    holds_orbitals = _keep_apart(grid.lattice, own, diameter / 2)[0]  # a stated mesh may alias their products
    if holds_orbitals and costs.min() / own_costs.min() > max(1 - _RESAMPLING / max(fields, 1), 0):
        meshes, costs = own, own_costs
    best, order = np.unravel_index(costs.argmin(), costs.shape)
    first, second, third = meshes[best].tolist()
    return (first, second, third), _ORDERS[order].tolist()


class Resampling:
    """Carries the waves within 2 G_max between a grid and its packed mesh. The first axis of a field is spin."""

    def __init__(self, grid: Grid, mesh: Mesh, ecut: float) -> None:
        self._grid, self._ecut = grid, ecut
        self._packed = Grid(grid.lattice, mesh, 4 * ecut, grid.threads)

    @cached_property
    def _maps(self) -> list[tuple[Array, Array, Array]]:
        """For each direction: where to take each wave, whether that is its conjugate, and where to add it."""
        (miller,) = sphere_indices(self._grid.lattice, 4 * self._ecut, np.zeros((1, 3)))
        places = []
        for mesh in (
            self._grid.mesh,
            self._packed.mesh,
        ):  # whose arrays hold half of the waves, and G -> -G reverses them
            h, k, l = (index % points for index, points in zip(miller.T, mesh, strict=True))
            flat, is_held = (h * mesh[1] + k) * (mesh[2] // 2 + 1) + l, l <= mesh[2] // 2
            places.append((np.where(is_held, flat, flat[::-1]), is_held))
        return [(source[kept], ~held[kept], target[kept]) for (source, held), (target, kept) in (places, places[::-1])]

    @staticmethod
    def _carried(values: Array, source: Grid, target: Grid, taken: Array, is_conjugate: Array, added: Array) -> Array:
        waves = source.to_fourier(values).reshape(len(values), -1).take(taken, axis=1)
        np.negative(waves.imag, out=waves.imag, where=is_conjugate)
        result = np.zeros((len(values), *target.mesh[:2], target.mesh[2] // 2 + 1), waves.dtype)
        for spin, out in zip(waves, result, strict=True):
            np.add.at(out.reshape(-1), added, spin)  # waves meet on a stated mesh that is too coarse for them
        return target.to_real(result)

    def to_packed(self, values: Array) -> Array:
        return self._carried(values, self._grid, self._packed, *self._maps[0])

    def to_grid(self, values: Array) -> Array:
        return self._carried(values, self._packed, self._grid, *self._maps[1])
