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
_SOFT_MODE = "a soft mode"
_OPEN_SHELL = "an open d or f shell"
_SMALL_GAP = "a small gap"
_SPIN_CONTAMINATION = "spin contamination"
_BARE_METAL = "a bare metal atom"
SIGNS = SADDLE, _SOFT_MODE, _OPEN_SHELL, _SMALL_GAP, _SPIN_CONTAMINATION, _BARE_METAL

_SOFT_CURVATURE = 0.1  # hartree, for the least curvature
_LEAST_GAP = 0.03  # hartree
_EXCESS_SPIN_SQUARE = 0.1  # <S^2> - S(S + 1)
_OPEN_SPREAD = 0.3  # the spread of a d or f shell's occupation numbers
_LONGEST_BOND = 6.0  # bohr


def _neighbours_of_metals(mol: Any) -> dict[int, int]:
    """Count the atoms around each metal of the d or f block, whose field settles its configuration."""
    is_real = mol.atom_charges() > 0
    metals = [atom for atom in range(mol.natm) if is_real[atom] and valence_shells(mol.atom_pure_symbol(atom))]
    return {atom: int(np.sum(is_real & (gto.inter_distance(mol)[atom] < _LONGEST_BOND))) - 1 for atom in metals}


def is_routine_complex(mol: Any, signs: list[str]) -> bool:
    """Tell whether the signs are only those that any d-block metal shows among several ligands."""
    neighbours = _neighbours_of_metals(mol)
    if len(neighbours) != 1 or not set(signs) <= {_SOFT_MODE, _OPEN_SHELL}:
        return False
    ((metal, ligands),) = neighbours.items()
    return ligands > 1 and 3 not in valence_shells(mol.atom_pure_symbol(metal))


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
        _SOFT_MODE: least_curvature < _SOFT_CURVATURE,
        _SMALL_GAP: gap < _LEAST_GAP,
        _SPIN_CONTAMINATION: (first.spin_square or 0.0) - spin * (spin + 1) > _EXCESS_SPIN_SQUARE,
        _OPEN_SHELL: any(l > 1 and spread > _OPEN_SPREAD for (_, l), spread in spreads.items()),
        _BARE_METAL: 0 in _neighbours_of_metals(mol).values() and bool(starts.shell_transfers(first)),
    }
    return [sign for sign, is_shown in signs.items() if is_shown]
