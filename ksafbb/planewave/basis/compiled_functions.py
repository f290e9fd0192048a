"""Calls the compiled kernel for atom-centred functions, `_atom_kernel.c`. Its calls release the GIL."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ...core.harmonics import lowering_matrices
from ...core.libraries import load, structure
from ...pseudo.radial import Radials
from ...stiefel.algebra import Array
from .spheres import Spheres

TOP = 4  # the highest l that the kernel takes
_INTERFACE, _BLOCK = 1, 128
_Functions = structure("members width first rows shells top atoms real", "miller sizes kpoints reciprocal ls radials")
_Phases = structure("low0 low1 low2 all_atoms", "table0 table1 table2 offsets atoms")


@cache
def library() -> Any:
    """Load the kernel, or return None if there is none."""
    if found := load(f"{__package__}._atom_kernel", _INTERFACE):
        pointer = ctypes.c_void_p
        found.ksafbb_forms.argtypes = pointer, ctypes.c_double, pointer
        found.ksafbb_derivatives.argtypes = *[pointer] * 3, ctypes.c_int64, *[pointer] * 5
        found.ksafbb_forms.restype = found.ksafbb_derivatives.restype = None
    return found


class CompiledFunctions:
    """Describes to the kernel the same radial shells on some atoms, for some rows of a stack."""

    def __init__(self, spheres: Spheres, rows: slice, radials: Radials, atoms: Array) -> None:
        self._radials, self._squares = radials, 2 * spheres.kinetic[:, rows]
        self._atoms, self._count = np.ascontiguousarray(atoms, np.int64), sum(2 * l + 1 for l in radials.ls)
        self._dtype, self._top = spheres.dtype(), max(radials.ls)
        floats = (np.ascontiguousarray(array, float) for array in (spheres.kpoints, spheres.reciprocal))
        values = np.ascontiguousarray(radials(self._squares), float)
        self._kept: list[Array] = [spheres.miller, spheres.sizes, *floats, np.array(radials.ls, np.int64), values]
        members, length = self._squares.shape
        first = spheres.rows.start + rows.indices(spheres.kinetic.shape[1])[0]
        numbers = members, spheres.width, first, length, len(radials.ls), self._top, len(atoms), spheres.real
        self._job = _Functions(*numbers, *(array.ctypes.data for array in self._kept))

    def forms(self, scale: float) -> Array:
        """Return scale F Y_lm. Axes: (member, function, row)."""
        members, length = self._squares.shape
        out = np.empty((members, self._count, length))
        library().ksafbb_forms(ctypes.byref(self._job), scale, out.ctypes.data)
        return out

    def add_derivatives(
        self, low: Sequence[int], tables: Sequence[Array], partners: Array, strained: bool, out: Array
    ) -> None:
        """Add the derivatives of Re sum(bras * partners), without the scale, by each position and then by the strain.

        `low` and `tables` are those of `AxisPhases`, with its offsets as a fourth table. `partners` has axes (member,
        atom, function, row).
        """
        if partners.dtype != self._dtype or not partners[0].flags.c_contiguous:
            partners = np.ascontiguousarray(partners, self._dtype)
        phases = _Phases(*low, len(out) - 3, *(array.ctypes.data for array in (*tables, self._atoms)))
        slopes = np.ascontiguousarray(self._radials.slopes(self._squares), float) if strained else None
        lowering, room = lowering_matrices(self._top), np.empty((self._count, _BLOCK))
        library().ksafbb_derivatives(
            ctypes.byref(self._job),
            ctypes.byref(phases),
            partners.ctypes.data,
            partners.strides[0] // partners.itemsize,
            None if slopes is None else slopes.ctypes.data,
            *(array.ctypes.data for array in (lowering, room, out, out[-3:])),
        )
