"""Converts the objects of PySCF and ASE to a `Structure`."""

import sys
from typing import Any

import numpy as np

from .structure import Structure

BOHR = 0.52917721092  # angstrom, as in PySCF
MOMENT_AXIS = "moment_axis"  # in ASE's `info`: the direction of moments that are numbers, if it is not z


def is_mole(system: Any) -> bool:
    """Tell whether `system` is a Mole or a Cell. PySCF is slow to import, and whoever holds one has imported it."""
    gto = sys.modules.get("pyscf.gto")
    return gto is not None and isinstance(system, gto.MoleBase)


def is_cell(system: Any) -> bool:
    return is_mole(system) and hasattr(system, "lattice_vectors")


def built(mol: Any) -> Any:
    return mol if mol._built else mol.copy().build(dump_input=False, parse_arg=False)


def set_moments(atoms: Any, moments: Any) -> None:
    """Replace the initial moments of ASE's atoms, also numbers by vectors."""
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(moments)


def _moments(atoms: Any, for_spinors: bool) -> Any:
    moments = atoms.get_initial_magnetic_moments()
    if for_spinors and moments.ndim == 1 and MOMENT_AXIS in atoms.info:
        axis = np.asarray(atoms.info[MOMENT_AXIS])
        if axis.shape != (3,) or axis.dtype.kind not in "if" or not 0 < np.linalg.norm(axis) < np.inf:
            raise ValueError(f"{MOMENT_AXIS} must be three numbers that give a direction")
        moments = np.outer(moments, axis / np.linalg.norm(axis))
    return moments if moments.any() else None


def structure_of(system: Any, for_spinors: bool = False) -> Structure:
    """Convert a Mole, a Cell or an ase.Atoms. Only `for_spinors` do collinear moments take their stated axis."""
    if is_mole(system):
        from pyscf import gto

        mol = built(system)
        real = [atom for atom in range(mol.natm) if not gto.is_ghost_atom(mol.atom_symbol(atom))]
        if len(real) < mol.natm:
            raise ValueError("ghost atoms carry a Gaussian basis alone, and do not apply in plane waves")
        symbols = tuple(mol.atom_pure_symbol(atom) for atom in real)
        lattice = np.array(mol.lattice_vectors(), float) if is_cell(mol) else None
        moments = np.array(mol.magmom, float) if np.any(mol.magmom) else None
        if moments is not None and moments.shape not in ((mol.natm,), (mol.natm, 3)):
            raise ValueError("magmom must have one number or one vector for each atom")
        named = mol.pseudo if isinstance(mol.pseudo, dict) else {}
        labels = tuple(label if (label := mol.atom_symbol(atom)) in named else symbols[atom] for atom in real)
        positions = mol.atom_coords().reshape(-1, 3).copy()
        return Structure(symbols, positions, lattice, moments, labels=() if labels == symbols else labels)
    if not hasattr(system, "get_chemical_symbols"):
        raise TypeError(f"expected a Mole, a Cell, an ase.Atoms or the path of a file, not {type(system).__name__}")
    has_cell = system.cell.array.any() or system.pbc.any()
    return Structure(
        tuple(system.get_chemical_symbols()),
        system.positions / BOHR,
        system.cell.array / BOHR if has_cell else None,
        _moments(system, for_spinors),
        labels=_labels(system),
    )


def _labels(atoms: Any) -> tuple[str, ...]:
    """Return each atom's species. A label that does not begin with its atom's symbol is stale, and is dropped."""
    pairs = zip(atoms.arrays.get("species", ()), atoms.get_chemical_symbols(), strict=False)
    labels = tuple(str(label) if str(label).lower().startswith(symbol.lower()) else symbol for label, symbol in pairs)
    return () if list(labels) == atoms.get_chemical_symbols() else labels
