"""Products of tall matrices. Every reduction over rows passes through here.

A block is one matrix, or a stack of them with axes (member, row, column). A stack has a result for each member.
A half is a block in 16 bits (bfloat16): the upper half of each real number in single precision.
"""

from collections.abc import Callable, Sequence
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


def from_half(half: Array) -> Array:
    """Return the real numbers that a half holds, in single precision."""
    return np.left_shift(half, 16, dtype=np.uint32).view(np.float32)


class Products:
    """Does the arithmetic on one piece of the rows, in NumPy. A subclass may do it in compiled code."""

    def gram(self, a: Array, b: Array) -> Array:
        """Return a* b."""
        if a.dtype != b.dtype or a.dtype.kind != "c" or not a.strides[-1] == b.strides[-1] == a.itemsize:
            return adjoint(a) @ b
        real = as_real(a)  # which needs no conjugated copy, and makes a* a a symmetric product
        parts = real.swapaxes(-1, -2) @ as_real(b)
        return parts[..., ::2, ::2] + parts[..., 1::2, 1::2] + 1j * (parts[..., ::2, 1::2] - parts[..., 1::2, ::2])

    def multiply(self, tall: Array, small: Array, out: Array) -> None:
        """Write tall @ small."""
        np.matmul(tall, small, out=out)

    def subtract_product(self, minuend: Array, tall: Array, small: Array, out: Array) -> None:
        """Write minuend - tall @ small. `out` may be the minuend."""
        np.subtract(minuend, tall @ small, out=out)

    def along_curve(self, x: Array, normal: Array, tau: float, correction: Array, out: Array) -> None:
        """Write X + tau W + (2X + tau W) correction, for `normal` = -W."""
        moved = normal * -tau
        moved += x
        np.matmul(moved + x, correction, out=out)
        out += moved

    def halve(self, vector: Array, factor: float, adds: bool, out: Array) -> None:
        """Write factor * vector to the half `out`, or add it to that."""
        numbers = as_real(np.ascontiguousarray(in_single(vector))) * np.float32(factor)
        if adds:
            numbers += from_half(out)
        out[...] = (numbers.view(np.uint32) + 0x8000) >> 16  # rounds to the nearest

    def dot_halves(self, halves: Sequence[Array], vector: Array) -> Array:
        """Return the inner products of `vector` with some halves. Axes: (..., half)."""
        column = flat(in_single(vector))[..., None]
        return np.concatenate([(flat(from_half(half))[..., None, :] @ column)[..., 0] for half in halves], axis=-1)

    def add_halves(self, vector: Array, factor: float, halves: Sequence[Array], amounts: Array, out: Array) -> None:
        """Write factor * vector + sum_i amounts_i halves_i."""
        np.multiply(vector, factor, out=out)
        for half, amount in zip(halves, amounts.tolist(), strict=True):
            as_real(out)[...] += amount * from_half(half)


class Algebra:
    """Multiplies tall matrices, all rows at once. A subclass shares the rows among threads or processes."""

    def __init__(self, products: Products | None = None) -> None:
        self.products = products or Products()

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
        return self.sum_over_rows(lambda rows: self.products.gram(a[rows], b[rows]), a)

    def inner(self, a: Array, b: Array) -> Array:
        """Return the Frobenius inner product Re tr(a* b)."""
        dtype = np.result_type(a, b)

        def task(rows: Rows) -> Array:
            first, second = (flat(matrix[rows].astype(dtype, copy=False)) for matrix in (a, b))
            return (first[..., None, :] @ second[..., None])[..., 0, 0]

        return self.sum_over_rows(task, a)

    def subtract(self, a: Array, b: Array, like: Array | None = None) -> Array:
        """Return a - b, in the precision of `like` or else of `a`."""
        return self.fill_rows(lambda rows, out: np.subtract(a[rows], b[rows], out=out), a if like is None else like)

    def scale(self, a: Array, factor: float, like: np.dtype) -> Array:
        """Multiply `a` by a number. The result is in single precision if `like` is."""
        result = np.empty(a.shape, in_single(a[..., :0]).dtype if np.finfo(like).bits == 32 else a.dtype)
        self.over_rows(lambda rows: np.multiply(a[rows], float(factor), out=result[rows], casting="same_kind"), a)
        return result

    def multiply(self, tall: Array, small: Array) -> Array:
        """Return tall @ small, in the precision of `tall`."""
        small = small.astype(tall.dtype, copy=False)
        result = np.empty((*tall.shape[:-1], small.shape[-1]), tall.dtype)
        self.over_rows(lambda rows: self.products.multiply(tall[rows], small, result[rows]), tall)
        return result

    def subtract_product(self, minuend: Array, tall: Array, small: Array, in_place: bool = False) -> Array:
        """Return minuend - tall @ small, in the precision of `minuend`."""
        small = small.astype(minuend.dtype, copy=False)
        result = minuend if in_place else np.empty(minuend.shape, minuend.dtype)
        self.over_rows(
            lambda rows: self.products.subtract_product(minuend[rows], tall[rows], small, result[rows]), result
        )
        return result

    def halve(self, vector: Array, factor: float, add_to: Array | None = None) -> Array:
        """Return factor * vector as a half, or add it to the half `add_to` in place."""
        numbers = vector.shape[-1] * (2 if vector.dtype.kind == "c" else 1)
        half = np.empty((*vector.shape[:-1], numbers), np.uint16) if add_to is None else add_to
        self.over_rows(lambda rows: self.products.halve(vector[rows], factor, add_to is not None, half[rows]), vector)
        return half

    def dot_halves(self, halves: Sequence[Array], vector: Array) -> Array:
        """Return the inner product of `vector` with each of some halves."""
        return self.sum_over_rows(
            lambda rows: self.products.dot_halves([h[rows] for h in halves], vector[rows]), vector
        )

    def add_halves(self, vector: Array, factor: float, halves: Sequence[Array], amounts: Array) -> Array:
        """Return factor * vector + sum_i amounts_i halves_i."""

        def task(rows: Rows, out: Array) -> None:
            self.products.add_halves(vector[rows], factor, [half[rows] for half in halves], amounts, out)

        return self.fill_rows(task, vector)
