"""Transforms real fields between their waves and their values, in two steps.

The first step goes along the first axis, to an array that is `halfway`. The second takes a slab of planes at a time, so
that pointwise work can be done on the slab while it is in the cache. Waves have axes (field, h, k, l >= 0), and values
(field, plane, second, third). The compiled kernel, _mesh_kernel.c, does the work if it is built and suits the mesh.
"""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ...core.libraries import load, structure, vector_bytes
from ...core.structure import Mesh
from ...parallel.threads import Threads, even_slices
from ...stiefel.algebra import Array
from .fourier_plan import factorised, fourier_plan

_WORTH_THREADS = 100_000  # points, in all fields
_WORTH_IMPORTING = 70_000  # points: SciPy transforms twice as fast as NumPy, and takes a quarter of a second to import
_INTERFACE = 1
_TABLES = " ".join(f"{name}{axis}" for name in ("plan", "gather", "scatter", "points") for axis in range(3))
_Layout = structure("first second third columns widest", f"{_TABLES} ranks starts ranges")
_Job = structure("begin end fields step", "slopes field halfway work spare")


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one."""
    return load(f"{__package__}._mesh_kernel", _INTERFACE)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return an empty array that starts on a line of the cache."""
    size = int(np.prod(shape)) * dtype.itemsize
    room = np.empty(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(dtype).reshape(shape)


class MeshTransforms:
    """Transforms in NumPy or SciPy, in one precision. Waves outside the mask `wanted` count as zero."""

    def __init__(self, mesh: Mesh, reciprocal: Array, wanted: Array | None, dtype: np.dtype, threads: Threads | None):
        self.mesh, self.dtype, self._complex = mesh, dtype, np.result_type(dtype, np.complex64)
        self._reciprocal, self._wanted, self._threads = np.ascontiguousarray(reciprocal), wanted, threads
        self._shape, self._size = (mesh[0], mesh[1], mesh[2] // 2 + 1), int(np.prod(mesh))

    @property
    def _fft(self) -> Any:
        if self._size <= _WORTH_IMPORTING:
            return np.fft
        import scipy.fft

        return scipy.fft

    def _share(self, task: Callable[[slice], Any], length: int, fields: int) -> None:
        """Run a task on ranges that make up this length, on all threads if that pays."""
        if self._threads and fields * self._size > _WORTH_THREADS:
            self._threads.map(task, even_slices(length, min(self._threads.free, length)))
        else:
            task(slice(0, length))

    def _wavevectors(self, rows: slice) -> Array:
        """Return G for a range of k. Axes: (xyz, h, k, l)."""
        h, k = (np.fft.fftfreq(n, 1 / n) for n in self.mesh[:2])
        indices, vectors = np.ix_(h, k[rows], np.arange(self._shape[2])), self._reciprocal[..., None, None, None]
        first, second, third = ((index * b).astype(self.dtype) for index, b in zip(indices, vectors, strict=True))
        return first + second + third

    def halfway(self, fields: int) -> Array:
        """Return an empty array for the state between the two steps. Its first axes are (field, plane)."""
        return np.empty((fields, *self._shape), self._complex)

    def _from_waves(self, waves: Array, halfway: Array, is_gradient: bool, rows: slice) -> None:
        own = waves[:, :, rows] if self._wanted is None else waves[:, :, rows] * self._wanted[:, rows]
        own = 1j * own * self._wavevectors(rows) if is_gradient else own
        halfway[:, :, rows] = self._fft.ifft(own, axis=1, norm="forward")

    def _add_to_waves(self, waves: Array, halfway: Array, is_gradient: bool, rows: slice) -> None:
        own = self._fft.fft(halfway[:, :, rows], axis=1, norm="forward")
        own = -1j * np.sum(own * self._wavevectors(rows), axis=0) if is_gradient else own
        waves[:, :, rows] += own if self._wanted is None else own * self._wanted[:, rows]

    def from_waves(self, waves: Array, halfway: Array, is_gradient: bool = False) -> None:
        """Take fields halfway. With `is_gradient` there is one, and its gradient's three components go."""
        waves = np.ascontiguousarray(waves, self._complex)
        self._share(lambda rows: self._from_waves(waves, halfway, is_gradient, rows), self.mesh[1], len(halfway))

    def add_to_waves(self, waves: Array, halfway: Array, is_gradient: bool = False) -> None:
        """Add to contiguous waves. With `is_gradient`, minus the divergence of three fields is added to one."""
        self._share(lambda rows: self._add_to_waves(waves, halfway, is_gradient, rows), self.mesh[1], len(halfway))

    def to_values(self, values: Array, halfway: Array, planes: slice) -> None:
        """Write the values of these planes. Each field's must be contiguous."""
        values[...] = self._fft.irfft2(halfway[:, planes], self.mesh[1:], norm="forward")

    def from_values(self, values: Array, halfway: Array, planes: slice) -> None:
        """Invert `to_values`."""
        halfway[:, planes] = self._fft.rfft2(values, norm="forward")

    @staticmethod
    def _on_planes(step: Callable, values: Array, halfway: Array, planes: slice) -> None:
        step(values[:, planes], halfway, planes)

    def to_real(self, waves: Array) -> Array:
        """Return the values of fields with any leading axes."""
        values, halfway = np.empty((*waves.shape[:-3], *self.mesh), self.dtype), self.halfway(1)
        for own, out in zip(waves.reshape(-1, 1, *self._shape), values.reshape(-1, 1, *self.mesh), strict=True):
            self.from_waves(own, halfway)
            self._share(partial(self._on_planes, self.to_values, out, halfway), self.mesh[0], 1)
        return values

    def to_fourier(self, values: Array) -> Array:
        """Return the waves of fields with any leading axes."""
        waves, halfway = np.zeros((*values.shape[:-3], *self._shape), self._complex), self.halfway(1)
        fields = np.ascontiguousarray(values, self.dtype).reshape(-1, 1, *self.mesh)
        for own, out in zip(fields, waves.reshape(-1, 1, *self._shape), strict=True):
            self._share(partial(self._on_planes, self.from_values, own, halfway), self.mesh[0], 1)
            self.add_to_waves(out, halfway)
        return waves


class _CompiledTransforms(MeshTransforms):
    """Does the same in the kernel, and passes over the columns without a wanted wave. The mask must be convex."""

    def __init__(self, mesh: Mesh, reciprocal: Array, wanted: Array | None, dtype: np.dtype, threads: Threads | None):
        super().__init__(mesh, reciprocal, wanted, dtype, threads)
        self._lanes = lanes = vector_bytes(library()) // dtype.itemsize
        pairs, plans = lanes // 2, [fourier_plan(length, dtype, lanes) for length in mesh]
        wanted = np.ones(self._shape, bool) if wanted is None else wanted
        lowest = wanted.argmax(axis=2)
        ranges = np.stack([lowest, lowest + np.count_nonzero(wanted, axis=2)], axis=2)
        counts = -(-ranges[..., 1].max(axis=0) // pairs)  # of columns, for each k
        starts, widest = np.append(0, np.cumsum(counts)), int(counts.max())
        self._columns, (h, k, l) = int(starts[-1]), (plan.frequencies for plan in plans)

        # Where each axis's waves lie, in vectors. An absent one comes from the zeros, and goes to the waste after them.
        column, reach, is_minus = np.arange(widest)[:, None], widest * pairs, 2 * l > mesh[2]
        size = np.where(is_minus, mesh[2] - l, l)
        places = [(h * widest, True, 0), (starts[k] + column, column < counts[k], self._columns)]
        places.append((size + reach * is_minus, size < reach, 2 * reach))
        tables = [lanes * np.where(present, at, zeros + waste) for waste in (0, 1) for at, present, zeros in places]
        tables += [*(plan.points for plan in plans), np.argsort(plans[2].points), starts, ranges]
        self._tables = [np.ascontiguousarray(table, np.int32) for table in tables]
        self._plans = plans
        addresses = *(plan.address for plan in plans), *(table.ctypes.data for table in self._tables)
        self._layout = _Layout(*mesh, self._columns, widest, *addresses)
        self._work = lanes * max(3 * mesh[0] * widest, mesh[1] * widest + mesh[2] + 2 * reach + 2)  # real numbers
        self._spare = 2 * max(plan.bundle for plan in plans)

    def halfway(self, fields: int) -> Array:
        return _aligned((fields, self.mesh[0], self._columns + 2, self._lanes), self.dtype)

    def _call(self, name: str, field: Array, halfway: Array, part: slice, is_gradient: bool = False) -> None:
        assert field.real.dtype == self.dtype
        assert field[0].flags.c_contiguous
        room = np.empty((self._work + self._spare) * self.dtype.itemsize + 64, np.uint8)
        work = -(-room.ctypes.data // 64) * 64
        job = _Job(
            *(part.start, part.stop, len(halfway), field.strides[0] // self.dtype.itemsize),
            *(self._reciprocal.ctypes.data if is_gradient else None, field.ctypes.data, halfway.ctypes.data),
            *(work, work + self._work * self.dtype.itemsize),
        )
        function = getattr(library(), f"ksafbb_{name}_{'single' if self.dtype == np.float32 else 'double'}")
        function(ctypes.byref(self._layout), ctypes.byref(job))

    def _from_waves(self, waves: Array, halfway: Array, is_gradient: bool, rows: slice) -> None:
        self._call("from_waves", waves, halfway, rows, is_gradient)

    def _add_to_waves(self, waves: Array, halfway: Array, is_gradient: bool, rows: slice) -> None:
        self._call("add_to_waves", waves, halfway, rows, is_gradient)

    def to_values(self, values: Array, halfway: Array, planes: slice) -> None:
        self._call("to_values", values, halfway, planes)

    def from_values(self, values: Array, halfway: Array, planes: slice) -> None:
        self._call("from_values", values, halfway, planes)


def mesh_transforms(
    mesh: Mesh, reciprocal: Array, wanted: Array | None, dtype: np.dtype, threads: Threads | None
) -> MeshTransforms:
    """Choose the kernel if it has the factors of every axis, and the last two axes fill its vectors."""
    suits = library() and all(factorised(length)[1] for length in mesh)
    suits = suits and min(mesh[1:]) * dtype.itemsize >= vector_bytes(library())
    return (_CompiledTransforms if suits else MeshTransforms)(mesh, reciprocal, wanted, dtype, threads)
