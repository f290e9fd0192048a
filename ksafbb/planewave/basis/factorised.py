"""Multiplies orbitals by atom-centred functions, kept as real form factors and the atoms' phases, in a compiled kernel.

That takes about half the arithmetic of a product with the functions themselves, and the memory of one atom for each
species. _projector_kernel.c has the equations.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ...core.libraries import load, structure, vector_bytes
from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array, as_real, in_double
from .atom_centred import AtomCentred, Group
from .spheres import Spheres

_INTERFACE = 1
_WORTH_THREADS = 1 << 23  # multiplications

_Job = structure(
    "members rows row_length first last is_real adds atoms batch_count form_count form_rows bras",
    "batches places constants forms indices phases tall small scratch",
)


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one."""
    return load(f"{__package__}._projector_kernel", _INTERFACE)


def is_available(real: bool, layout: Layout) -> bool:
    """Tell whether the kernel serves. With real orbitals it needs G and -G in one process."""
    return library() is not None and not (real and layout.pool.size > 1)


class Batches:
    """Sorts the functions of each atom into batches: one for complex orbitals, and one of each parity for real ones."""

    def __init__(self, groups: Sequence[Group], real: bool) -> None:
        self.groups, self.form_order = groups, list[Array]()
        table, places, atoms, ls, first_form = [], list[int](), list[int](), list[int](), 0
        for group in groups:
            is_odd = group.ls % 2 * real
            self.form_order.append(order := np.argsort(is_odd, kind="stable"))
            even, odd = np.bincount(is_odd, minlength=2)
            for atom in group.atoms:
                table += [(atom, 0, first_form, even), (atom, 1, first_form + even, odd)]
                places.extend(len(places) + order)
                atoms.extend([atom] * len(order))
                ls.extend(group.ls[order])
            first_form += len(order)
        self.table = np.array([batch for batch in table if batch[3]], np.int64)
        self.places, self.atoms = np.array(places, np.int64), np.array(atoms, int)
        self.constants = 1j ** (np.array(ls) // 2 * 2 if real else np.array(ls))  # Hartley's phases hold one i


class Factorised:
    """Multiplies by the functions of some batches, on the plane waves of one stack. One copy serves both precisions."""

    def __init__(self, spheres: Spheres, batches: Batches, fractions: Array, layout: Layout) -> None:
        self._batches, self._threads, self._real = batches, layout.threads, spheres.real
        rows = spheres.kinetic.shape[1]
        self._rows = (rows + 1) // 2 if spheres.real else rows
        forms = AtomCentred(spheres, batches.groups, fractions).forms(slice(0, self._rows))
        if spheres.real:
            forms = [form.take(order, axis=1) for form, order in zip(forms, batches.form_order, strict=True)]
        self._forms = np.ascontiguousarray(np.concatenate(forms, axis=1) if len(forms) > 1 else forms[0])
        if spheres.real:
            self._forms[..., -1] /= 2  # G = 0 is its own opposite
        lengths = 2 * np.array(spheres.reach) + 1
        origins = (np.cumsum(lengths) - lengths + spheres.reach).astype(np.int32)
        self._indices = spheres.miller[:, spheres.rows][:, : self._rows] + origins
        angles = [
            np.outer(np.arange(-reach, reach + 1), x) for reach, x in zip(spheres.reach, fractions.T, strict=True)
        ]
        self._phases = np.exp(2j * np.pi * np.vstack(angles))
        offsets = np.exp(2j * np.pi * spheres.kpoints @ fractions.T)
        self._constants = offsets.take(batches.atoms, axis=1) * batches.constants

    def _call(self, tall: Array, small: Array, rows: slice, adds: bool) -> Array:
        numbers, batches, panel = as_real(tall), self._batches, 2 * vector_bytes(library())
        counts = self._phases.shape[1], len(batches.table), *self._forms.shape[1:], len(batches.places)
        block_rows = ctypes.c_int.in_dll(library(), "ksafbb_block_rows").value
        packed = len(batches.places) * (numbers.shape[2] * numbers.itemsize + panel)
        scratch = np.empty(packed + 8 * block_rows * (self._forms.shape[1] + 2 * counts[0]) + panel, np.uint8)
        arrays = batches.table, batches.places, self._constants, self._forms, self._indices, self._phases, tall, small
        *pointers, start = (array.ctypes.data for array in (*arrays, scratch))
        job = _Job(*numbers.shape, rows.start, rows.stop, self._real, adds, *counts, *pointers, start + -start % panel)
        function = library().ksafbb_projectors_single if numbers.itemsize == 4 else library().ksafbb_projectors_double
        function(ctypes.byref(job))
        return small

    def _shares(self, tall: Array) -> list[slice]:
        is_large = tall.size * len(self._batches.places) > _WORTH_THREADS
        return bounded_slices(self._rows, self._rows, self._threads.free if is_large else 1) or [slice(0, 0)]

    def overlaps(self, x: Array) -> Array:
        """Return B*x in double precision, summed over this process's rows."""
        x = np.ascontiguousarray(x)
        shape, dtype = (len(x), len(self._batches.places), x.shape[2]), float if self._real else complex
        first, *others = self._threads.map(
            lambda rows: self._call(x, np.empty(shape, dtype), rows, adds=False), self._shares(x)
        )
        return sum(others, first)

    def add(self, amounts: Array, out: Array) -> None:
        """Add B amounts to `out`."""
        amounts, whole = np.ascontiguousarray(amounts, in_double(out[:0]).dtype), np.ascontiguousarray(out)
        self._threads.map(lambda rows: self._call(whole, amounts, rows, adds=True), self._shares(out))
        if whole is not out:
            out[...] = whole
