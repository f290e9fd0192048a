"""Does a step's arithmetic in the compiled kernel, which releases Python's lock for a whole piece of rows."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..core.libraries import as_stacks, has_plain_members, load
from ..stiefel.algebra import Array, Products, in_double, is_single

_INTERFACE = 1
_WIDEST = 64  # real numbers in a row, beyond which BLAS is as fast
_WIDEST_SYMMETRIC = 28  # likewise for a* a, of which BLAS computes one triangle
_FLOATS = {np.dtype(kind) for kind in (np.float32, np.float64, np.complex64, np.complex128)}


def _width(tall: Array) -> int:
    return tall.shape[-1] * (2 if tall.dtype.kind == "c" else 1)


def _are_alike(first: Array, *others: Array) -> bool:
    is_same = all(other.shape == first.shape and other.dtype == first.dtype for other in others)
    return is_same and first.dtype in _FLOATS and has_plain_members(first, *others)


def _members(tall: Array) -> int:
    return len(tall) if tall.ndim == 3 else 1


class CompiledProducts(Products):
    """Calls _products_kernel.c where the arrays suit it, and else NumPy."""

    def __init__(self, library: Any) -> None:
        number, real, pointer = ctypes.c_int64, ctypes.c_double, ctypes.c_void_p

        def declared(name: str, *types: Any) -> Any:
            function = getattr(library, f"ksafbb_{name}")
            function.argtypes, function.restype = (number, number, *types), None
            return function

        def by_precision(name: str, *types: Any) -> dict[bool, Any]:
            return {True: declared(f"{name}_single", *types), False: declared(f"{name}_double", *types)}

        self._gram = by_precision("gram", number, number, pointer, pointer)
        self._combination = by_precision("combine", number, number, pointer, pointer)
        self._halve = by_precision("halve", pointer, real, number)
        self._dot_halves = declared("dot_halves", pointer, number, pointer)
        self._add_halves = declared("add_halves", pointer, number, real, pointer)

    def __reduce__(self) -> tuple:
        return fastest_products, ()  # a library cannot be copied

    @staticmethod
    def _sizes(tall: Array) -> tuple[int, int, int, bool]:
        return _members(tall), tall.shape[-2], _width(tall), tall.dtype.kind == "c"

    def gram(self, a: Array, b: Array) -> Array:
        if _width(a) > (_WIDEST_SYMMETRIC if np.may_share_memory(a, b) else _WIDEST) or not _are_alike(a, b):
            return super().gram(a, b)
        out = np.empty((*a.shape[:-2], a.shape[-1], a.shape[-1]), in_double(a[..., :0]).dtype)
        self._gram[is_single(a)](*self._sizes(a), as_stacks(a, b), out.ctypes.data)
        return out

    def _combine(self, out: Array, x: Array, other: Array, small: Array, *factors: float) -> bool:
        """Write c x + d other + sign (a x + b other) @ small, for factors (a, b, c, d, sign), if the kernel can."""
        square = (x.shape[-1], x.shape[-1])
        if _width(x) > _WIDEST or small.shape not in (square, (*x.shape[:-2], *square)):
            return False
        if small.dtype != x.dtype or not _are_alike(out, x, other):
            return False
        small = np.ascontiguousarray(small)
        self._combination[is_single(x)](
            *self._sizes(x), as_stacks(out, x, other, small), (ctypes.c_double * 5)(*factors)
        )
        return True

    def multiply(self, tall: Array, small: Array, out: Array) -> None:
        if not self._combine(out, tall, tall, small, 1, 0, 0, 0, 1):
            super().multiply(tall, small, out)

    def subtract_product(self, minuend: Array, tall: Array, small: Array, out: Array) -> None:
        if not self._combine(out, tall, minuend, small, 1, 0, 0, 1, -1):
            super().subtract_product(minuend, tall, small, out)

    def along_curve(self, x: Array, normal: Array, tau: float, correction: Array, out: Array) -> None:
        if not self._combine(out, x, normal, correction, 2, -tau, 1, -tau, 1):
            super().along_curve(x, normal, tau, correction, out)

    def halve(self, vector: Array, factor: float, adds: bool, out: Array) -> None:
        if not (_are_alike(vector) and has_plain_members(out)):
            return super().halve(vector, factor, adds, out)
        numbers = vector.shape[-2] * _width(vector)
        self._halve[is_single(vector)](_members(vector), numbers, as_stacks(out, vector), factor, adds)

    def dot_halves(self, halves: Sequence[Array], vector: Array) -> Array:
        if not (is_single(vector) and has_plain_members(vector, *halves)):
            return super().dot_halves(halves, vector)
        out, numbers = np.empty((*vector.shape[:-2], len(halves))), vector.shape[-2] * _width(vector)
        self._dot_halves(_members(vector), numbers, as_stacks(vector, *halves), len(halves), out.ctypes.data)
        return out

    def add_halves(self, vector: Array, factor: float, halves: Sequence[Array], amounts: Array, out: Array) -> None:
        if not (is_single(vector) and _are_alike(vector, out) and has_plain_members(*halves)):
            return super().add_halves(vector, factor, halves, amounts, out)
        numbers, amounts = vector.shape[-2] * _width(vector), np.ascontiguousarray(amounts, float)
        arrays = as_stacks(out, vector, *halves)
        self._add_halves(_members(vector), numbers, arrays, len(halves), factor, amounts.ctypes.data)


@cache
def fastest_products() -> Products:
    """Return the compiled arithmetic if it has been built, and else NumPy's."""
    library = load(f"{__package__}._products_kernel", _INTERFACE)
    return CompiledProducts(library) if library else Products()
