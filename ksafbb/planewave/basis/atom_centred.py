"""Expands functions that sit on atoms, such as projectors and atomic orbitals, in plane waves.

The coefficient is 4 pi (-i)^l F(|k + G|^2) |k + G|^l Y_lm exp(-i(k + G).R) / sqrt(volume).
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...core.harmonics import expand_shells, harmonic_gradients, solid_harmonics
from ...pseudo.radial import Radials
from ...stiefel.algebra import Array
from . import compiled_functions
from .compiled_functions import CompiledFunctions
from .spheres import Spheres


@cache
def _momenta_of_functions(shells: tuple[int, ...]) -> Array:
    ls = np.repeat(shells, 2 * np.array(shells) + 1)
    ls.flags.writeable = False
    return ls


class Group(NamedTuple):
    """Puts the same radial shells on each of some atoms. Its functions run over (atom, shell, m)."""

    radials: Radials
    atoms: Array

    @property
    def ls(self) -> Array:
        """The angular momentum of each function on one atom."""
        return _momenta_of_functions(tuple(self.radials.ls))

    @property
    def size(self) -> int:
        return len(self.atoms) * len(self.ls)


def each_group(groups: Sequence[Group], array: Array, spinor: int = 1) -> Iterator[Array]:
    """Split an array with axes (member, all functions, last) into views with axes (member, atom, function, last).

    With a `spinor` of 2, each function stands there once for each spin.
    """
    start = 0
    for group in groups:
        own = array[:, start : start + spinor * group.size]
        yield own.reshape(len(array), len(group.atoms), spinor * len(group.ls), array.shape[2])
        start += spinor * group.size


def _summed_over_functions(partners: Array, forms: Array) -> Array:
    """Contract axes (member, atom, function, row) with complex (function, member, row), to (atom, member, row)."""
    contract = partial(np.einsum, "mafg,fmg->amg", partners)
    if np.iscomplexobj(partners):
        return contract(forms)
    return contract(forms.real.copy()) + 1j * contract(forms.imag.copy())  # einsum is slow with mixed types


class AxisPhases:
    """Computes the atoms' phases exp(2 pi i (h + k).x) as products of one table for each axis."""

    def __init__(self, miller: Array, kpoints: Array, fractions: Array) -> None:
        rows = miller.reshape(-1, 3).T
        self.low, self._miller = [int(axis.min(initial=0)) for axis in rows], miller
        self.tables = [  # (index - low, atom)
            np.exp(2j * np.pi * np.outer(np.arange(low, axis.max(initial=0) + 1), x))
            for x, low, axis in zip(fractions.T, self.low, rows, strict=True)
        ]
        self.offsets = np.exp(2j * np.pi * kpoints @ fractions.T)[:, None]  # (member, 1, atom)
        self._is_at_gamma = not kpoints.any()

    def __call__(self, atoms: Array, rows: slice, dtype: np.dtype) -> Array:
        """Return the phases of some atoms on some plane waves. Axes: (member, atom, row)."""
        first, *others = (
            table[:, atoms].astype(dtype, order="C").take(self._miller[:, rows, axis] - self.low[axis], axis=0)
            for axis, table in enumerate(self.tables)
        )
        for factor in others if self._is_at_gamma else (*others, self.offsets[..., atoms].astype(dtype)):
            first *= factor
        return np.ascontiguousarray(first.swapaxes(1, 2))


