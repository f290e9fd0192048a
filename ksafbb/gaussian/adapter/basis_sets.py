"""Looks up PySCF's basis sets and pseudopotentials by name, and the ECP that each basis set was made for."""

import os
import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.gto import basis as shipped
from pyscf.lib.exceptions import BasisNotFoundError

from ...core import checks

# Valence sets whose files hold no ECP: the name, the first element without a core, and the ECP if PySCF has it.
_VALENCE_FAMILIES = (
    (r"(ccecp(?:he|reg|28|36)?).+", 1, r"\1"),
    (r"bfdv.z", 1, "bfd"),
    (r"(aug)?ccp(wc)?v.zpp", 1, "cc-pvdz-pp"),
    (r"ccpv.zppnr", 1, None),
    (r"(ma)?def2.+", 37, "def2-svp"),
    (r"qavgvszps", 3, "ecp-q-vszp"),
    (r"minao", 39, "cc-pvtz-pp"),
    (r"pob.+rev2", 37, None),
    (r".*gth.*", 3, None),
)


class Core(NamedTuple):
    """Describes the core that a valence basis set leaves out of an element."""

    ecp: str | None  # None if PySCF lacks it
    electrons: int  # at least


def _normalised(name: str) -> str:
    return re.sub("[-_ ]", "", name.lower())


def _load(loader: Callable[[str, str], Any], kind: str, name: str, symbol: str) -> Any:
    """Load an element's entry from PySCF's library, and never from a file."""
    bare = name.partition("@")[0]
    if any(map(os.path.isfile, (name, bare, re.sub("(?i)^unc", "", bare)))):
        raise ValueError(f"{kind}={name!r} is a file, whose text PySCF would evaluate: load it into a Mole yourself")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF's advice to install another package
        try:
            return loader(name, symbol)
        except (BasisNotFoundError, KeyError, OSError, RuntimeError, AssertionError):
            known = [*shipped.ALIAS, *shipped.GTH_ALIAS, *shipped.PP_ALIAS]
            hint = "" if _normalised(name) in known else checks.suggestion(_normalised(name), known)
            raise ValueError(f"PySCF has no {kind} {name!r} for the element {symbol}{hint}") from None


def names_for(table: Any, label: str, symbol: str) -> list[str]:
    """List the names that a `basis` or a `pseudo` holds for one atom. A label is a symbol such as H1."""
    if isinstance(table, dict):
        table = table.get(label, table.get("default", table.get(symbol, table.get(gto.charge(symbol)))))
    return [entry for entry in (table if isinstance(table, list | tuple) else [table]) if isinstance(entry, str)]


def check_names(kind: str, table: Any, label: str, symbol: str) -> None:
    """Raise ValueError unless PySCF's library has each basis set or pseudopotential that is named for an atom."""
    loader = (lambda name, element: gto.format_basis({element: name})) if kind == "basis" else shipped.load_pseudo
    for name in names_for(table, label, symbol):
        _load(loader, kind, name, symbol)


def is_pseudo_name(name: str) -> bool:
    return _normalised(name) in shipped.PP_ALIAS


def _shipped_core(ecp: str | None, symbol: str) -> Core | None:
    try:
        found = ecp and _load(shipped.load_ecp, "ECP", ecp, symbol)
    except (ValueError, TypeError):
        return None
    return Core(ecp, found[0]) if found else None


@cache
def omitted_core(basis: str, symbol: str) -> Core | None:
    """Return the core that a named basis leaves out of an element, or None for an all-electron set."""
    if "\n" in basis or os.path.isfile(basis):
        return None
    name = re.sub("(?i)^unc[-_ ]?", "", basis.partition("@")[0])
    if own := _shipped_core(name, symbol):
        return own
    for pattern, first, ecp in _VALENCE_FAMILIES:
        if (match := re.fullmatch(pattern, _normalised(name))) and gto.charge(symbol) >= first:
            fewest_electrons = 0 if "gth" in pattern else 1
            return _shipped_core(ecp and match.expand(ecp), symbol) or Core(None, fewest_electrons)
    return None


def omitted_cores(mol: Any) -> dict[int, Core]:
    """Map each atom that has a valence basis to the core that this leaves out."""
    return {
        atom: core
        for atom in range(mol.natm)
        for name in names_for(mol.basis, mol.atom_symbol(atom), mol.atom_pure_symbol(atom))[:1]
        if mol.atom_charge(atom) and (core := omitted_core(name, mol.atom_pure_symbol(atom)))
    }


def has_core_potential(mol: Any, atom: int) -> bool:
    return any(key in mol._ecp or key in mol._pseudo for key in (mol.atom_symbol(atom), mol.atom_pure_symbol(atom)))


def _lacks_tight_functions(mol: Any, atom: int) -> bool:
    """Tell whether the atom's basis cannot describe a 1s orbital, which needs an exponent of about Z^2."""
    tightest = max((mol.bas_exp(shell).max() for shell in mol.atom_shell_ids(atom)), default=np.inf)
    return bool(mol.atom_charge(atom) > 2 and tightest < mol.atom_charge(atom) ** 2 / 2)


def why_core_is_missing(mol: Any) -> str | None:
    """Say why a named basis cannot hold its atom's electrons, or return None. PySCF would give a wrong energy."""
    known = omitted_cores(mol)
    for atom in range(mol.natm):
        symbol = mol.atom_pure_symbol(atom)
        is_all_electron = not has_core_potential(mol, atom)
        names = names_for(mol.basis, mol.atom_symbol(atom), symbol)
        if atom in known:
            core = known[atom]
            if mol.atom_nelec_core(atom) >= core.electrons and (core.ecp or not is_all_electron):
                continue
            remedy = f"give the Mole ecp={{{symbol!r}: {core.ecp!r}}}" if core.ecp else ""
        elif len(names) == 1 and is_all_electron and _lacks_tight_functions(mol, atom):
            remedy = ""
        else:
            continue
        return f"the basis {names[0]!r:.40} describes only the valence electrons of {symbol}: " + (
            remedy or "give its `pseudo`, such as gth-pbe for a GTH basis, or pass a Mole that has its ecp"
        )
    return None
