"""Reads ASE's trajectories as arrays and JSON. ASE's own reader would also build any constraint that the file names."""

import io
import json
import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.io import ulm

from ..text.words import check_atom_count
from .charges import honour_charges
from .constraints import fix
from .guarded import guarded
from .xyz.columns import LABEL_COLUMN


def parse_trajectory(data: bytes) -> Atoms:
    atoms, frames = guarded(lambda: _last_frame(data), "ASE's trajectory")
    if frames > 1:
        warnings.warn(f"the last of the trajectory's {frames} frames is read", stacklevel=2)
    honour_charges(atoms, atoms.get_initial_charges(), "the initial charges")
    return atoms


def _last_frame(data: bytes) -> tuple[Atoms, int]:
    reader = ulm.Reader(io.BytesIO(data))
    if reader.get_tag() != "ASE-Trajectory" or not len(reader):
        raise ValueError("it holds no frames")
    frame = reader[len(reader) - 1]
    header = frame if "numbers" in frame else reader[0]  # which later frames repeat only if it has changed
    check_atom_count(len(header.proxy("numbers")))
    numbers = header.numbers
    if not np.isin(numbers, range(1, len(chemical_symbols))).all():
        raise ValueError("an atomic number is no element's")
    atoms = Atoms(
        numbers,
        frame.positions,
        cell=frame.cell,
        pbc=header.pbc,
        magmoms=frame.get("magmoms"),
        charges=frame.get("charges"),
        masses=header.get("masses"),
        momenta=frame.get("momenta"),
        info=frame.get("info"),
    )
    if labels := atoms.info.pop(LABEL_COLUMN, None):
        atoms.new_array("species", np.array([str(label)[:40] for label in labels]))
    _read_constraints(atoms, json.loads(header.get("constraints", "[]")))
    return atoms, len(reader)


def _read_constraints(atoms: Atoms, constraints: list[dict[str, Any]]) -> None:
    fixed, scaled = np.zeros((2, len(atoms), 3), bool)
    for constraint in constraints:
        arguments = constraint["kwargs"]
        if constraint["name"] == "FixAtoms":
            fixed[arguments["indices"]] = True
        elif constraint["name"] == "FixCartesian":
            fixed[arguments["a"]] |= np.array(arguments["mask"], bool)
        elif constraint["name"] == "FixScaled":
            scaled[arguments["a"]] |= np.array(arguments["mask"], bool)
        else:
            warnings.warn(f"the constraint {constraint['name']!r:.40} is not read", stacklevel=2)
    fix(atoms, scaled, along="cell")
    fix(atoms, fixed, along="xyz")
