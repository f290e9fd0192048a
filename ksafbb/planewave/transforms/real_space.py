"""Does the work on orbitals in real space: sums their density, and applies a local potential."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...parallel.layout import Layout
from ...parallel.memory import BATCH_BYTES
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array
from ..basis.spheres import Spheres
from ..basis.stacks import Stack
from ..fields.grid import Grid
from .pruned import Transform, axis_order


class _Batch(NamedTuple):
    """Selects some columns of one member, or all those of several."""

    members: slice
    columns: slice
    shape: tuple[int, int, int]  # of its fields: (member, field, point)


def _times(piece: slice, factor: int) -> slice:
    return slice(factor * piece.start, factor * piece.stop)


class RealSpace:
    """Computes densities and applies local potentials, by transforms in NumPy.

    `density` may keep a stack's fields for the next `apply`. There is room for the share `stored` of them in single
    precision.
    """

    components: tuple[int, ...] = ()  # the shape of one point of a stack's density

    def __init__(self, grid: Grid, layout: Layout, stored: float) -> None:
        self.grid, self._layout, self._stored = grid, layout, stored
        self._order = axis_order(grid.mesh)
        self.release()

    def release(self) -> None:
        self._transforms: dict[tuple[Spheres, int, int], tuple[np.dtype, Transform]] = {}
        self._buffers: dict[object, Array] = {}
        self._kept: dict[Stack, tuple[Array, list[_Batch], dict[int, Array]]] = {}

    def _buffer(self, key: object, count: int, dtype: np.dtype) -> Array:
        """Return reusable memory. It is sized for double precision at once, since untouched pages cost nothing."""
        if key not in self._buffers or self._buffers[key].nbytes < count * dtype.itemsize:
            self._buffers[key] = np.empty(count)
        return self._buffers[key].view(dtype)[:count]

    def _batches(self, spheres: Spheres, columns: int, dtype: np.dtype) -> list[_Batch]:
        parts, count, threads = (
            (1 if spheres.real else 2) * spheres.spinor,
            len(spheres.sizes),
            self._layout.threads.free,
        )
        longest = BATCH_BYTES // (parts * self.grid.size * dtype.itemsize)
        pieces = bounded_slices(columns, longest, threads if count < threads else 1)
        together = 1 << max(longest // max(columns, 1), 1).bit_length() - 1  # a power of 2, so that few maps are made
        return [
            _Batch(members, piece, (members.stop - members.start, parts * (piece.stop - piece.start), self.grid.size))
            for members in bounded_slices(count, together)
            for piece in pieces
        ]

    def _tools(self, spheres: Spheres, batch: _Batch, dtype: np.dtype) -> tuple[Transform, Array, Array]:
        """Return the batch's transform, and this thread's room for its fields and for the stages between."""
        key, thread = (spheres, batch.members.start, batch.members.stop), threading.get_ident()
        known = self._transforms.get(key)
        if known is None or known[0] != dtype:
            known = self._transforms[key] = (
                dtype,
                Transform(spheres.scalar.miller[batch.members], self.grid.mesh, spheres.real, dtype),
            )
        count = batch.shape[0] * batch.shape[1]
        fields = self._buffer(("fields", thread), count * self.grid.size, dtype).reshape(batch.shape)
        return known[1], fields, self._buffer(("stages", thread), known[1].scratch_size(count), dtype)

    def _whole_columns(self, spheres: Spheres, x: Array) -> Array:
        """Gather this process's share of the orbitals. Axes: (member, wave, orbital and spin)."""
        pool = self._layout.pool
        parts = [x[:, spin :: spheres.spinor] for spin in range(spheres.spinor)]
        if pool.size > 1:
            parts = [pool.to_columns(part[0], spheres.scalar.width)[None] for part in parts]
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=3).reshape(*parts[0].shape[:2], -1)

    def _own_rows(self, spheres: Spheres, result: Array, columns: int) -> Array:
        """Invert `_whole_columns`."""
        pool, parts = self._layout.pool, [result[..., spin :: spheres.spinor] for spin in range(spheres.spinor)]
        if pool.size > 1:
            parts = [pool.to_rows(np.ascontiguousarray(part[0]), columns)[None] for part in parts]
        result = parts[0] if len(parts) == 1 else np.stack(parts, axis=2).reshape(len(result), -1, columns)
        result[spheres.padding] = 0
        return result

    def _orbital_weights(self, stack: Stack, x: Array, occupations: Array) -> Array:
        """Return the weight of each orbital in the density, with zero where rounding would hide it."""
        mine = occupations[:, self._layout.pool.share(x.shape[2])]
        return (stack.weights[:, None] * mine * (abs(mine) > np.finfo(x.dtype).eps / 10)).astype(
            x.real.dtype, order="C"
        )

    def permuted(self, potential: Array) -> Array:
        """Rearrange a potential with axes (spin, *mesh) into what `apply` takes."""
        return (potential.transpose(0, *(1 + axis for axis in self._order)) / self.grid.size).reshape(
            len(potential), -1
        )

    def unpermuted(self, fields: Array) -> Array:
        """Turn each spin's sum of what `density` returns into electrons per volume. Axes: (spin, *mesh)."""
        shaped = fields.reshape(len(fields), *(self.grid.mesh[axis] for axis in self._order))
        return np.ascontiguousarray(shaped.transpose(0, *(1 + np.argsort(self._order)))) / self.grid.volume

    def _weighted_squares(self, fields: Array, weights: Array, spare: Array) -> Array:
        """Return the density of some fields. `spare` may be overwritten, and may be the fields themselves."""
        return np.dot(weights.ravel(), np.square(fields, out=spare).reshape(-1, self.grid.size))

    def _felt(self, stack: Stack, potential: Array) -> Array:
        """Select the components of the potential that a stack feels."""
        return potential[stack.spin]

    def _multiply(self, fields: Array, potential: Array, out: Array) -> None:
        np.multiply(fields, potential, out=out)

    def density(self, stack: Stack, x: Array, occupations: Array) -> Array:
        """Return sum_k w_k sum_i f_i |psi_i|^2. An empty orbital is passed over, unless its field is to be kept."""
        dtype, spheres, columns = x.real.dtype, stack.spheres, self._whole_columns(stack.spheres, x)
        weights = np.repeat(self._orbital_weights(stack, x, occupations), (2 - spheres.real) * spheres.spinor, axis=1)
        batches = self._batches(spheres, columns.shape[2] // spheres.spinor, dtype)
        share = min(self._stored * 4 / dtype.itemsize, 1.0)
        chosen = [i for i in range(len(batches)) if int((i + 1) * share) > int(i * share)]  # evenly, for all threads
        sizes = [int(np.prod(batches[i].shape)) for i in chosen]
        store = np.split(self._buffer(stack, sum(sizes), dtype), np.cumsum(sizes))
        kept = {i: room.reshape(batches[i].shape) for i, room in zip(chosen, store, strict=False)}

        def task(_: int, run: Sequence[int]) -> Array:
            total = np.zeros((*self.components, self.grid.size), dtype)
            for index in run:
                members, piece, (count, fields, points) = batch = batches[index]
                parts = fields // (piece.stop - piece.start)
                if index not in kept:
                    used = np.flatnonzero(weights[members, ::parts][:, piece].any(axis=0))
                    if not len(used):
                        continue
                    piece = slice(piece.start, piece.start + used[-1] + 1)
                    batch = _Batch(members, piece, (count, parts * (used[-1] + 1), points))
                transform, spare, scratch = self._tools(spheres, batch, dtype)
                transform.to_mesh(columns[members, :, _times(piece, spheres.spinor)], kept.get(index, spare), scratch)
                total += self._weighted_squares(kept.get(index, spare), weights[members, _times(piece, parts)], spare)
            return total

        first, *others = self._layout.threads.share(task, range(len(batches)))
        self._kept[stack] = columns, batches, kept
        return sum(others, first)

    def apply(self, stack: Stack, x: Array, potential: Array, reuse: bool = False) -> Array:
        """Return the coefficients of V psi. With `reuse`, x must be what `density` has just transformed."""
        dtype, spheres, kept = x.real.dtype, stack.spheres, self._kept.pop(stack, None)
        if not (reuse and kept):
            whole = self._whole_columns(spheres, x)
            kept = whole, self._batches(spheres, whole.shape[2] // spheres.spinor, dtype), {}
        columns, batches, stored = kept
        result, values = np.empty(columns.shape, x.dtype), self._felt(stack, potential).astype(dtype, copy=False)

        def task(index: int) -> None:
            batch = batches[index]
            members, piece = batch.members, _times(batch.columns, spheres.spinor)
            transform, fields, scratch = self._tools(spheres, batch, dtype)
            if index not in stored:
                transform.to_mesh(columns[members, :, piece], fields, scratch)
            self._multiply(stored.get(index, fields), values, fields)
            transform.to_sphere(fields, scratch, result[members, :, piece])

        self._layout.threads.map(task, range(len(batches)))
        return self._own_rows(spheres, result, x.shape[2])
