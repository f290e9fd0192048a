"""The work on orbitals in real space: the density, and the action of a local potential."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.threads import bounded_slices
from ...parallel.layout import Layout
from ...parallel.memory import BATCH_BYTES
from ...stiefel.algebra import Array, Blocks
from .basis import Basis
from .channels import Channel
from .grid import Grid
from .transform import Transform, axis_order

_LEAST_WEIGHT = 1e-16  # keeps an empty orbital recoverable from its scaled field


class _Batch(NamedTuple):
    block: int
    columns: slice
    fields: int
    offset: int  # of its first field among all


class RealSpace:
    """Keeps the fields from `density` for the next `apply`, as many as fit in `store_bytes`."""

    def __init__(self, grid: Grid, layout: Layout, store_bytes: int) -> None:
        self.grid, self.layout, self._store_bytes = grid, layout, store_bytes
        self._order = axis_order(grid.mesh)
        self._transforms: dict[tuple[Basis, bool], Transform] = {}
        self._buffers: dict[object, Array] = {}
        self._kept: tuple[Blocks, Blocks, Blocks] | None = None  # orbitals, their whole columns, and their scales

    def release(self) -> None:
        self._transforms, self._buffers, self._kept = {}, {}, None

    def _buffer(self, key: object, count: int, dtype: np.dtype) -> Array:
        """Reused memory. It is sized for double precision at once, since untouched pages cost nothing."""
        if key not in self._buffers or self._buffers[key].nbytes < count * dtype.itemsize:
            self._buffers[key] = np.empty(count)
        return self._buffers[key].view(dtype)[:count]

    def _transform(self, basis: Basis, dtype: np.dtype) -> Transform:
        key = basis, dtype == np.float32
        if key not in self._transforms:
            self._transforms[key] = Transform(basis, self.grid.mesh, key[1])
        return self._transforms[key]

    def _batches(self, channels: Sequence[Channel], columns: Blocks, dtype: np.dtype) -> list[_Batch]:
        batches, offset = [], 0
        for block, (channel, x) in enumerate(zip(channels, columns, strict=True)):
            self._transform(channel.basis, dtype)
            parts = 1 if channel.basis.real else 2
            longest = BATCH_BYTES // (parts * self.grid.size * dtype.itemsize)
            for piece in bounded_slices(x.shape[1], longest, self.layout.threads.count if len(columns) == 1 else 1):
                batches.append(_Batch(block, piece, parts * (piece.stop - piece.start), offset))
                offset += batches[-1].fields
        return batches

    def _store(self, batches: list[_Batch], dtype: np.dtype) -> Array:
        fields = min(sum(batch.fields for batch in batches), self._store_bytes // (self.grid.size * dtype.itemsize))
        return self._buffer("store", fields * self.grid.size, dtype).reshape(fields, self.grid.size)

    def _workspace(self, thread: int, transform: Transform, batch: _Batch, dtype: np.dtype) -> tuple[Array, Array]:
        fields = self._buffer(("fields", thread), batch.fields * self.grid.size, dtype).reshape(batch.fields, -1)
        return fields, self._buffer(("stages", thread), transform.scratch_size(batch.fields), dtype)

    def _whole_columns(self, channels: Sequence[Channel], orbitals: Blocks) -> Blocks:
        return [self.layout.pool.to_columns(x, c.basis.size) for c, x in zip(channels, orbitals, strict=True)]

    def _unpermuted(self, fields: Array) -> Array:
        shaped = fields.reshape(len(fields), *(self.grid.mesh[axis] for axis in self._order))
        return np.ascontiguousarray(shaped.transpose(0, *(1 + np.argsort(self._order))))

    def density(self, channels: Sequence[Channel], orbitals: Blocks, occupations: Blocks, spins: int) -> Array:
        """sum_k w_k sum_i f_i |psi_i|^2, with axes (spin, *mesh)."""
        dtype = orbitals[0].real.dtype
        columns = self._whole_columns(channels, orbitals)
        scales = [
            np.sqrt(np.maximum(c.weight * f[self.layout.pool.share(len(f))], _LEAST_WEIGHT)).astype(dtype)
            for c, f in zip(channels, occupations, strict=True)
        ]
        batches = self._batches(channels, columns, dtype)
        store = self._store(batches, dtype)

        def task(thread: int, run: Sequence[_Batch]) -> Array:
            total = np.zeros((spins, self.grid.size), dtype)
            for batch in run:
                channel = channels[batch.block]
                transform = self._transform(channel.basis, dtype)
                spare, scratch = self._workspace(thread, transform, batch, dtype)
                fields = store[batch.offset : batch.offset + batch.fields]
                fields = fields if len(fields) == batch.fields else spare
                scaled = columns[batch.block][:, batch.columns] * scales[batch.block][batch.columns]
                transform.to_mesh(scaled, fields, scratch)
                for square in np.square(fields, out=spare):
                    total[channel.spin] += square
            return total

        first, *others = self.layout.threads.share(task, batches)
        for other in others:
            first += other
        first /= self.grid.volume
        self._kept = orbitals, columns, scales
        return self._unpermuted(self.layout.world.sum(first))

    def apply(self, channels: Sequence[Channel], orbitals: Blocks, potential: Array) -> Blocks:
        """The coefficients of V psi, for a potential with axes (spin, *mesh)."""
        dtype = orbitals[0].real.dtype
        kept, self._kept = self._kept if self._kept and self._kept[0] is orbitals else None, None
        columns = kept[1] if kept else self._whole_columns(channels, orbitals)
        batches = self._batches(channels, columns, dtype)
        store = self._store(batches if kept else [], dtype)
        permuted = potential.transpose(0, *(1 + axis for axis in self._order))
        potential = np.ascontiguousarray(permuted, dtype).reshape(len(potential), -1)
        results = [np.empty(x.shape, x.dtype) for x in columns]

        def task(thread: int, run: Sequence[_Batch]) -> None:
            for batch in run:
                channel = channels[batch.block]
                transform = self._transform(channel.basis, dtype)
                spare, scratch = self._workspace(thread, transform, batch, dtype)
                fields = store[batch.offset : batch.offset + batch.fields]
                factor: Array | float = 1 / self.grid.size
                if kept and len(fields) == batch.fields:
                    factor = factor / kept[2][batch.block][batch.columns]
                else:
                    fields = spare
                    transform.to_mesh(np.ascontiguousarray(columns[batch.block][:, batch.columns]), fields, scratch)
                np.multiply(fields, potential[channel.spin], out=spare)
                np.multiply(transform.to_sphere(spare, scratch), factor, out=results[batch.block][:, batch.columns])

        self.layout.threads.share(task, batches)
        return [self.layout.pool.to_rows(result, x.shape[1]) for result, x in zip(results, orbitals, strict=True)]
