"""The minima that a run has found, and how far its search for others has come."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..stiefel.algebra import Array
from . import moments
from .form import Form

_SAME_ENERGY = 1e-5  # hartree: a grid gives about as much between turned copies of one state
_SAME_SPIN_SQUARE = 0.02


class Minimum(NamedTuple):
    """An entry of `mf.minima`. The orbitals are nested as the mean field's own."""

    e_tot: float
    e_free: float  # e_tot, unless there is smearing
    spin_square: float | None  # None for k-points and spinors
    magnetic_moments: Array
    mo_coeff: Any
    mo_occ: Any
    mo_energy: Any

    def __repr__(self) -> str:
        return f"Minimum({', '.join(f'{name}={getattr(self, name)}' for name in self._fields[:4])}, ...)"


def _spin_square(form: Form, dm: Array, s1e: Array) -> float | None:
    """S^2 = |<S>|^2 + 3 N / 4 - sum_k tr(s_k D s_k D) for a determinant, and by Wick's theorem with smearing."""
    if form.has_kpoints or form.is_spinor:
        return None
    if form.capacity == 2 and not form.open_shell:
        return 0.0
    size = dm.shape[-1] if dm.ndim == 3 else len(dm) // 2
    blocks = np.einsum("st,spq->sptq", np.eye(2), dm) if dm.ndim == 3 else dm.reshape(2, size, 2, size)
    blocks = blocks @ s1e[:size, :size]
    spin = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    products = np.tensordot(spin, blocks, 1).reshape(3, 2 * size, 2 * size)
    means, exchange = np.trace(products, axis1=1, axis2=2), np.sum(products * products.swapaxes(1, 2))
    return max(float((means @ means + 0.75 * np.einsum("spsp", blocks) - exchange).real), 0.0)


def described(mf: Any, s1e: Array, e_tot: float, e_free: float, mo_coeff: Any, mo_energy: Any, mo_occ: Any) -> Minimum:
    dm = np.asarray(mf.make_rdm1(mo_coeff, mo_occ))
    spin_square = _spin_square(Form(mf), dm, np.asarray(s1e))
    return Minimum(float(e_tot), float(e_free), spin_square, moments.of_density(mf, dm), mo_coeff, mo_occ, mo_energy)


def least_gain(conv_tol: float) -> float:
    """By which an energy must be lower to count as lower."""
    return max(1e-7, 10 * conv_tol)


@dataclass
class Ledger:
    """All that a search needs to go on."""

    is_open: bool = False  # whether starts="auto" may try further starts
    has_left_saddle: bool = False
    minima: list[Minimum] = field(default_factory=list)  # the lowest first
    outcomes: list[float] = field(default_factory=list)  # of each start, the energy at which it ended or was dropped
    is_settled: bool = False  # the run's point is where the search ended

    def twin_of(self, found: Minimum, conv_tol: float) -> int | None:
        """The index of the same minimum, or of its image under a symmetry."""
        for index, known in enumerate(self.minima):
            spins = abs((known.spin_square or 0.0) - (found.spin_square or 0.0))
            if abs(known.e_free - found.e_free) < max(_SAME_ENERGY, 10 * conv_tol) and spins < _SAME_SPIN_SQUARE:
                return index
        return None

    def add(self, found: Minimum, conv_tol: float, overrule: bool = False) -> None:
        """Of two twins the lower stays, or with `overrule` the new one, which then goes before any that tie with it."""
        twin = self.twin_of(found, conv_tol)
        if twin is not None and not overrule and self.minima[twin].e_free <= found.e_free:
            return
        others = [known for index, known in enumerate(self.minima) if index != twin]
        lead = overrule * least_gain(conv_tol)
        self.minima = sorted([*others, found], key=lambda minimum: minimum.e_free - lead * (minimum is found))
