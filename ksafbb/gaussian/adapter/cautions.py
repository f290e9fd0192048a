"""Warns of results that are converged, but may not be what the user has in mind."""

import inspect
import warnings
from typing import Any

import numpy as np
from pyscf import gto, lib

from ...stiefel.algebra import Array, adjoint
from ..orbitals.channels import ChannelLayout, Orbitals
from ..orbitals.partners import has_unpaired_partners
from ..search.signs import SADDLE, SIGNS

# The least squared cosine between the given and the final occupied space, below which a state has been left.
_ANOTHER_ORBITAL = 0.4  # an even mix of HOMO and LUMO, the usual way to break spin symmetry, keeps 0.5
_ANOTHER_ORBITAL_PAST_SADDLE = 0.98
_NEAR = 6.0  # bohr, within which two atoms are neighbours
_FAR_STRETCH = 1.2  # the ratio of two distances between neighbours, beyond which old signs count as new


def warn(message: str) -> None:
    """Issue a warning in the name of the first caller outside ksafbb and PySCF."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("ksafbb", "pyscf"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def _least_overlap(given: list[Orbitals], final: list[Orbitals], s1e: Array) -> float:
    """Return the squared cosine of the largest principal angle between two determinants' occupied spaces."""
    overlaps = np.reshape(s1e, (-1, *np.shape(s1e)[-2:]))
    least = 1.0
    for channel, (before, after) in enumerate(zip(given, final, strict=True)):
        overlap = adjoint(before.coefficients) @ overlaps[channel % len(overlaps)] @ after.coefficients
        for threshold in (0.5, 1.5):  # the two spins of a restricted determinant
            block = overlap[before.occupations > threshold][:, after.occupations > threshold]
            least = min(least, np.linalg.eigvalsh(block @ adjoint(block)).min(initial=1.0))
    return least


def warn_if_state_was_left(mf: Any, given: list[Orbitals], given_energy: float, s1e: Array) -> None:
    """Warn if the result is another state than the determinant that the user gave."""
    final = ChannelLayout(mf).from_pyscf(mf.mo_coeff, mf.mo_energy, mf.mo_occ)
    limit = _ANOTHER_ORBITAL_PAST_SADDLE if mf.saddles_left else _ANOTHER_ORBITAL
    if given_energy - mf.e_tot > 1e-4 and _least_overlap(given, final, s1e) < limit:
        warn(
            f"the run has left the state that it was given, and ends in another at {mf.e_tot:.6f} Ha. That is as it "
            "should be if the start was only a guess. An excited state is a saddle, which a minimiser holds only by "
            "symmetry: set irrep_nelec and saddle_search=False, or use PySCF's own solver with scf.addons.mom_occ"
        )


def warn_of_unpaired_partners(mf: Any, s1e: Array) -> None:
    layout = ChannelLayout(mf)
    if has_unpaired_partners(layout, layout.from_pyscf(mf.mo_coeff, mf.mo_energy, mf.mo_occ), mf.mol, s1e):
        subgroup = "D2h" if mf.mol.groupname == "Dooh" else "C2v"
        warn(
            f"the x and y partners of the degenerate irreps of {mf.mol.groupname} are not paired, since a shell is "
            f"unevenly filled. CASSCF and FCI need pairs in that group: for them, give the Mole symmetry={subgroup!r}"
        )


def remember_signs(mf: Any, signs: list[str]) -> None:
    """Keep the signs of other minima that need no warning at this geometry. After a search, none does."""
    mf._known_signs = list(SIGNS) if mf.starts_tried > 1 else signs, mf.mol.atom_coords()


def _has_moved_far(mol: Any, coordinates: Array) -> bool:
    if len(coordinates) != mol.natm:
        return True
    shorter, longer = np.sort([gto.inter_distance(mol), gto.inter_distance(mol, coordinates)], axis=0)
    return bool(((shorter < _NEAR) & (longer > _FAR_STRETCH * shorter)).any())


def warn_of_new_signs(mf: Any, signs: list[str]) -> None:
    """Warn if a run that keeps to an earlier run's minimum shows signs of a lower one that were not there before."""
    known, coordinates = mf._known_signs or ([], None)
    if coordinates is not None and _has_moved_far(mf.mol, coordinates):
        known = []
    is_scanner = isinstance(mf, lib.SinglePointScanner)
    if SADDLE in signs or (is_scanner and not set(signs) <= set(known)):
        remember_signs(mf, sorted({*known, *signs}))
        warn(
            f"this run follows the earlier state to {mf.e_tot:.6f} Ha, but there are signs of a lower minimum: "
            f"{', '.join(signs)}. Set starts=8 to search for it, or starts=1 to follow without this warning"
        )
