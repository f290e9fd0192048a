"""Occupies orbitals by PySCF's aufbau rules, counts the electrons, and checks that the two agree."""

from typing import Any

import numpy as np
from pyscf import lib

from ...stiefel.algebra import Array
from .channels import PADDING_LEVEL, ChannelLayout, Orbitals, is_smeared
from .little_group import keeps_kpoint_symmetry

_DEGENERATE = 1e-9  # hartree

USE_DIIS = "use PySCF's own solver (mf.kernel() without afbb)"
BROKEN_SYMMETRY = (
    "the occupied orbitals break the symmetry of the k-points, as in a partly filled degenerate level, and PySCF's "
    "energy is then not that of their density: make the k-points without symmetry, or use mf.smearing(sigma=0.01)"
)


class NonAufbauError(NotImplementedError):
    """Reports a replaced get_occ. It has a type of its own, since it ends a run but only drops a further start."""


def non_aufbau_error() -> NonAufbauError:
    return NonAufbauError(
        "get_occ has been replaced, as by mom_occ, frac_occ, float_occ, dynamic_occ or a subclass, so the state need "
        f"not be a minimum: {USE_DIIS}, or mf.smearing() for fractional occupations"
    )


def _stock_get_occ(mf: Any) -> Any:
    """Find PySCF's own get_occ for this class. That of spherical atoms spreads electrons, and is passed over."""
    methods = (vars(cls)["get_occ"] for cls in type(mf).__mro__ if "get_occ" in vars(cls))
    return next(m for m in methods if m.__module__.startswith("pyscf.") and m.__module__ != "pyscf.scf.atom_hf")


def _split_degenerate(levels: Any) -> Array:
    """Set degenerate levels slightly apart in the order of their indices, so that rounding decides nothing."""
    flat = np.array(levels).ravel()
    order = np.argsort(flat)
    order = order[flat[order] < PADDING_LEVEL]
    for tied in np.split(order, np.flatnonzero(np.diff(flat[order]) > _DEGENERATE) + 1):
        flat[np.sort(tied)] = flat[tied].mean() + _DEGENERATE * np.linspace(0, 0.5, len(tied))
    return flat.reshape(np.shape(levels))


def _without_ties(layout: ChannelLayout, mo_energy: Any) -> Any:
    """Break ties between k-points, such as k and -k. PySCF fills all that tie with the HOMO, which adds electrons."""
    if not layout.has_kpoints:
        return mo_energy
    levels = _split_degenerate(mo_energy)
    if hasattr(mo_energy, "mo_ea"):
        return lib.tag_array(levels, mo_ea=_split_degenerate(mo_energy.mo_ea), mo_eb=mo_energy.mo_eb)
    return levels


def aufbau_occupations(mf: Any, layout: ChannelLayout, mo_energy: Any, mo_coeff: Any) -> Any:
    """Return mo_occ from get_occ. Raise NonAufbauError if a subclass fills the orbitals otherwise than PySCF."""
    mo_energy = _without_ties(layout, mo_energy)
    mo_occ = mf.get_occ(mo_energy, mo_coeff)
    stock = _stock_get_occ(mf)
    if type(mf).get_occ is not stock:
        expected = stock(mf, mo_energy, mo_coeff)
        if np.shape(expected) != np.shape(mo_occ) or not np.allclose(expected, mo_occ, rtol=0, atol=1e-10):
            raise non_aufbau_error()
    return mo_occ


def _cell_count(mf: Any, layout: ChannelLayout) -> int:
    """Count the cells of the Born-von Karman supercell, which are as many as the k-points of the whole mesh."""
    return mf.kpts.nkpts if layout.has_kpoint_symmetry else len(layout.kpoint_weights)


def electron_counts(mf: Any, layout: ChannelLayout) -> list[float]:
    """Count the electrons of one cell: for each spin if the spin is fixed in two channels, and otherwise in all."""
    cells = _cell_count(mf, layout)
    if layout.spins == 2 and (not is_smeared(mf) or mf.fix_spin):
        return [float(count / cells) for count in mf.nelec]
    if layout.is_restricted_open or (layout.spins == 2 and getattr(mf, "_nelec", None) is not None):
        return [float(sum(mf.nelec) / cells)]
    return [float(mf.mol.tot_electrons(cells) / cells if layout.has_kpoints else mf.mol.nelectron)]


def why_invalid(mf: Any, layout: ChannelLayout, channels: list[Orbitals], s1e: Array) -> str | None:
    """Say why these whole occupations describe no state of the system, or return None if they do."""
    cells = _cell_count(mf, layout)
    weighted = zip(layout.channel_weights, channels, strict=True)
    held = cells * sum(weight * orbitals.occupations.sum() for weight, orbitals in weighted)
    wanted = cells * sum(electron_counts(mf, layout))
    if abs(held - wanted) > 1e-6:
        if not layout.has_kpoints:
            return f"whole occupations hold {held:g} of the {wanted:g} electrons: set the spin, and use UHF or ROHF"
        symmetry = ", under its symmetry" if layout.has_kpoint_symmetry else ""
        return (
            f"whole occupations put {held:g} electrons on this k-point mesh, which has {wanted:g}{symmetry}: "
            "the system looks metallic, so use mf.smearing(sigma=0.01)"
        )
    return None if keeps_kpoint_symmetry(mf, layout, channels, s1e) else BROKEN_SYMMETRY
