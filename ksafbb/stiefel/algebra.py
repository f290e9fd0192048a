"""Products of tall matrices. Every reduction over rows passes through here.

A block is one matrix, or a stack of them with axes (member, row, column). A stack has a result for each member.
"""

from collections.abc import Callable
from types import EllipsisType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Blocks = list[Array]
Rows = tuple[EllipsisType, slice, slice]  # an index that picks some rows of a block
T = TypeVar("T")


def some_rows(rows: slice) -> Rows:
    return ..., rows, slice(None)


def adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def skew_part(matrix: Array) -> Array:
    return (matrix - adjoint(matrix)) / 2


def matrix_power(hermitian: Array, exponent: float) -> Array:
    """Raise a positive definite matrix to a power."""
    values, vectors = np.linalg.eigh(hermitian)
    return (vectors * values[..., None, :] ** exponent) @ adjoint(vectors)


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(axis1=-2, axis2=-1)


def diagonal_matrix(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


def flat(array: Array) -> Array:
    """View each matrix as one row of real numbers."""
    real = as_real(np.ascontiguousarray(array))
    return real.reshape(*real.shape[:-2], real.shape[-2] * real.shape[-1])


def squared_lengths(tall: Array) -> Array:
    """Return the squared length of each column."""
    real = as_real(np.ascontiguousarray(tall))
    squares = np.einsum("...gi,...gi->...i", real, real)
    return squares if real.shape == tall.shape else squares[..., ::2] + squares[..., 1::2]


def as_real(array: Array) -> Array:
    """View each complex number as two real ones along the last axis."""
    return array.view(array.real.dtype) if array.dtype.kind == "c" else array


def in_double(array: Array) -> Array:
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def is_single(array: Array) -> bool:
    return array.real.dtype == np.float32


def in_single(array: Array) -> Array:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32, copy=False)


def _gram(a: Array, b: Array) -> Array:
    if a.dtype != b.dtype or a.dtype.kind != "c" or not a.strides[-1] == b.strides[-1] == a.itemsize:
        return adjoint(a) @ b
    real = as_real(a)  # which needs no conjugated copy, and makes a* a a symmetric product
    parts = real.swapaxes(-1, -2) @ as_real(b)
    return parts[..., ::2, ::2] + parts[..., 1::2, 1::2] + 1j * (parts[..., ::2, 1::2] - parts[..., 1::2, ::2])


class Algebra:
    """Multiplies tall matrices, all rows at once. A subclass shares the rows among threads or processes."""

    def over_rows(self, task: Callable[[Rows], T], like: Array) -> list[T]:
        """Run `task` on indices that together cover the rows of `like`."""
        return [task(some_rows(slice(None)))]

    def sum_over_rows(self, task: Callable[[Rows], Any], like: Array) -> Array:
        """Add up `task`'s results for all rows, in double precision."""
        parts = self.over_rows(task, like)
        total = in_double(np.asarray(parts[0]))
        for part in parts[1:]:
            total = total + part
        return total

    def fill_rows(self, task: Callable[[Rows, Array], object], like: Array) -> Array:
        """Return a new array like `like`, which `task(rows, out)` writes piece by piece."""
        result = np.empty(like.shape, like.dtype)
        self.over_rows(lambda rows: task(rows, result[rows]), like)
        return result

    def gram(self, a: Array, b: Array) -> Array:
        """Return the overlap matrix a* b."""
        return self.sum_over_rows(lambda rows: _gram(a[rows], b[rows]), a)

    def inner(self, a: Array, b: Array) -> Array:
        """Return the Frobenius inner product Re tr(a* b)."""
        dtype = np.result_type(a, b)

        def task(rows: Rows) -> Array:
            first, second = (flat(matrix[rows].astype(dtype, copy=False)) for matrix in (a, b))
            return (first[..., None, :] @ second[..., None])[..., 0, 0]

        return self.sum_over_rows(task, a)

    def subtract(self, a: Array, b: Array) -> Array:
        return self.fill_rows(lambda rows, out: np.subtract(a[rows], b[rows], out=out), a)

    def scale(self, a: Array, factor: float, like: np.dtype) -> Array:
        """Multiply `a` by a number. The result is in single precision if `like` is."""
        result = np.empty(a.shape, in_single(a[..., :0]).dtype if np.finfo(like).bits == 32 else a.dtype)
        self.over_rows(lambda rows: np.multiply(a[rows], float(factor), out=result[rows], casting="same_kind"), a)
        return result

    def multiply(self, tall: Array, small: Array) -> Array:
        """Return tall @ small, in the precision of `tall`."""
        small = small.astype(tall.dtype, copy=False)
        result = np.empty((*tall.shape[:-1], small.shape[-1]), tall.dtype)
        self.over_rows(lambda rows: np.matmul(tall[rows], small, out=result[rows]), tall)
        return result

    def subtract_product(self, minuend: Array, tall: Array, small: Array) -> Array:
        """Return minuend - tall @ small, in the precision of `minuend`."""
        small = small.astype(minuend.dtype, copy=False)

        def task(rows: Rows, out: Array) -> None:
            np.matmul(tall[rows], small, out=out)
            np.subtract(minuend[rows], out, out=out)

        return self.fill_rows(task, minuend)
