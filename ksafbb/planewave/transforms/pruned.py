"""Transforms plane-wave coefficients to values on the grid and back, by pruned Hartley transforms in NumPy.

A sparse map takes the sphere to a box of products cas(hx) cas(ky) cas(lz), in which each axis can be transformed
alone. The box is half as wide as the mesh, so a matrix product beats an FFT on all but long axes.
"""

from functools import lru_cache

import numpy as np

from ...core.structure import Mesh
from ...stiefel.algebra import Array, as_real

LONGEST_MATRIX_AXIS = 400  # mesh points; the product costs O(n^2) a line and the FFT O(n log n)


class MatrixAxis:
    """Transforms one axis by a matrix product.

    The coefficients of cas(jx), j = -reach..reach, lie on the second of three axes, and the values on the last.
    """

    def __init__(self, reach: int, points: int, dtype: np.dtype) -> None:
        angles = 2 * np.pi / points * (np.outer(np.arange(-reach, reach + 1), np.arange(points)) % points)
        self._table = (np.cos(angles) + np.sin(angles)).astype(dtype)

    def synthesise(self, coefficients: Array, values: Array) -> None:
        np.matmul(coefficients.swapaxes(1, 2), self._table, out=values)

    def analyse(self, values: Array, coefficients: Array) -> None:
        """Apply the transpose of `synthesise`."""
        np.matmul(self._table, values.swapaxes(1, 2), out=coefficients)


