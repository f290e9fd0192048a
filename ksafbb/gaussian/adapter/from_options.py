"""Builds the PySCF mean field that `solve` runs for a molecule, from the user's options."""

import numbers
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pyscf import dft, gto, scf

from ...core import checks
from ...core.dispersion_names import split
from ...core.options import Controls, Physics
from ...core.structure import Structure
from ...parallel.launcher import launched_processes
from ...xc.libxc_checks import check_functional, dispersion_of
from ..checkpoint.description import check_basis_names
from ..orbitals import moments
from . import basis_sets
from .mixin import afbb
from .refusals import check_corrections

_DEFAULT_BASIS = "def2-svp"


@dataclass(frozen=True, eq=False)
class MolecularPhysics(Physics):
    pseudo: Any = None  # may also be PySCF's tables of numbers
    smearing_method: Any = None  # None unless it is stated

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Self:
        return cls(**{name: options[name] for name in Physics.declared() if name in options})


def _is_upf(pseudo: Any) -> bool:
    if isinstance(pseudo, dict):
        return any(map(_is_upf, pseudo.values()))
    if not isinstance(pseudo, str | os.PathLike):
        return False
    name = str(os.fspath(pseudo))
    is_folder = os.path.isdir(os.path.expanduser(name)) and not basis_sets.is_pseudo_name(name)
    return name.lower().partition("-")[0] == "dojo" or name.lower().endswith((".upf", ".upf.gz")) or is_folder


def _refuse_plane_wave_values(physics: MolecularPhysics, charge: Any) -> None:
    for name, value, refused in (
        ("smearing_method", physics.smearing_method, physics.smearing_method in ("cold", "methfessel-paxton")),
        ("charge", charge, isinstance(charge, numbers.Real) and 0 < float(charge) % 1 < 1),
        ("pseudo", physics.pseudo, _is_upf(physics.pseudo)),
    ):
        if refused:
            whole = ", where it must be a whole number" if name == "charge" else ""
            raise ValueError(
                f"{name}={value!r} does not apply in a Gaussian basis{whole}: it needs plane waves, which ecut selects"
            )


def _convert_count_to_charge(mol: gto.Mole) -> None:
    """Turn a stated electron count into a net charge, which stays valid when the core potentials change."""
    if mol._nelectron is not None:
        mol.charge = checks.whole("charge", mol.atom_charges().sum() - mol._nelectron)
        mol._nelectron = None


def _add_missing_ecps(mol: gto.Mole) -> None:
    """Give each atom that has no core potential the ECP that its basis was made for."""
    wanted = {
        mol.atom_symbol(atom): core.ecp
        for atom, core in basis_sets.omitted_cores(mol).items()
        if core.ecp and not basis_sets.has_core_potential(mol, atom)
    }
    if wanted:
        _convert_count_to_charge(mol)
        present = mol.ecp if isinstance(mol.ecp, dict) else dict.fromkeys(mol._ecp, mol.ecp)
        mol.set(ecp=present | wanted, spin=None).build(dump_input=False, parse_arg=False)


def _drop_replaced_ecps(mol: gto.Mole, atoms: list[tuple[str, str]], pseudo: Any) -> None:
    """Remove the ECPs of the atoms that `pseudo` covers, since PySCF allows an atom only one of the two."""
    covered = [atom for atom in atoms if not isinstance(pseudo, dict) or {*atom, "default"} & {*pseudo}]
    replaced = {key for atom in covered for key in atom}
    if replaced & {*mol._ecp}:
        mol.ecp = mol._ecp = {key: ecp for key, ecp in mol._ecp.items() if key not in replaced}
        mol._ecpbas = np.zeros((0, gto.BAS_SLOTS), np.int32)


def _apply_options(mol: gto.Mole, atoms: list[tuple[str, str]], changes: dict[str, Any], pattern: Any) -> gto.Mole:
    """Set the stated attributes and the initial moments, and rebuild. `atoms` holds each one's label and element."""
    for name in ("basis", "pseudo"):
        if not isinstance(changes.get(name, ""), str | dict | list | tuple):
            raise ValueError(f"{name} must be a name, or a dict of names by element, not {changes[name]!r}")
        for label, symbol in sorted(set(atoms)):
            basis_sets.check_names(name, check_basis_names(changes.get(name)), label, symbol)
    spin = checks.whole("spin", changes.pop("spin", mol.spin))
    if "pseudo" in changes:
        _convert_count_to_charge(mol)
        _drop_replaced_ecps(mol, atoms, changes["pseudo"])
    if "charge" in changes:
        mol._nelectron = None  # which would override it
    changes["charge"] = checks.whole("charge", changes.get("charge", mol.charge))
    mol.set(spin=None, magmom=[], **changes).build(dump_input=False, parse_arg=False)
    if "basis" in changes:
        if bare := [atom for atom in range(mol.natm) if mol.atom_charge(atom) and not mol.atom_nshells(atom)]:
            raise ValueError(f"basis has no entry for {mol.atom_symbol(bare[0])}")
        _add_missing_ecps(mol)
    return mol.set(spin=spin, magmom=moments.adjusted_to_spin(pattern, spin).tolist())


