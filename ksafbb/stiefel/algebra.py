"""Products of tall matrices. Every reduction over rows passes through here."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Blocks = list[Array]
T = TypeVar("T")


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def skew_part(matrix: Array) -> Array:
    return (matrix - adjoint(matrix)) / 2


def matrix_power(hermitian: Array, exponent: float) -> Array:
    """A power of a positive definite matrix."""
    values, vectors = np.linalg.eigh(hermitian)
    return (vectors * values**exponent) @ adjoint(vectors)


def as_real(array: Array) -> Array:
    """A view in which each complex number is two real ones along the last axis."""
    return array.view(array.real.dtype) if array.dtype.kind == "c" else array


def in_double(array: Array) -> Array:
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def in_single(array: Array) -> Array:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32, copy=False)


class Algebra:
    """Works on all rows at once. A subclass shares them among threads or processes."""

    def over_rows(self, task: Callable[[slice], T], like: Array) -> list[T]:
        """Run `task` on slices that together cover the rows of `like`."""
        return [task(slice(None))]

    def sum_over_rows(self, task: Callable[[slice], Any], like: Array) -> Array:
        """The sum of `task`'s results, in double precision."""
        parts = self.over_rows(task, like)
        total = in_double(np.asarray(parts[0]))
        for part in parts[1:]:
            total = total + part
        return total

    def fill_rows(self, task: Callable[[slice, Array], object], like: Array) -> Array:
        """A new array like `like`, which `task(rows, out)` writes piece by piece."""
        result = np.empty(like.shape, like.dtype)
        self.over_rows(lambda rows: task(rows, result[rows]), like)
        return result

    def gram(self, a: Array, b: Array) -> Array:
        """a* b."""
        return self.sum_over_rows(lambda rows: adjoint(a[rows]) @ b[rows], a)

    def inner(self, a: Array, b: Array) -> float:
        """Re tr(a* b)."""
        return float(self.sum_over_rows(lambda rows: np.vdot(a[rows], b[rows]).real, a))

    def subtract(self, a: Array, b: Array) -> Array:
        return self.fill_rows(lambda rows, out: np.subtract(a[rows], b[rows], out=out), a)

    def scale(self, a: Array, factor: float) -> Array:
        return self.fill_rows(lambda rows, out: np.multiply(a[rows], float(factor), out=out), a)

    def multiply(self, tall: Array, small: Array) -> Array:
        """tall @ small, in the precision of `tall`."""
        small = small.astype(tall.dtype, copy=False)
        result = np.empty((len(tall), small.shape[1]), tall.dtype)
        self.over_rows(lambda rows: np.matmul(tall[rows], small, out=result[rows]), tall)
        return result

    def subtract_product(self, minuend: Array, tall: Array, small: Array) -> Array:
        """minuend - tall @ small, in the precision of `minuend`."""
        small = small.astype(minuend.dtype, copy=False)

        def task(rows: slice, out: Array) -> None:
            np.matmul(tall[rows], small, out=out)
            np.subtract(minuend[rows], out, out=out)

        return self.fill_rows(task, minuend)