class FftAxis:
    """Does the work of MatrixAxis by an FFT."""

    def __init__(self, reach: int, points: int, dtype: np.dtype) -> None:
        self._reach, self._points = reach, points

    def synthesise(self, coefficients: Array, values: Array) -> None:
        import scipy.fft

        plus, minus = (coefficients[:, self._reach :: step].swapaxes(1, 2) for step in (1, -1))
        spectrum = np.zeros((*values.shape[:2], self._points // 2 + 1), np.result_type(values, np.complex64))
        spectrum.real[..., : self._reach + 1] = (plus + minus) / 2
        spectrum.imag[..., : self._reach + 1] = (minus - plus) / 2
        values[:] = scipy.fft.irfft(spectrum, self._points, norm="forward", overwrite_x=True)

    def analyse(self, values: Array, coefficients: Array) -> None:
        import scipy.fft

        spectrum = scipy.fft.rfft(values)[..., : self._reach + 1].swapaxes(1, 2)
        np.subtract(spectrum.real, spectrum.imag, out=coefficients[:, self._reach :])
        np.add(spectrum.real, spectrum.imag, out=coefficients[:, self._reach :: -1])


def axis_order(mesh: Mesh) -> list[int]:
    """Order the axes with the longest first, so that it is transformed while the array is still small."""
    return sorted(range(3), key=lambda axis: -mesh[axis])


# cas(a + b + c) = [P(-a, b, c) + P(a, -b, c) + P(a, b, -c) - P(-a, -b, -c)] / 2, with P = cas cas cas
_SIGNS = np.array([(-1, 1, 1), (1, -1, 1), (1, 1, -1), (-1, -1, -1)])
_FACTORS = np.array([0.5, 0.5, 0.5, -0.5])


class Transform:
    """Transforms the orbitals of some k-points. Miller indices have axes (member, row, 3).

    Coefficients have axes (member, row, orbital).

    Fields have axes (member, field, mesh in `axis_order`). A complex orbital is two fields, and lacks a phase:
    exp(ix) is [cas(-x) + i cas(x)] / sqrt(2), but for a constant one.
    """

    def __init__(self, miller: Array, mesh: Mesh, real: bool, dtype: np.dtype) -> None:
        import scipy.sparse

        order = axis_order(mesh)
        reach = abs(miller).max(axis=(0, 1))[order]
        self._box, self._mesh = [int(width) for width in 2 * reach + 1], [mesh[axis] for axis in order]
        self._real, self._members, size = real, len(miller), int(np.prod(self._box))
        strides = np.array([self._box[1] * self._box[2], self._box[2], 1])
        signs = _SIGNS if real else np.vstack([-_SIGNS, _SIGNS])
        targets = miller[..., order] @ (signs * strides).T.astype(float)
        targets += (reach @ strides + size * np.arange(len(miller)))[:, None, None]
        data, starts = _pattern(targets.size, real, dtype)
        parts = data, targets.astype(np.int32).ravel(), starts
        self._to_box = scipy.sparse.csc_array(parts, (size * len(miller), len(starts) - 1))
        self._to_box.data = data  # SciPy copies a small view of a large array
        self._to_sphere = scipy.sparse.csr_array(parts, self._to_box.shape[::-1])
        self._to_sphere.data = data
        self._axes = [_axis(int(r), n, dtype, LONGEST_MATRIX_AXIS) for r, n in zip(reach, self._mesh, strict=True)]

    def _stages(self, fields: Array, scratch: Array) -> tuple[Array, Array]:
        """Cut the scratch memory into the arrays after the first and after the second axis."""
        (_, m2, m3), (n1, n2, _), count = self._box, self._mesh, self._members * fields.shape[1]
        first, second = m2 * m3 * count * n1, m3 * count * n1 * n2
        return scratch[:first], scratch[first : first + second]

    def scratch_size(self, fields: int) -> int:
        return fields * self._box[2] * self._mesh[0] * (self._box[1] + self._mesh[1])

    def to_mesh(self, coefficients: Array, fields: Array, scratch: Array) -> None:
        """Transform coefficients to `fields`.

        Each product moves the transformed axis last: (m1 m2 m3 f) -> (m2 m3 f n1) -> ... -> (f n1 n2 n3).
        """
        if not self._real:
            coefficients = np.stack([coefficients, 1j * coefficients], axis=2)
        box = self._to_box @ as_real(np.ascontiguousarray(coefficients)).reshape(-1, fields.shape[1])
        arrays, count = [box, *self._stages(fields, scratch), fields], self._members
        for i, axis in enumerate(self._axes):
            axis.synthesise(arrays[i].reshape(count, self._box[i], -1), arrays[i + 1].reshape(count, -1, self._mesh[i]))

    def to_sphere(self, fields: Array, scratch: Array, out: Array) -> None:
        """Apply the adjoint of `to_mesh`."""
        box = np.empty((self._to_box.shape[0], fields.shape[1]), fields.dtype)
        arrays, count = [box, *self._stages(fields, scratch), fields], self._members
        for i in (2, 1, 0):
            self._axes[i].analyse(
                arrays[i + 1].reshape(count, -1, self._mesh[i]), arrays[i].reshape(count, self._box[i], -1)
            )
        parts = (self._to_sphere @ box).view(out.dtype).reshape(*out.shape[:2], -1, out.shape[2])
        if self._real:
            out[...] = parts[:, :, 0]
        else:
            np.subtract(parts[:, :, 0], (parts * 1j)[:, :, 1], out=out)


@lru_cache(maxsize=64)
def _axis(reach: int, points: int, dtype: np.dtype, longest: int) -> MatrixAxis | FftAxis:
    return (FftAxis if points > max(longest, 2 * reach) else MatrixAxis)(reach, points, dtype)


@lru_cache(maxsize=4)
def _long_pattern(length: int, real: bool, dtype: np.dtype) -> tuple[Array, Array]:
    factors = (_FACTORS if real else _FACTORS / np.sqrt(2)).astype(dtype)
    return np.tile(factors, length // 4), np.arange(0, length + 1, 4, dtype=np.int32)


def _pattern(length: int, real: bool, dtype: np.dtype) -> tuple[Array, Array]:
    """Return the sparse map's entries and the starts of its columns, which all k-points share."""
    data, starts = _long_pattern(1 << (length - 1).bit_length(), real, dtype)
    return data[:length], starts[: length // 4 + 1]