def _build_molecule(system: gto.Mole | Structure, physics: MolecularPhysics) -> gto.Mole:
    """Build and check the Mole. The user's own is copied if an option changes it."""
    stated = {"basis": physics.basis, "pseudo": physics.pseudo, "charge": physics.charge, "spin": physics.spin}
    changes = {name: value for name, value in stated.items() if value is not None}  # to the Mole's attributes
    if isinstance(system, Structure):
        if not system.symbols:
            raise ValueError("the system has no atoms")
        if system.has_vector_moments:
            raise ValueError("moments that are vectors need plane waves, which ecut selects: here spin is collinear")
        mol = gto.Mole(atom=list(zip(system.symbols, system.positions.tolist(), strict=True)), unit="bohr", verbose=0)
        pattern = np.zeros(len(system.symbols)) if system.moments is None else system.moments
        changes = {"basis": _DEFAULT_BASIS, "spin": round(pattern.sum())} | changes
        mol = _apply_options(mol, [(symbol, symbol) for symbol in system.symbols], changes, pattern)
    else:
        real = [atom for atom in range(system.natm) if system.atom_charge(atom)]
        Structure(tuple(map(system.atom_pure_symbol, real)), system.atom_coords()[real])  # checks the geometry
        atoms = [(system.atom_symbol(atom), system.atom_pure_symbol(atom)) for atom in real]
        pattern = moments.initial_moments(system)
        mol = _apply_options(system.copy(), atoms, changes, pattern) if changes else system
    if pattern.any() and physics.spin is None and not moments.needs_two_spins(mol):
        warnings.warn(
            "the initial moments have one sign and spin is 0, so the run is restricted: give spin", stacklevel=5
        )
    if reason := basis_sets.why_core_is_missing(mol):
        raise ValueError(reason)
    if mol is not system or physics.smearing is None:  # a smeared Mole may state any count
        checks.split_electrons(mol.nelectron, mol.spin)
    if (mol.nelectron + abs(mol.spin)) // 2 > mol.nao:
        raise ValueError(f"there are more occupied orbitals than the {mol.nao} basis functions")
    return mol


def _with_smearing(mf: Any, physics: MolecularPhysics) -> Any:
    method = checks.one_of("smearing_method", physics.smearing_method or "fermi", ("fermi", "gaussian"))
    if physics.smearing is None:
        if physics.smearing_method:
            raise ValueError("smearing_method needs smearing, the width in hartree")
        return mf
    fix_spin = bool(mf.mol.spin) or (physics.spin is not None and mf.istype("UHF"))
    mf = mf.smearing(sigma=physics.smearing, method=method, fix_spin=fix_spin)
    return mf.set(_free_by_default=not fix_spin)


def gaussian_mean_field(system: gto.Mole | Structure, physics: MolecularPhysics, controls: Controls) -> Any:
    """Choose RHF, UHF, RKS or UKS by the spin and the functional, and attach AFBB."""
    if launched_processes() > 1:
        raise ValueError("a Gaussian basis runs in one process: MPI spreads plane-wave calculations alone")
    _refuse_plane_wave_values(physics, getattr(system, "charge", 0) if physics.charge is None else physics.charge)
    mol = _build_molecule(system, physics)
    xc = "lda,vwn" if physics.xc is None else physics.xc
    if isinstance(xc, str) and "d2" in (split(xc)[1], str(physics.disp)[:2]):
        raise ValueError("the dispersion correction d2 needs plane waves: a Gaussian basis has D3 and D4")
    check_functional(xc)
    unrestricted = moments.needs_two_spins(mol)
    if xc.lower() == "hf":
        mf = scf.UHF(mol) if unrestricted else scf.RHF(mol)
    else:
        mf = dft.UKS(mol, xc=xc) if unrestricted else dft.RKS(mol, xc=xc)
    if physics.disp is not None:
        if dispersion_of(xc) not in (None, physics.disp):
            raise ValueError(f"xc={xc!r} and disp={physics.disp!r} name different dispersion corrections")
        mf.disp = physics.disp or None
    mf = _with_smearing(mf, physics)
    check_corrections(mf)
    limit = {"max_cycle": mf.max_cycle} if controls.solver == "scf" else {}
    return afbb(mf).set(_from_solve=True, **limit)
