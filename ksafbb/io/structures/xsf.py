"""Reads XCrySDen's XSF. ASE's reader passes over atoms beyond the count, and lacks some headings."""

import re
from pathlib import Path

from ase import Atoms

from ..text.words import at_line, check_atom_count
from .rows import Row, rows_of

_DIMENSIONS = {"MOLECULE": 0, "POLYMER": 1, "SLAB": 2, "CRYSTAL": 3}
_HEADING = re.compile(r"[A-Z_-]{4,}")


def parse(text: str, path: Path) -> Atoms:
    sections = _sections(rows_of(re.split("(?i)BEGIN_BLOCK", text, maxsplit=1)[0]))
    if "PRIMCOORD" not in sections:
        if "ATOMS" not in sections or ("PRIMVEC" in sections and _dimensions(sections)):
            raise ValueError("cannot be read as XSF: a molecule needs ATOMS, and a crystal PRIMCOORD")
        return _atoms(sections["ATOMS"][0], sections["ATOMS"][1:])
    heading, *rows = sections["PRIMCOORD"]
    if rows and rows[0].whole(0) != len(rows) - 1:
        raise ValueError(f"line {rows[0].line}: the atom count is {rows[0].whole(0)}, but {len(rows) - 1} atoms follow")
    atoms = _atoms(heading, rows[1:])
    vectors = sections.get("PRIMVEC", [heading])
    if len(vectors) != 4:
        raise ValueError(f"line {vectors[0].line}: the cell needs PRIMVEC and three vectors")
    if dimensions := _dimensions(sections):
        atoms.cell, atoms.pbc = [row.vector() for row in vectors[1:]], [axis < dimensions for axis in range(3)]
    return atoms


def _sections(rows: list[Row]) -> dict[str, list[Row]]:
    """Split the rows into sections, each with its heading first."""
    sections, section = dict[str, list[Row]](), list[Row]()
    for row in rows:
        if _HEADING.fullmatch(name := row.words[0].upper()):
            if name in sections and name in ("PRIMCOORD", "PRIMVEC", "ATOMS"):
                raise ValueError(f"line {row.line}: a second frame begins here, and one structure is needed")
            sections[name] = section = []
        section.append(row)
    return sections


def _dimensions(sections: dict[str, list[Row]]) -> int:
    for row in sections.get("DIM-GROUP", [])[1:2]:
        return row.whole(0)
    return next((count for name, count in _DIMENSIONS.items() if name in sections), 3)


def _atoms(heading: Row, rows: list[Row]) -> Atoms:
    with at_line(heading.line):
        check_atom_count(len(rows))
        if not rows:
            raise ValueError("no atoms follow")
    return Atoms([row.symbol(0) for row in rows], [row.vector(1) for row in rows])
