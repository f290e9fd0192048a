"""PDB."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms

from .guarded import refuse_partial, through_ase
from .words import element, is_number, refuse_decimal_comma


def parse(text: str, path: Path) -> Atoms:
    lines = []
    for line_number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line.upper().startswith(("ATOM", "HETATM")):
            try:
                line = _pdb_atom(line.ljust(80))
            except ValueError as error:
                raise ValueError(f"line {line_number}: {error}") from None
        elif re.search(r"ATOM +\d|HETATM", line[:16]) and not line.startswith("REMARK"):
            raise ValueError(f"line {line_number}: something stands before the atom's record")
        if line.startswith(("ATOM", "HETATM", "CRYST1", "MODEL", "END")):
            lines.append(line)
        if line.startswith("CRYST1") and line[55:66].replace(" ", "") not in ("", "P1"):
            raise ValueError(
                f"line {line_number}: the space group {line[55:66].strip()} is not expanded: save the whole cell in P 1"
            )
    atoms = through_ase("\n".join(lines) + "\n", "proteindatabank", "PDB")
    if np.allclose(atoms.cell.lengths(), 1):  # the format's way to say that there is no cell
        return Atoms(atoms.symbols, atoms.positions)
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def _pdb_atom(line: str) -> str:
    fields = [line[start : start + 8].strip() for start in (30, 38, 46)]
    for field in fields:
        refuse_decimal_comma(field)
    if not all(map(is_number, fields)) or any(line[dot] != "." for dot in (34, 42, 50)):
        raise ValueError("the coordinates are not finite numbers in PDB's columns 31 to 54")
    if is_number(occupancy := line[54:60].strip()) and float(occupancy):  # many programs write 0 for "not known"
        refuse_partial([float(occupancy)])
    name = line[76:78].strip() or re.sub(r"[^A-Za-z]", "", line[12:14])
    if not line[76:78].strip() and len(name) == 2 and name[0] == "H" and line[15] != " ":  # HG11 is no mercury
        name = "H"
    return f"ATOM      1 {element(name):>2}   MOL     1    {line[30:54]}  1.00  0.00          {element(name):>2}"
