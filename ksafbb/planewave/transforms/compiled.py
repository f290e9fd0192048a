"""Transforms orbitals through the compiled kernel, _kernel.c, which installation builds if it finds a compiler."""

import ctypes
import threading
from functools import cache
from typing import Any

import numpy as np

from ...core.libraries import load, structure
from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array, as_real
from ..basis.spheres import Spheres
from ..basis.stacks import Stack
from ..fields.grid import Grid
from .real_space import RealSpace

_INTERFACE = 2
_VECTOR = 32  # bytes


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one."""
    return load(f"{__package__}._kernel", _INTERFACE)


_Axis = structure("source points reach quads angles", "point synthesis analysis")
_Job = structure(
    "members rows row_length first last is_complex mixes_spins", "sizes miller x weights mesh image scratch"
)


@cache
def _slots(points: int) -> Array:
    """List the points x, -x, pi + x and pi - x of each angle, with -1 for one met twice. Axes: (angle, slot)."""
    x, half = np.arange(points // (2 if points % 2 else 4) + 1), points // 2
    slots = np.transpose([x, -x] if points % 2 else [x, -x, half + x, half - x]) % points
    first = np.isin(np.arange(slots.size), np.unique(slots, return_index=True)[1]).reshape(slots.shape)
    return np.pad(np.where(first, slots, -1), [(0, 0), (0, 4 - slots.shape[1])], constant_values=-1).astype(np.int32)


class _Axes:
    """Describes the three axes to the compiled kernel, and keeps alive the arrays that it points to."""

    def __init__(self, mesh: list[int], reach: tuple[int, ...], order: list[int], dtype: np.dtype) -> None:
        self._arrays, axes = [], []
        for source in order:
            points, slots, quads = mesh[source], _slots(mesh[source]), reach[source] // 2 + 1
            j = np.arange(2 * quads)
            angles = 2 * np.pi / points * (np.outer(np.arange(len(slots)), j) % points)
            table = np.stack([np.cos(angles), np.sin(angles)], axis=2) * (j <= reach[source])[:, None]
            table = table.reshape(len(slots), quads, 4).astype(dtype)
            self._arrays.append([np.ascontiguousarray(array) for array in (slots, table, table.swapaxes(0, 1))])
            axes.append(
                _Axis(source, points, reach[source], quads, len(slots), *(a.ctypes.data for a in self._arrays[-1]))
            )
        self.pointer, (first, second, third) = (_Axis * 3)(*axes), axes
        plane = 4 * second.quads * (2 * third.reach + 2) + 2
        # The box, the stage after the first axis, a sheet, the lines in use, and one line's sums.
        self.scratch = (
            plane * (4 * first.quads + first.points) + second.points * 4 * third.quads + plane + 4 * max(mesh) + 8
        )


class CompiledRealSpace(RealSpace):
    """Does RealSpace's work in C. Its fields have the slots in place of the points of their last axis."""

    def __init__(self, grid: Grid, layout: Layout) -> None:
        super().__init__(grid, layout, stored=0.0)
        self._mesh = [grid.mesh[axis] for axis in self._order]
        self._slots = _slots(self._mesh[2]).ravel()
        self._axes: dict[tuple[tuple[int, ...], np.dtype], _Axes] = {}

    def permuted(self, potential: Array) -> Array:
        lines = super().permuted(potential).reshape(len(potential), -1, self._mesh[2])
        return (lines.take(self._slots, axis=2) * (self._slots >= 0)).reshape(len(potential), -1)

    def unpermuted(self, fields: Array) -> Array:
        places = np.argsort(self._slots)[-self._mesh[2] :]
        return super().unpermuted(fields.reshape(len(fields), -1, len(self._slots)).take(places, axis=2))

    def _call(
        self, spheres: Spheres, x: Array, fields: slice, weights: Array | None, mesh: Array, image: Array | None
    ) -> None:
        real = as_real(x)
        if (key := (spheres.reach, real.dtype)) not in self._axes:
            self._axes.setdefault(key, _Axes(list(self.grid.mesh), spheres.reach, self._order, real.dtype))
        axes = self._axes[key]
        scratch = self._buffer(threading.get_ident(), (axes.scratch + 2) * _VECTOR // 8, np.dtype(float)).ctypes.data
        arrays = spheres.scalar.sizes, spheres.scalar.miller, x, weights, mesh, image
        pointers = (None if a is None else a.ctypes.data for a in arrays)
        kind = not spheres.real, bool(self.components)
        job = _Job(*real.shape, fields.start, fields.stop, *kind, *pointers, scratch + -scratch % (2 * _VECTOR))
        function = library().ksafbb_transform_single if real.itemsize == 4 else library().ksafbb_transform_double
        function(axes.pointer, ctypes.byref(job))

    def _shares(self, x: Array) -> list[slice]:
        """Divide the fields among the threads, in whole SIMD vectors."""
        lanes, count = _VECTOR // x.real.itemsize, as_real(x).shape[2]
        vectors = -(-count // lanes)
        pieces = bounded_slices(vectors, vectors, self._layout.threads.free)
        return [slice(lanes * piece.start, min(lanes * piece.stop, count)) for piece in pieces] or [slice(0, 0)]

    def density(self, stack: Stack, x: Array, occupations: Array) -> Array:
        columns, weights = (
            np.ascontiguousarray(self._whole_columns(stack.spheres, x)),
            self._weights(stack, x, occupations),
        )

        def task(fields: slice) -> Array:
            total = np.zeros((self._mesh[0] * self._mesh[1] * len(self._slots), *self.components), weights.dtype)
            self._call(stack.spheres, columns, fields, weights, total, None)
            return total

        first, *others = self._layout.threads.map(task, self._shares(columns))
        return sum(others, first)

    def apply(self, stack: Stack, x: Array, potential: Array, reuse: bool = False) -> Array:
        columns = np.ascontiguousarray(self._whole_columns(stack.spheres, x))
        result, values = np.empty_like(columns), np.ascontiguousarray(self._felt(stack, potential), x.real.dtype)
        self._layout.threads.map(
            lambda fields: self._call(stack.spheres, columns, fields, None, values, result), self._shares(columns)
        )
        return self._own_rows(stack.spheres, result, x.shape[2])


def real_space(grid: Grid, layout: Layout, stored: float) -> RealSpace:
    """Build the compiled transforms if they are available, and else those in NumPy."""
    return CompiledRealSpace(grid, layout) if library() else RealSpace(grid, layout, stored)
