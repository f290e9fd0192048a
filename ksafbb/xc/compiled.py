"""Calls the compiled kernel of the GGAs and of nonlocal correlation's scales, _gga_kernel.c."""

import ctypes
from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from ..core.libraries import load, structure
from ..stiefel.algebra import Array, is_single

_INTERFACE = 3
_Job = structure(
    "points spins spin_stride stride result_spin_stride result_stride", "parameters variables results common"
)


class Form(IntEnum):
    """Names the forms of exchange's enhancement factor, by the kernel's numbers."""

    RATIONAL, REFITTED_PW86, COOPER, CONSISTENT, BECKE_88, BECKE_86 = range(6)


@cache
def library() -> Any:
    """Load the kernel, if there is one."""
    return load(f"{__package__}._gga_kernel", _INTERFACE)


def suits_kernel(*arrays: Array) -> bool:
    """Tell whether the kernel is built and can take these arrays: they need one precision and adjacent points."""
    is_dense = all(array.dtype == arrays[0].dtype and array.strides[2] == array.itemsize for array in arrays)
    return is_dense and library() is not None


def call(
    name: str, parameters: Sequence[float], variables: Array, results: Array, common: int, *tables: Array
) -> Array:
    """Run one of the kernel's functions on n and its gradient, with axes (spin, variable, point).

    It writes each spin's `results`. Returns the `common` results that the spins share, with axes (result, point).
    """
    numbers, shared = np.array(parameters, float), np.empty((common, variables.shape[2]), variables.dtype)
    strides = (stride // array.itemsize for array in (variables, results) for stride in array.strides[:2])
    pointers = (array.ctypes.data for array in (numbers, variables, results, shared))
    job = _Job(variables.shape[2], len(variables), *strides, *pointers)
    function = getattr(library(), f"ksafbb_{name}_{'single' if is_single(variables) else 'double'}")
    function(ctypes.byref(job), *(ctypes.c_void_p(table.ctypes.data) for table in tables))
    return shared
