"""From plane-wave coefficients to values on the mesh and back, in real arithmetic.

A sparse map takes the sphere to a box of products cas(hx) cas(ky) cas(lz), in which each axis can be transformed
alone. The box is half as wide as the mesh, so a matrix product beats an FFT on all but long axes.
"""

import itertools

import numpy as np
import scipy.fft
import scipy.sparse

from ...stiefel.algebra import Array, as_real
from .basis import Basis
from .grid import Mesh

LONGEST_MATRIX_AXIS = 400  # mesh points; the product costs O(n^2) a line and the FFT O(n log n)


class MatrixAxis:
    """Coefficients of cas(jx), j = -reach..reach, on the first axis <-> values on the last."""

    def __init__(self, reach: int, points: int, dtype: np.dtype) -> None:
        angles = 2 * np.pi / points * (np.outer(np.arange(-reach, reach + 1), np.arange(points)) % points)
        self._table = (np.cos(angles) + np.sin(angles)).astype(dtype)

    def synthesise(self, coefficients: Array, values: Array) -> None:
        np.matmul(coefficients.T, self._table, out=values)

    def analyse(self, values: Array, coefficients: Array) -> None:
        """The transpose of `synthesise`."""
        np.matmul(self._table, values.T, out=coefficients)


class FftAxis:
    """The same maps as MatrixAxis."""

    def __init__(self, reach: int, points: int, dtype: np.dtype) -> None:
        self._reach, self._points = reach, points

    def synthesise(self, coefficients: Array, values: Array) -> None:
        plus, minus = coefficients[self._reach :].T, coefficients[self._reach :: -1].T
        spectrum = np.zeros((len(values), self._points // 2 + 1), np.result_type(values, np.complex64))
        spectrum.real[:, : self._reach + 1] = (plus + minus) / 2
        spectrum.imag[:, : self._reach + 1] = (minus - plus) / 2
        values[:] = scipy.fft.irfft(spectrum, self._points, norm="forward", overwrite_x=True)

    def analyse(self, values: Array, coefficients: Array) -> None:
        spectrum = scipy.fft.rfft(values)[:, : self._reach + 1].T
        np.subtract(spectrum.real, spectrum.imag, out=coefficients[self._reach :])
        np.add(spectrum.real, spectrum.imag, out=coefficients[self._reach :: -1])


def axis_order(mesh: Mesh) -> list[int]:
    """The longest axis goes first, while the array is still small."""
    return sorted(range(3), key=lambda axis: -mesh[axis])


def _sphere_to_box(miller: Array, reach: Array, real: bool) -> scipy.sparse.csc_array:
    # cas(a + b + c) = [P(-a, b, c) + P(a, -b, c) + P(a, b, -c) - P(-a, -b, -c)] / 2, with P = cas cas cas
    # exp(ia) = [(1 + i) cas(a) + (1 - i) cas(-a)] / 2
    if real:
        signs, factors = np.array([(-1, 1, 1), (1, -1, 1), (1, 1, -1), (-1, -1, -1)]), np.array([0.5, 0.5, 0.5, -0.5])
    else:
        signs = np.array(list(itertools.product((1, -1), repeat=3)))
        factors = np.prod((1 + 1j * signs) / 2, axis=1)
    shape = 2 * reach + 1
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    targets = (miller @ (signs * strides).T + reach @ strides).astype(np.int32)
    starts = np.arange(0, targets.size + 1, len(signs), dtype=np.int32)
    return scipy.sparse.csc_array((np.tile(factors, len(miller)), targets.ravel(), starts), (shape.prod(), len(miller)))


class Transform:
    """Fields have axes (field, mesh in `axis_order`). A complex orbital is two fields, and lacks exp(ik.r)."""

    def __init__(self, basis: Basis, mesh: Mesh, single: bool) -> None:
        order = axis_order(mesh)
        miller = basis.miller[:, order]
        reach = abs(miller).max(axis=0)
        self._dtype = basis.dtype(single)
        self._box, self._mesh = [int(width) for width in 2 * reach + 1], [mesh[axis] for axis in order]
        self._to_box = _sphere_to_box(miller, reach, basis.real).astype(self._dtype)
        self._to_sphere = self._to_box.conj().T
        field_dtype = np.finfo(self._dtype).dtype
        self._axes = [
            (FftAxis if n > max(LONGEST_MATRIX_AXIS, 2 * r) else MatrixAxis)(r, n, field_dtype)
            for r, n in zip(reach, self._mesh, strict=True)
        ]

    def _stages(self, fields: Array, scratch: Array) -> tuple[Array, Array]:
        """The arrays after the first and after the second axis."""
        (_, m2, m3), (n1, n2, _) = self._box, self._mesh
        first, second = m2 * m3 * len(fields) * n1, m3 * len(fields) * n1 * n2
        return scratch[:first], scratch[first : first + second]

    def scratch_size(self, fields: int) -> int:
        return fields * self._box[2] * self._mesh[0] * (self._box[1] + self._mesh[1])

    def to_mesh(self, coefficients: Array, fields: Array, scratch: Array) -> None:
        """Each product moves the transformed axis last: (m1 m2 m3 f) -> (m2 m3 f n1) -> ... -> (f n1 n2 n3)."""
        arrays = [as_real(self._to_box @ coefficients), *self._stages(fields, scratch), fields]
        for i, axis in enumerate(self._axes):
            axis.synthesise(arrays[i].reshape(self._box[i], -1), arrays[i + 1].reshape(-1, self._mesh[i]))

    def to_sphere(self, fields: Array, scratch: Array) -> Array:
        """The adjoint of `to_mesh`."""
        box = np.empty((self._to_box.shape[0], len(fields)), fields.dtype)
        arrays = [box, *self._stages(fields, scratch), fields]
        for i in (2, 1, 0):
            self._axes[i].analyse(arrays[i + 1].reshape(-1, self._mesh[i]), arrays[i].reshape(self._box[i], -1))
        return self._to_sphere @ box.view(self._dtype)
