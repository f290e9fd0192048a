"""Reads Gaussian's inputs. Z-matrices go through ASE."""

import re
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ..text.words import at_line, check_atom_count, element, fields, integer, is_number, numbers
from .charges import charge_and_spin
from .guarded import guarded

Line = tuple[int, str]

_STATE = re.compile(r"[+-]?\d+([ ,]+[+-]?\d+)+")  # a charge and a multiplicity, and those of any fragments
_UNITS = re.compile(r"\bunits? *+[=(][ (]*+([a-z, ]*+\)|[a-z]*+)", re.IGNORECASE)


def parse(text: str, path: Path) -> Atoms:
    lines = [
        (line_number, line.partition("!")[0].strip())
        for line_number, line in enumerate(text.split("\n"), 1)
        if not line.lstrip().startswith("!")
    ]
    start = next((i for i, (_, line) in enumerate(lines) if line.startswith("#")), None)
    if start is None:
        raise ValueError("cannot be read as Gaussian input: the route, which begins with #, is missing")
    sections = _sections(lines[start:])
    route = " ".join(line for _, line in sections[0])
    index = next((i for i in (2, 1) if i < len(sections) and _begins_molecule(sections[i])), None)
    if index is None:
        raise ValueError(
            f"line {lines[start][0]}: the route is not followed by a title, a charge, a multiplicity and atoms"
        )
    (state_line, state), *rows = sections[index]
    later = [line for section in sections[index + 1 :] for line in section]
    for section in sections[index + 1 :]:
        if _begins_molecule(section) and not is_number(section[1][1].split()[0]):
            raise ValueError(f"line {section[0][0]}: a second geometry begins here, and one structure is needed")
    with at_line(state_line):
        info = charge_and_spin(*map(integer, state.replace(",", " ").split()[:2]))
        check_atom_count(len(rows))
    units = "".join(_UNITS.findall(route)).lower()
    if "rad" in units:
        raise ValueError(f"line {lines[start][0]}: angles in radians are unsupported")
    atoms = _cartesian(rows, later) if len(_words(rows[0][1])) > 1 else _z_matrix(rows, later)
    if re.search("bohr|au", units):
        atoms.positions, atoms.cell = atoms.positions * Bohr, atoms.cell.array * Bohr
    if unread := re.sub(r"^#[npt]?\b|^#", "", _UNITS.sub("", route), flags=re.IGNORECASE).strip():
        warnings.warn(f"the route {unread!r:.200} is not read: give xc and basis as options", stacklevel=2)
    atoms.info = info
    return atoms


def _sections(lines: list[Line]) -> list[list[Line]]:
    sections: list[list[Line]] = [[]]
    for line in lines:
        if line[1]:
            sections[-1].append(line)
        elif sections[-1]:
            sections.append([])
    return sections


def _begins_molecule(section: list[Line]) -> bool:
    return len(section) > 1 and len(section[0][1]) < 200 and bool(_STATE.fullmatch(section[0][1]))


def _words(line: str) -> list[str]:
    """Split a row into words, without what is said of the nucleus, as in C(Iso=13)."""
    if re.search(r"\bbq\b|znuc", line, re.IGNORECASE):
        raise ValueError("ghost atoms, and nuclei with a charge of their own, are unsupported")
    return fields(re.sub(r"\([^()]*\)", "", line)) or [line]


def _cartesian(rows: list[Line], later: list[Line]) -> Atoms:
    symbols, positions, vectors = [], list[list[float]](), list[list[float]]()
    for line_number, line in rows:
        with at_line(line_number):
            name, *words = _words(line)
            has_flag = len(words) > 3 and words[0] in ("0", "-1") and not words[3].isalpha()  # which freezes the atom
            if name.lower() != "x":  # a dummy
                (vectors if name.lower() == "tv" else positions).append(numbers(words[has_flag:], 3))
                symbols += [] if name.lower() == "tv" else [element(name)]
    for line_number, line in later[:1]:
        if re.fullmatch(r"[A-Za-z]{1,2}\d*( +[+-]?\d+\.\d*){3}", line):
            raise ValueError(f"line {line_number}: an empty line has ended the molecule before this atom")
    if len(vectors) not in (0, 3) or not symbols:
        raise ValueError(f"line {rows[0][0]}: {len(symbols)} atoms and {len(vectors)} vectors Tv: a cell takes three")
    return Atoms(symbols, positions, cell=np.array(vectors) if vectors else None, pbc=bool(vectors))


def _z_matrix(rows: list[Line], later: list[Line]) -> Atoms:
    from ase.io.zmatrix import parse_zmatrix

    end = next((i for i, (_, line) in enumerate(rows) if re.match("(variables|constants):?$", line.lower())), len(rows))
    pairs = [line.replace("=", " ").split() for _, line in rows[end:] + later]
    variables = {words[0]: numbers(words[1:], 1)[0] for words in pairs if len(words) > 1 and is_number(words[1])}
    table: list[str] = []
    for line_number, line in rows[:end]:
        with at_line(line_number):
            words = _words(line.replace(",", " "))
            if words[7:] not in ([], ["0"]) or len(words[:7]) != min(2 * len(table) + 1, 7):
                raise ValueError(f"{line!r:.60} is not a row of a plain Z-matrix")
        table.append(" ".join(words[:7]))
    with at_line(rows[0][0]):
        names = [row.partition(" ")[0] for row in table]
        symbols = ["X" if re.fullmatch(r"[Xx]\d*", name) else element(name) for name in names]
        positions = guarded(lambda: parse_zmatrix(table, defs=variables), "a Z-matrix").positions
    atoms = Atoms(symbols, positions)
    return atoms[atoms.numbers > 0]
