"""The system that a workflow is given, in one record whatever form it came in."""

import os
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from ..core import checks
from ..core.convert import BOHR, is_mole, structure_of
from ..core.structure import Structure
from ..io.checkpoint.file import is_hdf5
from ..io.job import MARK, as_task, conventions_of
from ..io.read import read_atoms
from ..io.task import Task
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..stiefel.algebra import Array

_PRIMITIVE_TOLERANCE = 1e-4  # Å
_UNUSUAL_MASS = 0.05  # off the standard weight: many pw.x inputs state any number, which a ground state does not need
_NEUTRAL = 1e-6  # of a sum of initial charges


@dataclass(frozen=True)
class System:
    """Holds a structure or a finished calculation, the file that it came from, and what a pw.x input asks for."""

    content: Any  # an ase.Atoms, a Mole, a Cell or a plane-wave result. None for a checkpoint
    path: Path | None = None
    task: Task = field(default_factory=Task)
    is_reduced: bool = False  # to a primitive cell, whose atoms have other indices and places

    @classmethod
    def of(cls, system: Any, primitive: bool = False, may_be_solved: bool = False) -> Self:
        """Read a system. With `may_be_solved` it may also be a checkpoint or a result."""
        path = Path(system) if isinstance(system, str | os.PathLike) else None
        is_checkpoint = path is not None and path.expanduser().is_file() and is_hdf5(path.expanduser())
        if may_be_solved and (is_checkpoint or isinstance(system, PlaneWaveKS)):
            if primitive:
                raise ValueError("--primitive applies to a structure: a checkpoint or a result fixes its cell")
            return cls(None if is_checkpoint else system, path)
        content = read_atoms(system) if path else system
        if not isinstance(content, Atoms) and not is_mole(content):
            raise TypeError(f"expected a Mole, a Cell, an ase.Atoms or the path of a file, not {type(system).__name__}")
        kept = _in_primitive_cell(content) if primitive else content
        return cls(kept, path, Task.of(kept.info) if isinstance(kept, Atoms) else Task(), kept is not content)

    @property
    def info(self) -> dict[str, Any]:
        """The options that a file's header or a pw.x input states."""
        return self.content.info if isinstance(self.content, Atoms) else {}

    @property
    def asked_results(self) -> set[str]:
        """Those of "forces" and "stress" that a pw.x input asks to have reported."""
        remarks = self.info.get(MARK)
        return set(remarks.get("results", ())) if isinstance(remarks, dict) else set()

    @property
    def conventions(self) -> dict[str, Any] | None:
        """The units and the names that a pw.x input's prefix.save is to have."""
        return conventions_of(self.info)

    @property
    def stem(self) -> str | None:
        """The file's name without its ending. In si_10.2 the dot is part of a number, and not an ending."""
        if self.path is None:
            return None
        name = Path(self.path.name.removesuffix(".gz"))
        return name.stem if name.suffix[1:2].isalpha() else name.name

    def with_info(self, info: dict[str, Any]) -> Self:
        """Return the system with other stated options. The caller's atoms stay as they are."""
        if not isinstance(self.content, Atoms):
            return self
        atoms = self.content.copy()
        atoms.info = info
        return replace(self, content=atoms)

    def as_ground_state(self, also_refusals: bool = False) -> Self:
        """Return the system for a workflow that does the job's task, so that no warning says it is passed over."""
        return self.with_info(as_task(self.info, also_refusals))

    def atoms(self) -> Atoms:
        """Return a copy of the structure as ASE's atoms."""
        if isinstance(self.content, Atoms):
            return self.content.copy()
        if is_mole(self.content) and not all(self.content.atom_charges()):
            raise ValueError("ghost atoms feel no force of their own, and cannot be relaxed or moved")
        mol, structure = self.content, structure_of(self.content)
        # Atoms with a basis or a core of their own are not equivalent to the others of their element.
        named = {key for table in (mol.basis, mol.ecp, mol.pseudo) if isinstance(table, dict) for key in table}
        labels = [mol.atom_symbol(atom) for atom in range(mol.natm)]
        kinds = tuple(label if label in named else kind for label, kind in zip(labels, structure.kinds, strict=True))
        return atoms_of(replace(structure, labels=() if kinds == structure.symbols else kinds))

    def masses(self) -> Array:
        """Return the atoms' masses in amu: those that are stated, or else the standard atomic weights."""
        content = self.content
        if is_mole(content):
            masses = content.atom_mass_list(isotope_avg=True)
        else:
            masses = self._masses_in_job() if MARK in self.info and not content.has("masses") else content.get_masses()
        return np.array([checks.positive("a mass", mass) for mass in masses])

    def _masses_in_job(self) -> Array:
        """Return the masses of a pw.x input's atoms, and the standard ones where it states none."""
        atoms, conventions = self.content, self.conventions or {}
        usual, species = atomic_masses[atoms.numbers], [conventions["species"][n] for n in conventions.get("kinds", [])]
        if [symbol for _, symbol, *_ in species] != list(atoms.symbols):
            return usual
        stated = np.array([mass for _, _, mass, *_ in species])
        masses = np.where(stated > 0, stated, usual)
        for symbol, mass, own in dict.fromkeys(zip(atoms.symbols, masses, usual, strict=True)):
            if abs(mass / own - 1) > _UNUSUAL_MASS:
                warnings.warn(f"the input's mass of {symbol} is used: {mass:g}, where {own:g} is usual", stacklevel=2)
        return masses


