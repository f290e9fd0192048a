"""What a system says of itself, in a file's header or as a PySCF object, and how that joins the caller's options."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import old_pickles
from ..core.convert import built, is_cell, is_mole, structure_of
from ..core.options import EXCHANGE, Physics
from ..core.structure import Structure
from ..io.header import HEADER_KEYS, JOB_KEYS, options_in_header
from ..io.job import MARK
from ..io.structures.charges import whole_sum
from ..planewave.electrostatics.box import boxed
from ..planewave.physics.settings import Settings, resolve
from ..symmetry.kpoints import mesh_for_spacing
from ..xc.functional import Functional

_NEGLIGIBLE_CHARGE = 0.05  # in a sum of rounded partial charges
_KPOINT_OPTIONS = ("kmesh", "kshift", "kspacing", "kpoints", "kstars")


def of_pyscf(mol: Any, given: Collection[str]) -> dict[str, Any]:
    """Return the plane-wave options that a Mole or a Cell states. `per_cell` then divides its charge and spin."""
    if mol._ecp and "pseudo" not in given:
        raise ValueError("plane waves cannot use the ecp of a Mole or a Cell: give `pseudo` to take its place")
    if mol.omega:
        raise ValueError("plane waves have the whole Coulomb interaction, and cannot use mol.omega")
    charge = mol.charge if mol._nelectron is None else float(mol.atom_charges().sum() - mol._nelectron)
    options = {"charge": charge, "spin": mol.spin or None, "pseudo": mol.pseudo or None}
    if is_cell(mol) and mol.dimension != 3:
        if mol.dimension:
            raise ValueError(
                f"cell.dimension={mol.dimension} is unsupported: for a sheet, leave it at 3 and give isolated='2d'"
            )
        options["isolated"] = True
    return options


def of_atoms(atoms: Any, structure: Structure, given: Collection[str]) -> dict[str, Any]:
    """Return the options in the atoms' `info`. The initial charges give the net charge, unless that is stated."""
    options = options_in_header(atoms, structure, given)
    if atoms.has("initial_charges") and "charge" not in options and "charge" not in given:
        charges = atoms.get_initial_charges()
        options["charge"] = whole_sum(charges)
        if not abs(charges.sum() - options["charge"]) < _NEGLIGIBLE_CHARGE:
            warnings.warn(
                f"the initial charges sum to {charges.sum():g}, which is not whole and is not read: give charge",
                stacklevel=4,
            )
    return options


def per_cell(system: Any, settings: Settings, given: Collection[str]) -> Settings:
    """Convert a Cell's charge and spin, which PySCF counts over the cells of all k-points, to those of one cell."""
    if not is_cell(system):
        return settings
    cells, changes = len(settings.kpoints) if settings.kpoints else int(np.prod(settings.kmesh)), {}
    for name in ("spin", "charge")[: 1 if system._nelectron is not None else 2]:
        if name not in given and (value := getattr(system, name)):
            changes[name] = value / cells
            if value % cells and not settings.smearing:
                raise ValueError(
                    f"PySCF counts cell.{name}={value} over the {cells} cells of the k-points, and a fraction needs "
                    f"smearing: for that much in each cell, pass {name}={value}"
                )
    return replace(settings, **changes)


def turned_off(options: Mapping[str, Any]) -> tuple[str, ...]:
    """Name the options that smearing=0 takes away from a file and from a task's defaults."""
    return ("smearing", "smearing_method") if np.array_equal(options.get("smearing", np.nan), 0) else ()


