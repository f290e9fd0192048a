"""Which orbitals the electrons fill, and how many there are."""

from typing import Any

import numpy as np
from pyscf import lib

from ..stiefel.algebra import Array
from .form import PADDING_LEVEL, Form, Orbitals, is_smeared
from .little_group import keeps_symmetry
from .refusals import replaced_filling

_TIE = 1e-9  # hartree


def _stock_get_occ(mf: Any) -> Any:
    """PySCF's rule for this class. That of spherical atoms spreads electrons over a shell, and does not count."""
    rules = (vars(cls)["get_occ"] for cls in type(mf).__mro__ if "get_occ" in vars(cls))
    return next(r for r in rules if r.__module__.startswith("pyscf.") and r.__module__ != "pyscf.scf.atom_hf")


def occupations(mf: Any, mo_energy: Any, mo_coeff: Any) -> Any:
    """A subclass's get_occ is welcome as long as it fills the orbitals as PySCF's would."""
    mo_occ, stock = mf.get_occ(mo_energy, mo_coeff), _stock_get_occ(mf)
    if type(mf).get_occ is not stock:
        expected = stock(mf, mo_energy, mo_coeff)
        if np.shape(expected) != np.shape(mo_occ) or not np.allclose(expected, mo_occ, rtol=0, atol=1e-10):
            raise replaced_filling()
    return mo_occ


def _ranked(levels: Any) -> Array:
    """Levels that tie are set apart in the order of their indices, so that rounding decides nothing."""
    flat = np.array(levels).ravel()
    order = np.argsort(flat)
    order = order[flat[order] < PADDING_LEVEL]
    for tied in np.split(order, np.flatnonzero(np.diff(flat[order]) > _TIE) + 1):
        flat[np.sort(tied)] = flat[tied].mean() + _TIE * np.linspace(0, 0.5, len(tied))
    return flat.reshape(np.shape(levels))


def untied(form: Form, mo_energy: Any) -> Any:
    """At k-points PySCF fills every level that ties with the highest, as at k and -k, which adds electrons."""
    if not form.has_kpoints:
        return mo_energy
    if hasattr(mo_energy, "mo_ea"):
        return lib.tag_array(_ranked(mo_energy), mo_ea=_ranked(mo_energy.mo_ea), mo_eb=mo_energy.mo_eb)
    return _ranked(mo_energy)


def _cells(mf: Any, form: Form) -> int:
    return mf.kpts.nkpts if form.has_kpoint_symmetry else len(form.weights) // form.spins


def electrons(mf: Any, form: Form) -> list[float]:
    """In each reservoir, for one cell."""
    cells, smeared = _cells(mf, form), is_smeared(mf)
    if form.spins == 2 and (not smeared or mf.fix_spin):
        return [float(count / cells) for count in mf.nelec]
    if form.open_shell or (form.spins == 2 and getattr(mf, "_nelec", None) is not None):
        return [float(sum(mf.nelec) / cells)]
    return [float(mf.mol.tot_electrons(cells) / cells if form.has_kpoints else mf.mol.nelectron)]


def flaw(mf: Any, form: Form, channels: list[Orbitals], s1e: Array) -> str | None:
    """Why whole occupations like these describe no state of the system."""
    cells = _cells(mf, form)
    held = cells * sum(weight * c.occupations.sum() for weight, c in zip(form.weights, channels, strict=True))
    if abs(held - (wanted := cells * sum(electrons(mf, form)))) > 1e-6:
        if not form.has_kpoints:
            return f"whole occupations hold {held:g} of the {wanted:g} electrons: set the spin, and use UHF or ROHF"
        return (
            f"whole occupations put {held:g} electrons on this k-point mesh, which has {wanted:g}"
            + ", under its symmetry" * form.has_kpoint_symmetry
            + ": the system looks metallic, so use mf.smearing(sigma=0.01)"
        )
    return None if keeps_symmetry(mf, form, channels, s1e) else BROKEN_SYMMETRY


BROKEN_SYMMETRY = (
    "the occupied orbitals break the symmetry of the k-points, as in a partly filled degenerate level, and PySCF's "
    "energy is then not that of their density: make the k-points without symmetry, or use mf.smearing(sigma=0.01)"
)