class AtomCentred:
    """Evaluates groups of atom-centred functions on the plane waves of some k-points."""

    def __init__(self, spheres: Spheres, groups: Sequence[Group], fractions: Array) -> None:
        self.spheres, self.groups, self.count = spheres, groups, sum(group.size for group in groups)
        self._phases = AxisPhases(spheres.miller[:, spheres.rows], spheres.kpoints, fractions)
        self._top = max((max(group.radials.ls) for group in groups), default=0)
        self._scale = 4 * np.pi / np.sqrt(spheres.volume)
        self._is_compiled = bool(compiled_functions.library()) and self._top <= compiled_functions.TOP

    def forms(self, rows: slice = slice(None)) -> list[Array]:
        """Return each group's form factors, the real radial and angular parts. Axes: (member, function, row)."""
        if self._is_compiled:
            return [CompiledFunctions(self.spheres, rows, *group).forms(self._scale) for group in self.groups]
        harmonics = solid_harmonics(self._top, self.spheres.vectors(rows)) * (
            self._scale * self.spheres.present[:, rows]
        )
        forms = []
        for group in self.groups:
            shells, lms = expand_shells(group.radials.ls)
            forms.append((group.radials(2 * self.spheres.kinetic[:, rows])[shells] * harmonics[lms]).swapaxes(0, 1))
        return forms

    def write_bras(self, forms: list[Array], rows: slice, out: Array) -> Array:
        """Fill `out`, with axes (member, function, row), with the functions' complex conjugates."""
        dtype = np.result_type(out, np.complex64)
        for group, form, part in zip(self.groups, forms, each_group(self.groups, out), strict=True):
            phases = self._phases(group.atoms, rows, dtype)
            if not self.spheres.real:
                np.multiply(phases[:, :, None], (form * 1j ** group.ls[:, None]).astype(dtype)[:, None], out=part)
                continue
            by_parity = phases.real + phases.imag, phases.real - phases.imag  # cas(x), and cas(x + pi / 2)
            form = (form * (-1) ** (group.ls[:, None] // 2)).astype(out.dtype)
            for index, l in enumerate(group.ls):
                np.multiply(by_parity[l % 2], form[:, index, None], out=part[:, :, index])
        return out

    def bras(self, dtype: np.dtype, rows: slice = slice(None), forms: list[Array] | None = None) -> Array:
        """Return the functions' complex conjugates. Axes: (member, function, row)."""
        members, length = self.spheres.kinetic[:, rows].shape
        return self.write_bras(forms or self.forms(rows), rows, np.empty((members, self.count, length), dtype))

    def derivatives(self, rows: slice, partners: Array, atoms: int, strained: bool = True) -> Array:
        """Differentiate Re sum(bras * partners) by each atom's position, and in three more rows by any strain."""
        if not self._is_compiled:
            return self._derivatives_in_numpy(rows, partners, atoms, strained)
        result, tables = np.zeros((atoms + 3, 3)), (*self._phases.tables, self._phases.offsets)
        for group, part in zip(self.groups, each_group(self.groups, partners), strict=True):
            CompiledFunctions(self.spheres, rows, *group).add_derivatives(
                self._phases.low, tables, part, strained, result
            )
        return self._scale * result

    def _derivatives_in_numpy(self, rows: slice, partners: Array, atoms: int, strained: bool) -> Array:
        vectors, squares, result = (
            self.spheres.vectors(rows),
            2 * self.spheres.kinetic[:, rows],
            np.zeros((atoms + 3, 3)),
        )
        harmonics = solid_harmonics(self._top, vectors)
        gradients = harmonic_gradients(self._top, vectors) if strained else None
        flat_vectors = vectors.reshape(-1, 3)
        for group, part in zip(self.groups, each_group(self.groups, partners), strict=True):
            shells, lms = expand_shells(group.radials.ls)
            radials, phases = group.radials(squares)[shells], self._phases(group.atoms, rows, np.dtype(complex))
            factors = self._scale * 1j**group.ls * (1 - 1j if self.spheres.real else 1)  # cas(x) = Re (1 - i) exp(ix)
            forms = radials * harmonics[lms]  # (function, member, row)
            by_atom = _summed_over_functions(part, forms * factors[:, None, None]) * phases.swapaxes(0, 1)
            result[group.atoms] = -by_atom.imag.reshape(len(group.atoms), -1) @ flat_vectors
            if gradients is None:
                continue
            by_form = (np.einsum("mafg,mag->fmg", part, phases) * factors[:, None, None]).real
            stretch = 2 * np.einsum("fmg,fmg,fmg->mg", by_form, group.radials.slopes(squares)[shells], harmonics[lms])
            by_harmonic = np.tensordot(np.equal.outer(np.arange(len(harmonics)), lms), by_form * radials, 1)
            slopes = np.einsum("lmg,xlmg->mgx", by_harmonic, gradients) + stretch[..., None] * vectors
            # A strain takes k + G to (1 - strain)(k + G), and changes the 1 / sqrt(volume).
            result[-3:] -= slopes.reshape(-1, 3).T @ flat_vectors + by_atom.real.sum() / 2 * np.eye(3)
        return result
