"""Transforms orbitals through the compiled kernel, _kernel.c, which installation builds if it finds a compiler."""

import ctypes
import math
import threading
from functools import cache, cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...core.libraries import load, structure, vector_bytes
from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.spheres import Spheres
from ..basis.stacks import Stack
from ..fields.fourier_plan import CACHE_LINE, fourier_plan, padded
from ..fields.grid import Grid
from ..fields.packed_mesh import PackedMesh, Resampling, packed_mesh
from .real_space import RealSpace

_INTERFACE = 3
_MOST_ROUNDS, _WORTH_A_ROUND = 8, 1 << 19  # of all-to-all exchanges for one block, and the bytes of a process in one
_SHORTEST_ROW = 128  # bytes: shorter ones are slow to copy


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one."""
    return load(f"{__package__}._kernel", _INTERFACE)


_Layout = structure(
    "columns column_step rows row_step spin_step",
    " ".join(f"{name}{axis}" for name in ("plan", "gather", "scatter") for axis in range(3)) + " sizes places",
)
_Job = structure("waves bands spins parts mixes_spins count", "orbitals x weights mesh image stage sheet values spare")


def _lanes(dtype: np.dtype) -> int:
    return vector_bytes(library()) // dtype.itemsize


class _Tables:
    """Tells the kernel where the waves of some spheres lie in its scratch memory, and keeps those tables alive."""

    def __init__(self, spheres: Spheres, packed: PackedMesh, dtype: np.dtype) -> None:
        (_, mesh, order), lanes, miller = packed, _lanes(dtype), packed.miller(spheres.miller)
        first, second, third = self._plans = plans = [fourier_plan(mesh[axis], dtype, lanes) for axis in order]
        h, k, l = (miller[axis] for axis in order)
        is_column = np.zeros((len(third.points), len(second.points)), bool)
        is_column[l, k] = True
        is_row = is_column.any(axis=1)
        columns, rows = int(is_column.sum()), int(is_row.sum())
        column_step, row_step = (padded(len(plan.points) * lanes, dtype) for plan in (first, second))
        column_at = (is_column.cumsum().reshape(is_column.shape) - 1) * column_step
        row_at, inputs = (is_row.cumsum() - 1) * row_step, np.ix_(is_row, second.frequencies)
        gather, scatter = (
            [
                first.frequencies * lanes,
                np.where(is_column, column_at, (columns + further) * column_step)[inputs],
                np.where(is_row, row_at, (rows + further) * row_step)[third.frequencies],
            ]
            for further in (0, 1)
        )
        # The stage, the sheet, a bundle's values with room to spare, and the room between passes.
        spare = 2 * max(plan.bundle for plan in plans)
        sizes = (columns + 2) * column_step, (rows + 2) * row_step, third.bundle + lanes**2, spare
        *self.starts, self.size = np.cumsum([0, *(padded(size, dtype) for size in sizes)]).tolist()
        if self.size >= 2**31:
            raise MemoryError(f"the mesh {mesh} is too large for the compiled transforms: set KSAFBB_NO_KERNEL=1")
        tables = [np.ascontiguousarray(table, np.int32) for table in (*gather, *scatter, column_at[l, k] + h * lanes)]
        self._arrays: list[Array] = [*tables[:6], spheres.sizes, tables[6]]
        pointers = *(plan.address for plan in plans), *(array.ctypes.data for array in self._arrays)
        self.dtype, self.layout = dtype, _Layout(columns, column_step, rows, row_step, self.size, *pointers)


class CompiledRealSpace(RealSpace):
    """Does RealSpace's work in C, on the packed mesh. `fields` counts the real fields that share a potential."""

    def __init__(self, grid: Grid, layout: Layout, ecut: float, fields: int) -> None:
        super().__init__(grid, layout, stored=0.0)
        self._packed = packed_mesh(grid, ecut, fields)
        cell, self.mesh, self._order = self._packed
        is_own = self.mesh == grid.mesh and np.array_equal(cell, np.eye(3))
        self._resampling = None if is_own else Resampling(grid, self._packed, ecut)
        self._most_threads = max(layout.pool.join([layout.threads.count]))

    def release(self) -> None:
        super().release()
        self._tables: WeakKeyDictionary[Spheres, _Tables] = WeakKeyDictionary()

    @cached_property
    def _points(self) -> Array:
        """The mesh's points in the kernel's order, by their places in a flattened field."""
        single, strides = np.dtype(np.float32), (self.mesh[1] * self.mesh[2], self.mesh[2], 1)
        along = [fourier_plan(self.mesh[a], single, _lanes(single)).points * strides[a] for a in self._order]
        return (along[0][:, None, None] + along[1][:, None] + along[2]).ravel()

    def permuted(self, potential: Array) -> Array:
        values = self._resampling.to_packed(potential) if self._resampling else potential
        result = values.reshape(len(values), -1).take(self._points, axis=1)
        result /= math.prod(self.mesh)
        return result

    def unpermuted(self, fields: Array) -> Array:
        values = np.empty((len(fields), *self.mesh), fields.dtype)
        for spin, out in zip(fields, values, strict=True):
            out.reshape(-1)[self._points] = spin
        values /= self.grid.volume
        return self._resampling.to_grid(values) if self._resampling else values

    def _tables_of(self, spheres: Spheres, dtype: np.dtype) -> _Tables:
        tables = self._tables.get(spheres)
        if tables is None or tables.dtype != dtype:
            tables = self._tables[spheres] = _Tables(spheres.scalar, self._packed, dtype)
        return tables

    def _call(
        self, spheres: Spheres, x: Array, orbitals: Array, weights: Array | None, mesh: Array, image: Array | None
    ) -> None:
        dtype, spins = x.real.dtype, spheres.spinor
        tables = self._tables_of(spheres, dtype)
        room = (spins * tables.size * dtype.itemsize + CACHE_LINE) // 8
        scratch = self._buffer(threading.get_ident(), room, np.dtype(float)).ctypes.data
        job = _Job(
            *(x.shape[1], x.shape[2] // spins, spins, x.itemsize // dtype.itemsize, bool(self.components)),
            len(orbitals),
            *(None if array is None else array.ctypes.data for array in (orbitals, x, weights, mesh, image)),
            *(scratch + -scratch % CACHE_LINE + start * dtype.itemsize for start in tables.starts),
        )
        function = library().ksafbb_transform_single if dtype.itemsize == 4 else library().ksafbb_transform_double
        function(ctypes.byref(tables.layout), ctypes.byref(job))

    def _shares(self, orbitals: Array, x: Array) -> list[Array]:
        """Divide some of a block's orbitals among the threads, in whole SIMD vectors."""
        together = _lanes(x.dtype)
        vectors = -(-len(orbitals) // together)
        pieces = bounded_slices(vectors, vectors, self._layout.threads.free)
        return [orbitals[together * piece.start : together * piece.stop] for piece in pieces] or [orbitals]

    def _rounds(self, stack: Stack, x: Array) -> list[slice]:
        """Cut a block's orbitals into those that its pool exchanges together, so that the copies stay small."""
        pool, bands = self._layout.pool, x.shape[2]
        if pool.size == 1 or not bands:
            return [slice(0, bands)]
        least = _lanes(x.dtype) * self._most_threads * pool.size  # a vector for each thread
        row_bytes = max(_SHORTEST_ROW, _WORTH_A_ROUND * pool.size / stack.spheres.width)
        together = least * math.ceil(max(bands / _MOST_ROUNDS, row_bytes / x.itemsize) / least)
        return [slice(first, first + together) for first in range(0, bands, together)]

    def density(self, stack: Stack, x: Array, occupations: Array) -> Array:
        totals: list[Array] = []  # one for each thread
        for bands in self._rounds(stack, x):
            columns = np.ascontiguousarray(self._whole_columns(stack.spheres, x[..., bands]))
            weights = self._orbital_weights(stack, x[..., bands], occupations[:, bands])
            shares = self._shares(np.flatnonzero(weights), columns)
            totals += [np.zeros((*self.components, math.prod(self.mesh)), weights.dtype) for _ in shares[len(totals) :]]
            calls = [
                (stack.spheres, columns, some, weights, total, None)
                for some, total in zip(shares, totals, strict=False)
            ]
            self._layout.threads.map(lambda arguments: self._call(*arguments), calls)
        return sum(totals[1:], totals[0])

    def _applied(self, spheres: Spheres, x: Array, values: Array) -> Array:
        columns = np.ascontiguousarray(self._whole_columns(spheres, x))
        result = np.empty_like(columns)
        shares = self._shares(np.arange(len(x) * columns.shape[2] // spheres.spinor), columns)
        self._layout.threads.map(lambda some: self._call(spheres, columns, some, None, values, result), shares)
        return self._own_rows(spheres, result, x.shape[2])

    def apply(self, stack: Stack, x: Array, potential: Array, reuse: bool = False) -> Array:
        values, rounds = np.ascontiguousarray(self._felt(stack, potential), x.real.dtype), self._rounds(stack, x)
        if len(rounds) == 1:
            return self._applied(stack.spheres, x, values)
        image = np.empty(x.shape, x.dtype)
        for bands in rounds:
            image[..., bands] = self._applied(stack.spheres, x[..., bands], values)
        return image


def real_space(
    basis: PlaneWaveBasis,
    stored: float,
    in_c: type[CompiledRealSpace] = CompiledRealSpace,
    in_numpy: type[RealSpace] = RealSpace,
) -> RealSpace:
    """Build the compiled transforms if they are available, and else those in NumPy."""
    if not library():
        return in_numpy(basis.smooth_grid, basis.layout, stored)
    # All processes count alike, since they add up their densities on one mesh.
    fields = basis.extent.parts * len(basis.kpoints.points) * max(basis.bands) // basis.layout.world.size
    return in_c(basis.smooth_grid, basis.layout, basis.settings.ecut, fields)