def atoms_of(structure: Structure) -> Atoms:
    """Convert a structure to ASE's atoms, in ångström."""
    is_periodic = structure.lattice is not None
    cell = structure.cell * BOHR if is_periodic else None
    atoms = Atoms(structure.symbols, structure.positions * BOHR, cell=cell, pbc=is_periodic, magmoms=structure.moments)
    if structure.labels:
        atoms.new_array("species", np.array(structure.labels))
    return atoms


def primitive_cell(atoms: Atoms) -> Atoms:
    """Return the smallest cell with these atoms, moments and masses, in the same orientation."""
    import spglib

    moments = atoms.get_initial_magnetic_moments().round(6).tolist()
    kinds = list(zip(structure_of(atoms).kinds, moments, atoms.get_masses().tolist(), strict=True))
    cell: Any = atoms.cell.array, atoms.get_scaled_positions(), [kinds.index(kind) for kind in kinds]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib's notice about its global error handling
        found = spglib.standardize_cell(cell, to_primitive=True, no_idealize=True, symprec=_PRIMITIVE_TOLERANCE)
    if found is None or len(found[2]) == len(atoms):
        return atoms
    smaller = atoms[np.array(found[2])]
    smaller.set_constraint()
    smaller.cell = found[0]
    smaller.set_scaled_positions(found[1])
    return smaller


def _in_primitive_cell(atoms: Any) -> Atoms:
    """Reduce a crystal to its primitive cell, unless something is stated for the cell that it has."""
    if not isinstance(atoms, Atoms) or not atoms.pbc.any():
        raise ValueError("--primitive applies to a crystal, given as a file or as ASE's atoms")
    smaller = primitive_cell(atoms)
    states_per_cell = any(atoms.info.get(name) for name in (MARK, "charge", "spin", "multiplicity", "trap"))
    is_charged = abs(atoms.get_initial_charges().sum()) > _NEUTRAL
    if smaller is not atoms and (states_per_cell or is_charged or atoms.constraints):
        raise ValueError(
            "--primitive cannot keep what the file states for its own cell: a job, a charge, a spin or fixed atoms"
        )
    if smaller is not atoms and atoms.get_momenta().any():
        warnings.warn("--primitive drops the velocities, which belong to the whole cell", stacklevel=2)
        del smaller.arrays["momenta"]
    return smaller
