"""The PySCF mean field that `solve` runs for a molecule."""

import contextlib
import os
import re
import warnings
from typing import Any

from pyscf import dft, gto, scf
from pyscf.gto import basis as basis_library
from pyscf.lib.exceptions import BasisNotFoundError

from ..common import checks
from ..common.functionals import check_functional
from ..common.launcher import launched_processes
from ..common.structure import Structure
from .mixin import afbb
from .recipe import check_basis_names

OPTIONS = ("xc", "basis", "pseudo", "charge", "spin", "smearing")
_DEFAULT_BASIS = "def2-svp"


def _load(loader: Any, kind: str, name: str, symbol: str) -> Any:
    if os.path.isfile(name):
        raise ValueError(f"{kind}={name!r} is a file, whose text PySCF would evaluate: load it into a Mole yourself")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF's advice to install another package
        try:
            return loader(name, symbol)
        except (BasisNotFoundError, KeyError, OSError, RuntimeError, AssertionError):
            known = [*basis_library.ALIAS, *basis_library.GTH_ALIAS, *basis_library.PP_ALIAS]
            spelt = re.sub("[-_ ]", "", name.lower())
            hint = "" if spelt in known else checks.suggestion(spelt, known)
            raise ValueError(f"PySCF has no {kind} {name!r} for the element {symbol}{hint}") from None


def _core_potentials(basis: str, symbols: set[str]) -> dict[str, str]:
    """The ECPs that a basis set was made for."""
    found: dict[str, str] = {}
    for symbol in symbols:
        with contextlib.suppress(ValueError, TypeError):
            found |= {symbol: basis} if _load(basis_library.load_ecp, "ECP", basis, symbol) else {}
    return found


def _molecule(system: gto.Mole | Structure, options: dict[str, Any]) -> gto.Mole:
    changes: dict[str, Any] = {name: options[name] for name in ("basis", "pseudo", "charge", "spin") if name in options}
    if isinstance(system, Structure):
        if not system.symbols:
            raise ValueError("the system has no atoms")
        mol = gto.Mole(atom=list(zip(system.symbols, system.positions.tolist(), strict=True)), unit="bohr", verbose=0)
        moment = 0 if system.moments is None else round(system.moments.sum())
        changes, symbols = {"basis": _DEFAULT_BASIS, "spin": moment} | changes, set(system.symbols)
    else:
        real = [atom for atom in range(system.natm) if system.atom_charge(atom)]
        symbols = {system.atom_pure_symbol(atom) for atom in real}
        Structure(tuple(map(system.atom_pure_symbol, real)), system.atom_coords()[real])  # checks the geometry
        if not changes:
            return system
        mol = system.copy()
    for name, loader in (("basis", lambda n, s: gto.format_basis({s: n})), ("pseudo", basis_library.load_pseudo)):
        if isinstance(check_basis_names(changes.get(name)), str):
            for symbol in sorted(symbols):
                _load(loader, name, changes[name], symbol)
    if isinstance(changes.get("basis"), str) and not mol.ecp and not changes.get("pseudo", mol.pseudo):
        changes["ecp"] = _core_potentials(changes["basis"], symbols)
    spin = checks.whole("spin", changes.pop("spin", mol.spin))
    changes["charge"] = checks.whole("charge", changes.get("charge", mol.charge))
    mol.set(spin=None, magmom=[], **changes).build(dump_input=False, parse_arg=False)
    checks.split_electrons(mol.nelectron, spin)
    if (mol.nelectron + abs(spin)) // 2 > mol.nao:
        raise ValueError(f"there are more occupied orbitals than the {mol.nao} basis functions")
    return mol.set(spin=spin)


def gaussian_mean_field(system: gto.Mole | Structure, options: dict[str, Any], steering: dict[str, Any]) -> Any:
    if launched_processes() > 1:
        raise ValueError("a Gaussian basis runs in one process: MPI spreads plane-wave calculations alone")
    mol, xc = _molecule(system, options), options.get("xc", "lda,vwn")
    check_functional(xc)
    if xc.lower() == "hf":
        mf = scf.UHF(mol) if mol.spin else scf.RHF(mol)
    else:
        mf = dft.UKS(mol, xc=xc) if mol.spin else dft.RKS(mol, xc=xc)
    if "smearing" in options:
        mf = mf.smearing(sigma=checks.positive("smearing", options["smearing"]), fix_spin=bool(mol.spin))
    return afbb(mf).set(max_cycle=mf.max_cycle) if steering.get("solver") == "scf" else afbb(mf)
