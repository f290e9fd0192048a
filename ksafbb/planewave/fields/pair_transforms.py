"""Transforms products of two orbitals between an FFT grid and a sphere of plane waves, for exact exchange.

Fields have axes (orbital, first axis, the other two axes flattened and padded). Waves have axes (row, slot). A slot
holds one complex field, or two real ones a and b as a + ib. There may be spare slots at the end, of any finite value.
"""

import ctypes
import threading
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...core.libraries import load, structure, vector_bytes
from ...core.structure import Mesh
from ...stiefel.algebra import Array, as_real
from .fourier_plan import CACHE_LINE, FourierPlan, fourier_plan, padded

_INTERFACE = 3
_MOST_LANES = 16  # of any SIMD vector
_AXES = (-3, -2, -1)
_Job = structure(
    "plane waves pairs wave_step is_complex to_fields column_step row_step",
    " ".join(f"{name}{axis}" for name in ("plan", "frequencies") for axis in range(3))
    + " cell miller members weights left right left_sums right_sums amplitudes stage sheet values spare tables",
)


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one."""
    return load(f"{__package__}._pair_kernel", _INTERFACE)


class Pairs(NamedTuple):
    """Lists products left[i] conj(right[j]). Without `right`, they are the left fields themselves."""

    members: Array  # (pair, 2): i and j
    left: Array
    right: Array | None = None


def _alone(fields: Array) -> Pairs:
    return Pairs(np.repeat(np.arange(len(fields)), 2).reshape(-1, 2), fields)


class PairTransforms:
    """Transforms by SciPy's FFT. The mesh may lie in another `cell`, as in packed_mesh.py."""

    vector_bytes = 32  # that `width` pairs take for each wave, at most

    def __init__(self, mesh: Mesh, real: bool, cell: Array | None = None) -> None:
        self.mesh, self.real, self._area = mesh, real, mesh[1] * mesh[2]
        self._cell = np.ascontiguousarray(np.eye(3) if cell is None else cell, np.int32)
        self._plane = -(-self._area // _MOST_LANES) * _MOST_LANES
        self.points = np.ix_(*map(range, mesh))  # values[points] puts values in the fields' order

    def width(self, dtype: np.dtype) -> int:
        """Return how many pairs cost no more than one."""
        return 1 + self.real

    def in_slots(self, values: Array) -> Array:
        """Put values that are linear in a field, with the field on the last axis, into slots."""
        dtype, count = np.result_type(values, np.complex64), values.shape[-1]
        width = self.width(dtype)
        whole = np.zeros((*values.shape[:-1], -(-count // width) * width), dtype)
        whole[..., :count] = values
        return whole[..., ::2] + 1j * whole[..., 1::2] if self.real else whole

    def from_slots(self, waves: Array, count: int) -> Array:
        """Return the waves of the first `count` fields. Real ones must fill a sphere that G -> -G reverses."""
        if self.real:
            opposite = waves[::-1].conj()
            waves = np.stack([(waves + opposite) / 2, (waves - opposite) / 2j], axis=2).reshape(len(waves), -1)
        return waves[:, :count]

    def on_grid(self, fields: Array) -> Array:
        """View fields with axes (orbital, *mesh), in the order of `points`."""
        return fields[..., : self._area].reshape(len(fields), *self.mesh)

    def _places(self, miller: Array) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(self._cell @ miller.T), self.mesh, mode="wrap"))

    def to_waves(self, miller: Array, pairs: Pairs) -> Array:
        """Return the Fourier amplitudes of the products."""
        import scipy.fft

        products = self.on_grid(pairs.left)[pairs.members[:, 0]]
        if pairs.right is not None:
            products *= self.on_grid(pairs.right)[pairs.members[:, 1]].conj()
        if self.real:
            odd, products = products[1::2], products[::2] + 0j
            products.imag[: len(odd)] = odd
        waves = scipy.fft.fftn(products, axes=_AXES, norm="forward", overwrite_x=True).reshape(len(products), -1)
        return np.ascontiguousarray(waves.take(self._places(miller), axis=1).T)

    def add_products(
        self, miller: Array, waves: Array, pairs: Pairs, weights: Array, sums: tuple[Array, Array | None]
    ) -> None:
        """Take each pair's potential V to the grid, and add its products with the pair's members to their sums.

        The left member's sum gets V right, and the right one's conj(V) left. `weights` has the factors of those two.
        """
        import scipy.fft

        box = np.zeros((waves.shape[1], np.prod(self.mesh)), waves.dtype)
        box[:, self._places(miller)] = waves.T
        box = scipy.fft.ifftn(box.reshape(-1, *self.mesh), axes=_AXES, norm="forward", overwrite_x=True)
        potentials = [part for slot in box for part in (slot.real, slot.imag)] if self.real else box
        for potential, (i, j), (forth, back) in zip(potentials, pairs.members, weights.tolist(), strict=False):
            self.on_grid(sums[0])[i] += (
                potential if pairs.right is None else forth * potential * self.on_grid(pairs.right)[j]
            )
            if back and sums[1] is not None:
                self.on_grid(sums[1])[j] += back * potential.conj() * self.on_grid(pairs.left)[i]

    def slots_to_fields(self, miller: Array, waves: Array, count: int) -> Array:
        """Transform the first `count` fields in the slots to the grid."""
        fields = np.zeros((count, self.mesh[0], self._plane), waves.real.dtype if self.real else waves.dtype)
        self.add_products(miller, waves, _alone(fields), np.zeros((count, 2)), (fields, None))
        return fields

    def fields_to_slots(self, miller: Array, fields: Array) -> Array:
        return self.to_waves(miller, _alone(fields))

    def fields(self, miller: Array, coefficients: Array) -> Array:
        """Transform complex coefficients with axes (row, orbital) to the grid."""
        return self.slots_to_fields(miller, self.in_slots(coefficients), coefficients.shape[1])

    def coefficients(self, miller: Array, fields: Array) -> Array:
        """Invert `fields`."""
        return self.from_slots(self.fields_to_slots(miller, fields), len(fields))


class _Workspace:
    """Holds one thread's scratch memory, and what the kernel needs to know of it and of the plans."""

    def __init__(self, plans: list[FourierPlan], frequencies: list[Array], dtype: np.dtype) -> None:
        lanes, (first, second, third) = vector_bytes(library()) // dtype.itemsize, (len(p.points) for p in plans)
        self.dtype, self.steps = dtype, (padded(first * lanes, dtype), padded(second * lanes, dtype))
        # The stage, the sheet, the values of some lines with room to spare, and the room between passes.
        stage, sheet = (second * third + 1) * self.steps[0], (third + 1) * self.steps[1]
        if stage >= 2**31:
            raise MemoryError("the mesh of exact exchange is too large for the compiled kernel: set KSAFBB_NO_KERNEL=1")
        sizes = stage, sheet, (third + 1) * lanes**2, 2 * max(plan.bundle for plan in plans)
        *starts, end = np.cumsum([0, *(padded(size, dtype) * dtype.itemsize for size in sizes)]).tolist()
        self._memory = np.empty(end + CACHE_LINE, np.uint8)
        origin = self._memory.ctypes.data + -self._memory.ctypes.data % CACHE_LINE
        self.parts = [origin + start for start in starts]
        self._kept = plans, frequencies
        self.plans = *(plan.address for plan in plans), *(own.ctypes.data for own in frequencies)


class CompiledPairTransforms(PairTransforms):
    """Transforms in C, with as many pairs at once as a SIMD vector holds. The mesh's lengths must have plans."""

    def __init__(self, mesh: Mesh, real: bool, cell: Array | None = None) -> None:
        super().__init__(mesh, real, cell)
        self._local, self.vector_bytes = threading.local(), vector_bytes(library())
        self.points = np.ix_(*(plan.points for plan in self._plans(np.dtype(float))))
        self._frequencies = [plan.frequencies.astype(np.int32) for plan in self._plans(np.dtype(float))]

    def width(self, dtype: np.dtype) -> int:
        return self.vector_bytes // np.result_type(dtype, np.complex64).itemsize * (1 + self.real)

    def _plans(self, dtype: np.dtype) -> list[FourierPlan]:
        return [fourier_plan(length, dtype, self.vector_bytes // dtype.itemsize) for length in self.mesh]

    def _workspace(self, dtype: np.dtype) -> _Workspace:
        """Return this thread's scratch memory for real numbers of this type."""
        found = getattr(self._local, "workspace", None)
        if found is None or found.dtype != dtype:
            found = self._local.workspace = _Workspace(self._plans(dtype), self._frequencies, dtype)
        return found

    def _call(self, miller: Array, waves: Array, pairs: Pairs, weights: Array | None, *sums: Array | None) -> None:
        real = as_real(waves)
        space, tables = self._workspace(real.dtype), np.empty(2 * (self._area + sum(self.mesh)) + len(miller), np.int32)
        indices = [np.ascontiguousarray(array, np.int32) for array in (miller, pairs.members)]
        pointers = [
            None if a is None else a.ctypes.data for a in (self._cell, *indices, weights, *pairs[1:], *sums, real)
        ]
        numbers = self._plane, len(miller), len(pairs.members), real.shape[1], not self.real, weights is not None
        job = _Job(*numbers, *space.steps, *space.plans, *pointers, *space.parts, tables.ctypes.data)
        (library().ksafbb_pairs_single if real.itemsize == 4 else library().ksafbb_pairs_double)(ctypes.byref(job))

    def to_waves(self, miller: Array, pairs: Pairs) -> Array:
        dtype = np.result_type(pairs.left, np.complex64)
        vectors = -(-len(pairs.members) // self.width(dtype))
        waves = np.empty((len(miller), vectors * self.vector_bytes // dtype.itemsize), dtype)
        self._call(miller, waves, pairs, None, None, None)
        return waves

    def add_products(
        self, miller: Array, waves: Array, pairs: Pairs, weights: Array, sums: tuple[Array, Array | None]
    ) -> None:
        assert waves.real.dtype == pairs.left.real.dtype and (sums[1] is not None or not weights[:, 1].any())
        self._call(miller, np.ascontiguousarray(waves), pairs, np.ascontiguousarray(weights, waves.real.dtype), *sums)


def pair_transforms(mesh: Mesh, real: bool, cell: Array | None = None) -> PairTransforms:
    """Build the compiled transforms if they are available, and else those of SciPy."""
    return (CompiledPairTransforms if library() else PairTransforms)(mesh, real, cell)
