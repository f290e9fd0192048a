"""Structures from the objects of PySCF and ASE."""

from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.nist import BOHR

from .structure import Structure


def is_cell(system: Any) -> bool:
    return isinstance(system, gto.MoleBase) and hasattr(system, "lattice_vectors")


def built(mol: Any) -> Any:
    return mol if mol._built else mol.copy().build(dump_input=False, parse_arg=False)


def structure_of(system: Any) -> Structure:
    """Of a Mole, a Cell or an ase.Atoms."""
    if isinstance(system, gto.MoleBase):
        mol = built(system)
        real = [atom for atom in range(mol.natm) if not gto.is_ghost_atom(mol.atom_symbol(atom))]
        if len(real) < mol.natm:
            raise ValueError("ghost atoms carry a Gaussian basis alone, and do not apply in plane waves")
        symbols = tuple(mol.atom_pure_symbol(atom) for atom in real)
        lattice = np.array(mol.lattice_vectors(), float) if is_cell(mol) else None
        moments = np.array(mol.magmom, float) if np.any(mol.magmom) else None
        if moments is not None and moments.shape != (mol.natm,):
            raise ValueError("magmom must have one number for each atom, since spin is collinear")
        return Structure(symbols, mol.atom_coords().reshape(-1, 3).copy(), lattice, moments)
    if not hasattr(system, "get_chemical_symbols"):
        raise TypeError(f"expected a Mole, a Cell, an ase.Atoms or the path of a file, not {type(system).__name__}")
    has_cell = system.cell.array.any() or system.pbc.any()
    moments = system.get_initial_magnetic_moments()
    return Structure(
        tuple(system.get_chemical_symbols()),
        system.positions / BOHR,
        system.cell.array / BOHR if has_cell else None,
        moments if moments.any() else None,
    )
