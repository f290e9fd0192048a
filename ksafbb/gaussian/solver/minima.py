"""Describes a minimum, and records the distinct minima that a run has found."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...stiefel.algebra import Array
from ..orbitals.channels import ChannelLayout
from ..orbitals.moments import mulliken_moments

_SAME_ENERGY = 1e-5  # hartree: a grid gives about as much between rotated copies of one state
_SAME_SPIN_SQUARE = 0.02


class Minimum(NamedTuple):
    """Holds an entry of `mf.minima`. The orbitals are nested as the mean field's own."""

    e_tot: float
    e_free: float  # e_tot, unless there is smearing
    spin_square: float | None  # None for k-points and spinors
    magnetic_moments: Array
    mo_coeff: Any
    mo_occ: Any
    mo_energy: Any

    def __repr__(self) -> str:
        return f"Minimum({', '.join(f'{name}={getattr(self, name)}' for name in self._fields[:4])}, ...)"


def _spin_square(layout: ChannelLayout, dm: Array, s1e: Array) -> float | None:
    """Compute <S^2> = |<S>|^2 + 3 N / 4 - sum_k tr(s_k D s_k D). By Wick's theorem it holds with smearing too."""
    if layout.has_kpoints or layout.is_spinor:
        return None
    if layout.is_closed_shell:
        return 0.0
    nao = dm.shape[-1] if dm.ndim == 3 else len(dm) // 2
    blocks = np.einsum("st,spq->sptq", np.eye(2), dm) if dm.ndim == 3 else dm.reshape(2, nao, 2, nao)
    blocks = blocks @ s1e[:nao, :nao]  # (spin, AO, spin, AO)
    spin_operators = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    products = np.tensordot(spin_operators, blocks, 1).reshape(3, 2 * nao, 2 * nao)
    mean_spin = np.trace(products, axis1=1, axis2=2)
    exchange = np.sum(products * products.swapaxes(1, 2))
    return max(float((mean_spin @ mean_spin + 0.75 * np.einsum("spsp", blocks) - exchange).real), 0.0)


def describe_minimum(
    mf: Any, s1e: Array, e_tot: float, e_free: float, mo_coeff: Any, mo_energy: Any, mo_occ: Any
) -> Minimum:
    """Add <S^2> and the atoms' moments to the energies and the orbitals."""
    dm = np.asarray(mf.make_rdm1(mo_coeff, mo_occ))
    spin_square = _spin_square(ChannelLayout(mf), dm, np.asarray(s1e))
    return Minimum(float(e_tot), float(e_free), spin_square, mulliken_moments(mf, dm), mo_coeff, mo_occ, mo_energy)


def least_gain(conv_tol: float) -> float:
    """Return the amount by which an energy must be lower to count as lower."""
    return max(1e-7, 10 * conv_tol)


@dataclass
class SearchRecord:
    """Holds all that the search for the lowest minimum needs to go on."""

    may_search: bool = False  # whether starts="auto" may try further starts
    has_left_saddle: bool = False
    is_routine: bool = False  # whether the first minimum showed no more signs than any metal complex
    minima: list[Minimum] = field(default_factory=list)  # the lowest first
    final_energies: list[float] = field(default_factory=list)  # at which each start ended or was dropped
    transfer_starts: list[int] = field(default_factory=list)  # the indices of those that were moves between shells
    is_finished: bool = False  # whether the run's point is where the search ended

    def index_of_equivalent(self, found: Minimum, conv_tol: float) -> int | None:
        """Find the same minimum, or its image under a symmetry, among the known ones."""
        for index, known in enumerate(self.minima):
            has_same_energy = abs(known.e_free - found.e_free) < max(_SAME_ENERGY, 10 * conv_tol)
            has_same_spin = abs((known.spin_square or 0.0) - (found.spin_square or 0.0)) < _SAME_SPIN_SQUARE
            if has_same_energy and has_same_spin:
                return index
        return None

    def add(self, found: Minimum, conv_tol: float, is_result: bool = False) -> None:
        """Insert a minimum in order of energy. Of two equivalent ones the lower stays.

        The run's own result always stays, and goes before any minimum that ties with it.
        """
        equivalent = self.index_of_equivalent(found, conv_tol)
        if equivalent is not None and not is_result and self.minima[equivalent].e_free <= found.e_free:
            return
        others = [known for index, known in enumerate(self.minima) if index != equivalent]
        advantage = least_gain(conv_tol) if is_result else 0.0
        self.minima = sorted([*others, found], key=lambda entry: entry.e_free - (advantage if entry is found else 0.0))
