"""Names the properties of a minimum that make other minima likely."""

from typing import Any

import numpy as np
from pyscf import gto

from ...core.convert import is_cell
from ..solver.descent import Descent
from ..solver.minima import Minimum
from .starts import StartGenerator
from .transfers import valence_shells

SADDLE = "a saddle on the way"

_SOFT_MODE = 0.1  # hartree, for the least curvature
_SMALL_GAP = 0.03  # hartree
_SPIN_CONTAMINATION = 0.1  # <S^2> - S(S + 1)
_OPEN_SHELL = 0.3  # the spread of a d or f shell's occupation numbers
_LONGEST_BOND = 6.0  # bohr


def _has_bare_metal(mol: Any) -> bool:
    """Tell whether a metal atom has no neighbour whose field would settle its configuration."""
    metals = [atom for atom in range(mol.natm) if valence_shells(mol.atom_pure_symbol(atom))]
    is_real = mol.atom_charges() > 0
    return any(np.sum(is_real & (gto.inter_distance(mol)[atom] < _LONGEST_BOND)) == 1 for atom in metals)


def signs_of_other_minima(
    descent: Descent, starts: StartGenerator, first: Minimum, least_curvature: float, has_left_saddle: bool
) -> list[str]:
    """Name the signs that the first descent shows. There are none where an automatic search cannot be made."""
    mol = descent.mf.mol
    if is_cell(mol) or not descent.checks_stability or descent.builder.line_integral.replaces_energy:
        return []
    gap = np.inf
    for _, levels, occupations, _ in descent.layout.from_pyscf(first.mo_coeff, first.mo_energy, first.mo_occ):
        occupied = occupations > descent.layout.max_occupation / 4
        gap = min(gap, levels[~occupied].min(initial=np.inf) - levels[occupied].max(initial=-np.inf))
    spin = abs(first.magnetic_moments.sum()) / 2
    spreads = starts.shell_anisotropy(first)
    signs = {
        SADDLE: has_left_saddle,
        "a soft mode": least_curvature < _SOFT_MODE,
        "a small gap": gap < _SMALL_GAP,
        "spin contamination": (first.spin_square or 0.0) - spin * (spin + 1) > _SPIN_CONTAMINATION,
        "an open d or f shell": any(l > 1 and spread > _OPEN_SHELL for (_, l), spread in spreads.items()),
        "a bare metal atom": _has_bare_metal(mol) and bool(starts.shell_transfers(first)),
    }
    return [sign for sign, is_shown in signs.items() if is_shown]
