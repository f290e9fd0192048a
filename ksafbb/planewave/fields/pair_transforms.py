"""Transforms products of two orbitals between an FFT grid and a sphere of plane waves, for exact exchange.

Fields have axes (orbital, first axis, the other two axes flattened and padded). Waves have axes (row, slot). A slot
holds one complex field, or two real ones a and b as a + ib. There may be spare slots at the end, of any finite value.
"""

import ctypes
import threading
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...core.libraries import load, structure
from ...core.structure import Mesh
from ...stiefel.algebra import Array, as_real

_INTERFACE = 1
VECTOR = 32  # bytes
_BUNDLE = 16  # as in the compiled kernel
_AXES = (-3, -2, -1)
_Job = structure(
    "first second third plane rows pairs row_length is_complex to_fields",
    "miller members weights left right left_sums right_sums waves scratch",
)


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one that this processor can run."""
    found = load(f"{__package__}._pair_kernel", _INTERFACE)
    return found if found and found.ksafbb_is_supported() else None


class Pairs(NamedTuple):
    """Lists products left[i] conj(right[j]). Without `right`, they are the left fields themselves."""

    members: Array  # (pair, 2): i and j
    left: Array
    right: Array | None = None


def _alone(fields: Array) -> Pairs:
    return Pairs(np.repeat(np.arange(len(fields)), 2).reshape(-1, 2), fields)


class PairTransforms:
    """Transforms by SciPy's FFT."""

    def __init__(self, mesh: Mesh, real: bool) -> None:
        self.mesh, self.real, self._area = mesh, real, mesh[1] * mesh[2]
        self._plane = -(-self._area // 8) * 8

    def width(self, dtype: np.dtype) -> int:
        """Return how many pairs cost no more than one."""
        return 1 + self.real

    def in_slots(self, values: Array) -> Array:
        """Put values that are linear in a field, with the field on the last axis, into slots."""
        dtype, count = np.result_type(values, np.complex64), values.shape[-1]
        width = self.width(dtype)
        padded = np.zeros((*values.shape[:-1], -(-count // width) * width), dtype)
        padded[..., :count] = values
        return padded[..., ::2] + 1j * padded[..., 1::2] if self.real else padded

    def from_slots(self, waves: Array, count: int) -> Array:
        """Return the waves of the first `count` fields. Real ones must fill a sphere that G -> -G reverses."""
        if self.real:
            opposite = waves[::-1].conj()
            waves = np.stack([(waves + opposite) / 2, (waves - opposite) / 2j], axis=2).reshape(len(waves), -1)
        return waves[:, :count]

    def on_grid(self, fields: Array) -> Array:
        """View fields with axes (orbital, *mesh)."""
        return fields[..., : self._area].reshape(len(fields), *self.mesh)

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
        return np.ascontiguousarray(waves.take(np.ravel_multi_index(tuple(miller.T), self.mesh, mode="wrap"), axis=1).T)

    def add_products(
        self, miller: Array, waves: Array, pairs: Pairs, weights: Array, sums: tuple[Array, Array | None]
    ) -> None:
        """Take each pair's potential V to the grid, and add its products with the pair's members to their sums.

        The left member's sum gets V right, and the right one's conj(V) left. `weights` has the factors of those two.
        """
        import scipy.fft

        box = np.zeros((waves.shape[1], np.prod(self.mesh)), waves.dtype)
        box[:, np.ravel_multi_index(tuple(miller.T), self.mesh, mode="wrap")] = waves.T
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


class CompiledPairTransforms(PairTransforms):
    """Transforms in C, with as many pairs at once as a SIMD vector holds. The mesh's primes must be 2, 3 and 5."""

    def __init__(self, mesh: Mesh, real: bool) -> None:
        super().__init__(mesh, real)
        self._local = threading.local()

    def width(self, dtype: np.dtype) -> int:
        return VECTOR // np.result_type(dtype, np.complex64).itemsize * (1 + self.real)

    def _call(self, miller: Array, waves: Array, pairs: Pairs, weights: Array | None, *sums: Array | None) -> None:
        vectors = self._plane + (self._area + _BUNDLE) * self.mesh[0] + sum(self.mesh) + 2
        size = VECTOR * vectors + 4 * (2 * self._area + sum(self.mesh) + len(miller))  # bytes
        if len(getattr(self._local, "scratch", ())) < size:
            self._local.scratch = np.empty(size, np.uint8)
        real, scratch = as_real(waves), self._local.scratch.ctypes.data
        indices = [np.ascontiguousarray(array, np.int32) for array in (miller, pairs.members)]
        pointers = [None if a is None else a.ctypes.data for a in (*indices, weights, *pairs[1:], *sums, real)]
        numbers = *self.mesh, self._plane, len(miller), len(pairs.members), real.shape[1], not self.real
        job = _Job(*numbers, weights is not None, *pointers, scratch + -scratch % (2 * VECTOR))
        (library().ksafbb_pairs_single if real.itemsize == 4 else library().ksafbb_pairs_double)(ctypes.byref(job))

    def to_waves(self, miller: Array, pairs: Pairs) -> Array:
        dtype = np.result_type(pairs.left, np.complex64)
        vectors = -(-len(pairs.members) // self.width(dtype))
        waves = np.empty((len(miller), vectors * VECTOR // dtype.itemsize), dtype)
        self._call(miller, waves, pairs, None, None, None)
        return waves

    def add_products(
        self, miller: Array, waves: Array, pairs: Pairs, weights: Array, sums: tuple[Array, Array | None]
    ) -> None:
        assert waves.real.dtype == pairs.left.real.dtype and (sums[1] is not None or not weights[:, 1].any())
        self._call(miller, np.ascontiguousarray(waves), pairs, np.ascontiguousarray(weights, waves.real.dtype), *sums)


def pair_transforms(mesh: Mesh, real: bool) -> PairTransforms:
    """Build the compiled transforms if they are available, and else those of SciPy."""
    return (CompiledPairTransforms if library() else PairTransforms)(mesh, real)
