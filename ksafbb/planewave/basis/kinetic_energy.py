"""Applies functions of the kinetic energy T = |k + G|^2 / 2 to some rows of orbitals, in the kernel if there is one.

`kinetic` has the axes (member, row), and orbitals (member, row, orbital).
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from ...core.libraries import as_stacks, has_plain_members, load
from ...stiefel.algebra import Array, as_real, is_single

_INTERFACE = 1


@cache
def _library() -> Any:
    return load(f"{__package__}._kinetic_kernel", _INTERFACE)


def _called(name: str, kinetic: Array, x: Array, out: Array, *others: Array, last: Any) -> bool:
    """Run a function of the kernel, and tell whether there was one for such arrays."""
    arrays = np.asarray(kinetic, float)[..., None], x, out, *others
    if not (_library() and out.dtype == x.dtype and has_plain_members(*arrays)):
        return False
    function = getattr(_library(), f"ksafbb_{name}_{'single' if is_single(x) else 'double'}")
    function(*map(ctypes.c_int64, as_real(x).shape), as_stacks(*arrays), last)
    return True


def add_kinetic(kinetic: Array, x: Array, out: Array) -> Array:
    """Add T x to `out`, and return <x|T|x>. Axes: (member, orbital)."""
    numbers = as_real(x)
    sums = np.empty((len(x), numbers.shape[2]))
    if not _called("add_kinetic", kinetic, x, out, last=sums.ctypes):
        image = kinetic.astype(numbers.dtype)[..., None] * numbers
        as_real(out)[...] += image
        image *= numbers
        sums = np.ones(image.shape[1], image.dtype) @ image
    return sums if numbers.shape == x.shape else sums[:, ::2] + sums[:, 1::2]


def shifted_kinetic(kinetic: Array, shifts: Array, dtype: np.dtype) -> Array:
    """Return sqrt(T^2 + shift^2), for shifts with the axes (member, orbital)."""
    squares = (kinetic**2).astype(dtype)[..., None] + (shifts**2).astype(dtype)[:, None]
    return np.sqrt(squares, out=squares)


def divide_by_kinetic(kinetic: Array, shifts: Array, factor: float, x: Array, out: Array) -> None:
    """Write factor x / sqrt(T^2 + shift^2)."""
    shifts = np.repeat(np.asarray(shifts, float), 2 if np.iscomplexobj(x) else 1, axis=1)
    if not _called("divide_by_kinetic", kinetic, x, out, shifts[:, None], last=ctypes.c_double(factor)):
        np.divide(as_real(x), shifted_kinetic(kinetic / factor, shifts / factor, x.real.dtype), out=as_real(out))
