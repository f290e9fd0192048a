"""From a command's file and flags to a mean field: the choices that are left open, and a pw.x job's checkpoint."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ..core.convert import structure_of
from ..core.vacuum import periodic_axes
from ..io.atomic import check_writable
from ..io.checkpoint import file
from ..io.checkpoint.saver import Saver
from ..io.header import parse_option
from ..io.job import KPOINT_OPTIONS, MARK
from ..io.reuse import Place
from ..parallel.processes import world
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..symmetry.kmesh_choice import mesh_for
from ..workflows.solve import prepare

SPACING = 0.12  # 1/bohr between k-points
_SMEARING = {"smearing": 0.01, "smearing_method": "cold"}
_PRIMITIVE_TOLERANCE = 1e-4  # Å


def typed(options: dict[str, Any]) -> dict[str, Any]:
    """Two options have a flat form on the command line."""
    options = dict(options)
    if "pseudo" in options and not os.path.exists(options["pseudo"]):
        options["pseudo"] = parse_option("pseudo", options["pseudo"])
    if numbers := options.get("kpoints"):
        if len(numbers) % 4:
            raise ValueError("--kpoints takes four numbers for each point: three fractions and a weight")
        options["kpoints"] = [numbers[start : start + 4] for start in range(0, len(numbers), 4)]
    return options


def is_checkpoint(name: str) -> bool:
    return os.path.isfile(name) and file.is_hdf5(name)


def with_choices(atoms: Atoms, options: dict[str, Any]) -> tuple[Any, list[str]]:
    """The mean field, and the options that were chosen for it. A job leaves nothing open, and smearing=0 is none."""
    given, chosen = (
        {name: value for name, value in options.items() if (name, value) != ("smearing", 0)},
        dict[str, Any](),
    )
    structure = structure_of(atoms)
    if MARK not in atoms.info and atoms.pbc.any() and not options.get("isolated") and periodic_axes(structure).any():
        if not {*KPOINT_OPTIONS} & {*options} and options.get("orbitals") != "real":
            chosen["kmesh"] = mesh_for(structure, SPACING)
        if "smearing" not in options:
            chosen |= _SMEARING
    elif MARK in atoms.info and "smearing" in options and "smearing" not in given:
        atoms = atoms.copy()
        atoms.info = {name: value for name, value in atoms.info.items() if name not in _SMEARING}
    mf = prepare(atoms, chosen | given)
    return mf, [*chosen, *["ecut"] * (isinstance(mf, PlaneWaveKS) and "ecut" not in {**atoms.info, **options})]


def primitive(atoms: Atoms) -> Atoms:
    """The smallest cell with these atoms and moments, in the same orientation."""
    import spglib

    moments = atoms.get_initial_magnetic_moments().round(6)
    kinds = list(zip(structure_of(atoms).kinds, moments, strict=True))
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


def in_primitive_cell(atoms: Atoms) -> Atoms:
    if not atoms.pbc.any():
        raise ValueError("--primitive applies to a crystal")
    smaller, charges = primitive(atoms), atoms.get_initial_charges()
    per_cell = [name for name in (MARK, "charge", "spin", "multiplicity", "trap") if atoms.info.get(name)]
    if smaller is not atoms and (per_cell or atoms.constraints or abs(charges.sum()) > 1e-6):
        raise ValueError(
            "--primitive cannot keep what the file states for its own cell: a job, a charge, a spin or fixed atoms"
        )
    return smaller


def keep_in_outdir(mf: PlaneWaveKS, name: str) -> None:
    """As in pw.x, the job takes the place of an earlier one with its prefix."""
    path = Path(name).resolve()

    def make_room() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        check_writable(path)

    try:
        world().on_first(make_room)
    except (OSError, ValueError) as error:
        warnings.warn(f"the job leaves no checkpoint, since its outdir cannot be written: {error}", stacklevel=2)
        return
    let_replace(mf, path)


def let_replace(mf: Any, path: Path) -> None:
    """The checkpoint may be that of another calculation."""
    mf.checkpoint, mf._saver = path, Saver(path, checkpointing.KIND if isinstance(mf, PlaneWaveKS) else "gaussian")
    mf._saver.place = Place.OUTDIR


def inputs_of(name: str, options: dict[str, Any], mf: Any = None) -> list[Any]:
    """The files that a command reads or keeps."""
    pseudo = mf._settings.pseudo if isinstance(mf, PlaneWaveKS) else None
    pseudos = pseudo.values() if isinstance(pseudo, dict) else [pseudo]
    return [name, options.get("checkpoint"), options.get("init_guess"), *pseudos]
