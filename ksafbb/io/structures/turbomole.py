"""Reads Turbomole's coord files, with xtb's charge and spin. ASE's reader drops those, and the unit."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ..text.words import at_line, check_atom_count, integer
from .constraints import fix
from .rows import Row, rows_of

_STATES = {
    "charge": r"(?:^\$chrg |^\$eht\b.*?\bcharge ?= ?)(\S+)",
    "spin": r"(?:^\$spin |^\$eht\b.*?\bunpaired ?= ?)(\S+)",
}


def parse(text: str, path: Path) -> Atoms:
    rows = rows_of(text.lower())
    starts = [index for index, row in enumerate(rows) if row.words[0] == "$coord"]
    if not starts:
        raise ValueError("cannot be read as Turbomole's coordinates: $coord is missing")
    if len(starts) > 1:
        raise ValueError(f"line {rows[starts[1]].line}: a second frame begins here, and one structure is needed")
    info = _charge_and_spin([row for row in rows if row.words[0].startswith("$")])
    heading, *rows = rows[starts[0] :]
    rows = [*itertools.takewhile(lambda row: not row.words[0].startswith("$"), rows)]
    with at_line(heading.line):
        check_atom_count(len(rows))
        if not rows:
            raise ValueError("no atoms follow $coord")
    unit = 1.0 if any(word.startswith("ang") for word in heading.words) else Bohr
    positions = unit * np.array([row.vector() for row in rows])
    atoms = Atoms([row.symbol(3) for row in rows], positions, info=info)
    flags = ["".join(row.words[4:5]).replace("f", "xyz") for row in rows]
    fix(atoms, np.array([[axis in flag for axis in "xyz"] for flag in flags]), along="xyz")
    return atoms


def _charge_and_spin(headings: list[Row]) -> dict[str, int]:
    """Read xtb's charge and spin, and refuse a cell."""
    info: dict[str, int] = {}
    for row in headings:
        text = " ".join(row.words)[:200]
        with at_line(row.line):
            if unread := re.match(r"\$(periodic [1-3]|cell|lattice|coord.* frac)", text):
                raise ValueError(f"{unread[0]!r} is unsupported: save a crystal in another format")
            info |= {name: integer(found[1]) for name, form in _STATES.items() if (found := re.search(form, text))}
        if re.match(r"\$(charge|uhf)", text):
            warnings.warn(f"line {row.line}: {text!r:.60} is not read: pass charge and spin", stacklevel=2)
    return info
