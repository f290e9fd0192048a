"""Holds the plane waves of exact exchange's pair densities, and solves Poisson's equation for them."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Array, as_real
from ..fields.grid import Grid, smooth_size, sphere_indices
from ..fields.packed_mesh import packed_for_pairs
from ..fields.pair_transforms import pair_transforms
from .exchange_kernel import ExchangeKernel

_KEPT_WAVES = 1 << 21
_STRAIN = 1e-5  # of the differences that give the kernel's slope


class Transfer(NamedTuple):
    """Holds the plane waves q + G of the pair densities between two k-points that lie q apart."""

    q: Array  # in fractions
    cutoff: float
    miller: Array
    interaction: Array  # the kernel over the volume


class PairMesh:
    """Finds the potentials of pair densities on an FFT grid of their own.

    An orbital's field is its periodic part times the root of the volume, so a product's waves are Fourier integrals.

    Products are cut at `cutoff`. Unless the mesh is `rough`, nothing folds back into that sphere.
    """

    may_be_packed = True  # since only the waves count, and not where the points lie

    def __init__(self, lattice: Array, kernel: ExchangeKernel, real: bool, cutoff: float, rough: bool = False) -> None:
        self._kernel, self.real = kernel, real
        diameter = np.sqrt(2 * cutoff) + np.sqrt(2 * (cutoff if rough else max(4 * kernel.ecut, cutoff)))
        widths = np.maximum(diameter * np.linalg.norm(lattice, axis=1) / (2 * np.pi), 1)
        first, second, third = (smooth_size(int(width) + 1) for width in widths)
        self.grid = Grid(lattice, (first, second, third), cutoff)
        is_packed = self.may_be_packed and not rough  # close packing would fold more back
        cell, mesh = packed_for_pairs(self.grid, diameter) if is_packed else (None, self.grid.mesh)
        self.transforms = pair_transforms(mesh, real, cell)
        self._kept: dict[tuple, Transfer] = {}

    @cached_property
    def _origin(self) -> float:
        return self._kernel.at_origin(self.grid.lattice)

    def _interaction(self, q: Array, miller: Array) -> Array:
        return self._kernel(list((miller + q).T), self.grid.lattice, self._origin) / self.grid.volume

    def waves_around(self, q: Array) -> Array:
        """List the Miller indices of the waves q + G within the cutoff."""
        return sphere_indices(self.grid.lattice, self.grid.cutoff, q[None])[0].astype(np.int32)

    def transfer(self, q: Array) -> Transfer:
        """Return the waves and the kernel for a point of the q-mesh."""
        if (found := self._kept.get(key := tuple(q))) is None:
            found = Transfer(q, self.grid.cutoff, miller := self.waves_around(q), self._interaction(q, miller))
            if len(self._kept) * len(miller) < _KEPT_WAVES:
                self._kept[key] = found
        return found

    def potentials(self, transfer: Transfer, densities: Array, count: int) -> Array:
        """Return the potentials of `count` pair densities, both as waves in slots. It overwrites `densities`."""
        as_real(densities)[...] *= transfer.interaction.astype(densities.real.dtype)[:, None]
        return densities

    @cached_property
    def _strained(self) -> dict[tuple[int, int], list[tuple[Array, float]]]:
        """The cells a small step ahead and behind in each component of the strain, with the kernel at q + G = 0."""
        cells = {}
        for a, b in itertools.combinations_with_replacement(range(3), 2):
            strain = np.outer(np.eye(3)[a], np.eye(3)[b]) * _STRAIN / 2
            lattices = (self.grid.lattice @ (np.eye(3) + sign * (strain + strain.T)) for sign in (1, -1))
            cells[a, b] = [(lattice, self._kernel.at_origin(lattice)) for lattice in lattices]
        return cells

    def strain_derivative(self, transfer: Transfer, spectrum: Array) -> Array:
        """Differentiate sum_G spectrum kernel / volume by the strain.

        Finite differences of the kernel serve every treatment of its divergence.
        """
        waves, result = list((transfer.miller + transfer.q).T), np.zeros((3, 3))
        for (a, b), cells in self._strained.items():
            ahead, behind = (
                spectrum @ self._kernel(waves, lattice, origin) / abs(np.linalg.det(lattice))
                for lattice, origin in cells
            )
            result[a, b] = result[b, a] = (ahead - behind) / (2 * _STRAIN)
        return result
