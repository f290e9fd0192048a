"""The PySCF mean field that `solve` runs for a molecule."""

import contextlib
import os
import re
import warnings
from typing import Any

import numpy as np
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
_ECP_FAMILY = re.compile(r"(ccecp(?:[-_ ]?(?:he|reg|28|36))?|bfd)")  # whose basis sets begin with the ECP's name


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


def _core_potentials(names: dict[str, str]) -> dict[str, str]:
    """The ECP that each element's basis set was made for."""
    found: dict[str, str] = {}
    for symbol, basis in names.items():
        family = _ECP_FAMILY.match(basis.lower())
        for name in (basis, basis.lower().removeprefix("aug-"), *([family[1]] if family else [])):
            with contextlib.suppress(ValueError, TypeError):
                if symbol not in found and _load(basis_library.load_ecp, "ECP", name, symbol):
                    found[symbol] = name
    return found


def _refuse_valence_bases(mol: gto.Mole, names: dict[str, str]) -> None:
    """A 1s orbital needs an exponent of about Z^2. Without one PySCF gives a wrong energy and no warning."""
    for atom in range(mol.natm):
        symbol, charge = mol.atom_pure_symbol(atom), mol.atom_charge(atom)
        tightest = max((mol.bas_exp(shell).max() for shell in mol.atom_shell_ids(atom)), default=np.inf)
        if symbol in names and charge > 2 and not mol.atom_nelec_core(atom) and tightest < charge**2 / 2:
            raise ValueError(
                f"the basis {names[symbol]!r} describes only the valence electrons of {symbol}: "
                "give its `pseudo`, such as gth-pbe, or pass a Mole that has its ecp"
            )


def _names_by_element(basis: Any, symbols: set[str]) -> dict[str, str]:
    entries = {s: basis.get(s, basis.get("default")) if isinstance(basis, dict) else basis for s in symbols}
    return {symbol: name for symbol, name in entries.items() if isinstance(name, str)}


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
    names = _names_by_element(changes.get("basis"), symbols)
    if names and not mol.ecp and not changes.get("pseudo", mol.pseudo):
        changes["ecp"] = _core_potentials(names)
    spin = checks.whole("spin", changes.pop("spin", mol.spin))
    changes["charge"] = checks.whole("charge", changes.get("charge", mol.charge))
    mol.set(spin=None, magmom=[], **changes).build(dump_input=False, parse_arg=False)
    _refuse_valence_bases(mol, names)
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