def merged(stated: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Join the options, where the caller's win. A dict of pseudopotentials replaces those of its elements."""
    options = {**stated, **given}
    if isinstance(old := stated.get("pseudo"), Mapping) and isinstance(new := given.get("pseudo"), Mapping):
        files = {
            key: name for key, name in old.items() if "default" not in new and not str(name).lower().startswith("gth")
        }
        options["pseudo"] = {key: name for key, name in files.items() if not _replaced(key, new)} | dict(new)
    if "ecut" in given and "ecut_density" not in given and {"ecut", "ecut_density"} <= set(stated):
        options["ecut_density"] = max(stated["ecut_density"], 4 * given["ecut"])
    return options


def _replaced(label: str, elements: Collection[str]) -> bool:
    """Tell whether a species, such as Fe1, is of one of these elements."""
    return any(label.lower().startswith(e.lower()) and not label[len(e) : len(e) + 1].isalpha() for e in elements)


def _without_idle_exchange(settings: Settings, given: Collection[str]) -> Settings:
    """Drop a job's settings of exact exchange unless its functional is a hybrid, as pw.x does."""
    idle = [name for name in EXCHANGE if name not in given and getattr(settings, name) is not None]
    changes: dict[str, Any] = dict.fromkeys(idle)
    return replace(settings, **changes) if idle and not Functional(settings.xc).exact else settings


def plane_wave_problem(system: Any, options: Mapping[str, Any], given: Collection[str]) -> tuple[Structure, Settings]:
    """Return the structure, which for a molecule is put in a box, and the settings with their defaults."""
    structure = structure_of(system)
    if structure.lattice is None and not structure.symbols:
        raise ValueError("the system has neither atoms nor a cell")
    physics = Physics.among({"isolated": structure.lattice is None, **options})
    if physics.isolated == "2d" and structure.lattice is None:
        raise ValueError("isolated='2d' needs a cell, whose first two vectors span the sheet")
    settings = per_cell(system, _without_idle_exchange(resolve(structure, physics), given), given)
    structure = structure_of(system, for_spinors=True) if settings.noncollinear else structure
    return structure if structure.lattice is not None else boxed(structure, settings.charge or 0), settings


def _is_periodic(system: Any) -> bool:
    if is_mole(system):
        return is_cell(system) and bool(system.dimension)
    return bool(system.pbc.any())


@dataclass(frozen=True)
class Follower:
    """Gives a scanner its next structure and settings. `given` names the caller's options, which stay.

    Unless the first system is `known` to have been PySCF's too, the zero charge or spin of a Mole states nothing.
    """

    given: frozenset[str] = frozenset()
    known: bool = False
    follows_periodicity: bool = False  # false where an option, and not the first system, made the run isolated
    kspacing: float | None = None
    derived: frozenset[str] = frozenset()  # the options that the pseudopotentials supplied

    @classmethod
    def after(cls, system: Any, options: Mapping[str, Any], given: Collection[str]) -> "Follower":
        by_option = "isolated" in given or (_is_periodic(system) and bool(options.get("isolated")))
        derived = frozenset(name for name in ("ecut", "ecut_density", "xc") if options.get(name) is None)
        return cls(frozenset(given), is_mole(system), not by_option, options.get("kspacing"), derived)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle plain data alone, so that no private class is named."""
        return old_pickles.rebuild, ("follower", dict(vars(self)))

    def __call__(self, system: Any, previous: Structure, settings: Settings) -> tuple[Structure, Settings]:
        system = built(system) if is_mole(system) else system
        structure = structure_of(system)
        stated = of_pyscf(system, self.given) if is_mole(system) else of_atoms(system, structure, self.given)
        if is_mole(system):
            stated = {name: value for name, value in stated.items() if value or (self.known and name != "pseudo")}
        changes = {
            name: value for name, value in stated.items() if name in Physics.declared() and name not in self.given
        }
        if self.follows_periodicity and _is_periodic(system):
            changes.setdefault("isolated", False)
        if {"kmesh", "kpoints"} & set(changes):
            changes = dict.fromkeys(_KPOINT_OPTIONS) | changes
        if self.kspacing and structure.lattice is not None:
            changes["kmesh"] = mesh_for_spacing(
                structure.cell, self.kspacing, changes.get("isolated", settings.isolated) == "2d"
            )
        if is_job := not is_mole(system) and MARK in system.info:  # it states its defaults too
            changes = {
                name: None for name in JOB_KEYS + HEADER_KEYS if name in Physics.declared() and name not in self.given
            } | changes
        if (
            is_job
            or changes.get("pseudo", settings.pseudo) != settings.pseudo
            or structure.elements() != previous.elements()
        ):
            own: dict[str, Any] = {
                name: None if name in self.derived else getattr(settings, name) for name in Physics.declared()
            }
            settings = _without_idle_exchange(resolve(structure, Physics(**own | changes)), self.given)
        else:
            settings = replace(settings, **changes)
        settings = per_cell(system, settings, self.given)
        if structure.has_vector_moments and "noncollinear" not in self.given:
            settings = replace(settings, noncollinear=True)
        structure = structure_of(system, for_spinors=True) if settings.noncollinear else structure
        if structure.lattice is None:
            if not settings.is_molecule:
                raise ValueError("this scanner is for a periodic system, and the new geometry has no cell")
            structure = boxed(structure, settings.charge or 0, previous)
        return structure, settings


def follower_from_pickle(tree: dict[str, Any]) -> Follower:
    return Follower(**tree)
