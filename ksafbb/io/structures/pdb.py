"""Reads the PDB files of the Protein Data Bank."""

import re
from pathlib import Path
from string import digits
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ..text.words import (
    LAST_IN_CRYSTALS,
    at_line,
    check_atom_count,
    element,
    elements_beginning,
    is_number,
    number,
    numbers,
    refuse_partial,
)
from .cells import cell_of, fractions_of, is_placeholder
from .charges import honour_charges, warn_of_charges
from .contacts import Name, elements_by_contacts
from .isotopes import weigh_isotopes
from .orbits import Sites, expand, same_atoms
from .space_groups import fitting, settings_named

# Their atoms' names begin with a symbol of one letter.
_RESIDUES = re.compile(
    "ALA|ARG|AS[NP]|CY[SX]|GL[NUY]|HI[SDEP]|ILE|LEU|LYS|MET|PHE|PRO|SER|THR|TRP|TYR|VAL|D[ACGT]|[AGU]|HOH|WAT|SOL"
)
# As CHARMM names them.
_IONS = {"SOD": "Na", "POT": "K", "CLA": "Cl", "CAL": "Ca", "CES": "Cs", "LIT": "Li", "RUB": "Rb", "BAR": "Ba"}
_HEAVIEST_GUESS = 83  # NO2 is nitrogen, and CM carbon


class _Atom(NamedTuple):
    line: int
    name: Name
    position: list[float]
    charge: int
    occupancy: float
    is_open: bool  # whether neither element of the name is the likelier one
    letters: str  # of the element as it is written, which may be D


def parse(text: str, path: Path) -> Atoms:
    rows, records = _records(text)
    positions = np.array([row.position for row in rows])
    line_number, line = records.get("CRYST1", (0, ""))
    with at_line(line_number):
        parameters = _cell_parameters(line) if line else [0.0] * 6
        if is_placeholder(parameters):
            _refuse_disorder(rows, {})
            atoms = Atoms(_symbols(rows, positions, None), positions)
            honour_charges(atoms, [row.charge for row in rows], "the formal charges")
            return weigh_isotopes(atoms, [row.letters for row in rows])
        cell, name = cell_of(parameters), _space_group(line)
        if not (groups := settings_named(name)):
            raise ValueError(f"the space group {name!r} is unknown")
        readings = fitting(groups, cell)
    fractions, origins = fractions_of(positions, cell, _scale(records)), [*range(len(rows))]
    symbols, shares = _symbols(rows, fractions @ cell, cell), {}
    if groups[0].hm != "P 1":
        sites = Sites(symbols, [row.name.text for row in rows], fractions, lambda site: rows[site].line)
        orbits, *others = (expand(sites, operations, cell) for operations in readings.values())
        if not all(same_atoms(orbits, other, cell) for other in others):
            raise ValueError(f"line {line_number}: the origin choice is not stated: write {' or '.join(readings)}")
        fractions = np.concatenate([orbit.fractions for orbit in orbits])
        origins = [orbit.site for orbit in orbits for _ in orbit.operations]
        shares = {orbit.site: 1 / len(orbit.stabiliser) for orbit in orbits}
    _refuse_disorder(rows, shares)
    warn_of_charges([rows[site].charge for site in origins], "the formal charges in the cell")
    atoms = Atoms([symbols[site] for site in origins], fractions @ cell, cell=cell, pbc=True)
    return weigh_isotopes(atoms, [rows[site].letters for site in origins])


def _symbols(rows: list[_Atom], positions: np.ndarray, cell: np.ndarray | None) -> list[str]:
    """Return the elements. A name such as CL, a column late, gets the one that its neighbours allow, or is refused."""
    symbols = elements_by_contacts([row.name for row in rows], positions, cell)
    for row, symbol in zip(rows, symbols, strict=True):
        text, long, short = row.name
        if row.is_open and symbol == long:
            raise ValueError(
                f"line {row.line}: the name {text!r} may be {short} or {long}: give the element in columns 77 and 78"
            )
    return symbols


def _refuse_disorder(rows: list[_Atom], shares: dict[int, float]) -> None:
    """Refuse partial occupancies, but for the share of a special position, such as 0.33 on a threefold axis."""
    for site, row in enumerate(rows):
        if shares.get(site, 1) == 1 or abs(row.occupancy - shares[site]) > 0.0051:
            with at_line(row.line):
                refuse_partial(f"the atom {row.name.text}", row.occupancy)


def _records(text: str) -> tuple[list[_Atom], dict[str, tuple[int, str]]]:
    """Return the atoms, and the lines that describe the cell."""
    rows, records, locations, ended = list[_Atom](), {}, set(), False
    for line_number, line in enumerate(text.split("\n"), 1):
        if not (line := line.strip()):
            continue
        record = line[:6].upper()
        with at_line(line_number):
            if record.startswith(("ATOM", "HETATM")):
                if ended:
                    raise ValueError("holds at least 2 frames, and one structure is needed: keep the one that you mean")
                rows.append(_atom(line.ljust(80), line_number))
                check_atom_count(len(rows))
                locations |= {line[16]} - {" "} if line[12] == " " else set()
                if len(locations) > 1 and rows[-1].name.text in (row.name.text for row in rows[-30:-1]):
                    raise ValueError("atoms have alternative locations: choose one ordered structure")
            elif re.search(r"ATOM +\d|HETATM", line[:16]) and record not in ("REMARK", "REVDAT"):
                raise ValueError("something stands before the atom's record")
            elif record.startswith("MTRIX") and line[59:60] != "1" and not _is_identity_row(line):
                raise ValueError("the copies that MTRIX generates are missing: list every atom")
        ended = ended or (bool(rows) and record.startswith(("END", "MODEL")) and not line.upper().startswith("ENDR"))
        if record in ("CRYST1", "SCALE1", "SCALE2", "SCALE3"):
            records[record] = line_number, line
    if not rows:
        raise ValueError("holds no atoms as PDB")
    return rows, records


def _is_identity_row(line: str) -> bool:
    return numbers(line[10:55].split(), 4) == [float(line[5] == axis) for axis in "1234"]


def _cell_parameters(line: str) -> list[float]:
    """Read the lengths and angles by columns, which may touch, and else as words."""
    columns = [line[start:end].strip() for start, end in ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))]
    return numbers(columns if _is_in_columns(line) else line[6:].split(), 6)


def _is_in_columns(line: str) -> bool:
    return all(line[dot : dot + 1] == "." for dot in (11, 20, 29, 37, 44, 51))


def _space_group(line: str) -> str:
    """Read the symbol, which may run past its columns towards the count of chains that ends the line."""
    rest = line[54:72] if _is_in_columns(line) else "".join(line[6:].split(None, 6)[6:])
    name = re.split("  ", rest.strip())[0]
    return name if name[:1].isalpha() else "P 1"


def _scale(records: dict[str, tuple[int, str]]) -> np.ndarray | None:
    rows = []
    for line_number, line in (records[name] for name in ("SCALE1", "SCALE2", "SCALE3") if name in records):
        with at_line(line_number):
            rows.append(numbers(re.sub(r"(?<=\d)-", " -", line[6:]).split(), 4))
    return np.array(rows) if len(rows) == 3 else None


def _atom(line: str, line_number: int) -> _Atom:
    words = [line[start : start + 8].strip() for start in (30, 38, 46)]
    if any(line[dot] not in ".," for dot in (34, 42, 50)):
        raise ValueError("the coordinates are not finite numbers in PDB's columns 31 to 54")
    name, position = line[12:16].strip(), numbers(words, 3)
    occupancy = (is_number(word := line[54:60].strip()) and number(word)) or 1.0  # many write 0 for "not known"
    # Some programs put the element a column early or late.
    tail = re.fullmatch(
        r" *([A-Za-z]{1,2})? *(?:(\d?)([+-])|([+-]\d)|0)? *", line[75:81] if line[74] == " " else line[76:80]
    )
    stated = tail[1] if tail else line[76:78].strip() * line[76:78].strip().isalpha()
    charge = int(tail[4] or (tail[3] or "+") + (tail[2] or "01"[bool(tail[3])])) if tail else 0
    symbols = [element(stated)] if stated else _elements_of_name(line[12:16], line[17:20].strip())
    candidates = symbols or elements_beginning(name.lstrip(digits))
    return _Atom(
        line_number,
        Name(name, *candidates),
        position,
        charge,
        occupancy,
        not symbols,
        stated or name.lstrip(digits)[:1],
    )


def _elements_of_name(columns: str, residue: str) -> list[str]:
    """List the elements that a name may mean, the likelier first, or none if that is open.

    The format ends a symbol in column 2, but many programs do not.
    """
    name = columns.strip().lstrip(digits)
    candidates = elements_beginning(name)
    if name == residue and name in _IONS:
        return [_IONS[name]]
    if not candidates or name.upper().startswith("DU") or (candidates == ["H"] and name[0] in "Tt"):  # a dummy, or T1
        raise ValueError(f"the name {columns.strip()!r} is not an element, and columns 77 and 78 give none")
    long, short = candidates[0], candidates[-1]
    is_ion = name.rstrip(digits + "+-") == residue.rstrip(digits + "+-") == long.upper()
    if long == short or is_ion or (name[0].isupper() and name[1].islower()) or (name, residue) == ("SE", "MSE"):
        return [long]
    if _RESIDUES.fullmatch(residue.upper()) or (short == "H" and len(name) == 4):  # HG11 is no mercury
        return [short]
    if columns[0].isalpha() and atomic_numbers[long] <= LAST_IN_CRYSTALS:
        return [long, short]
    if atomic_numbers[long] > _HEAVIEST_GUESS:
        return [short]
    # A second letter for the place in a chain, as in CA and ND1, or for the atom that is bound, as in HO2.
    if short in "HO" or (short in "CNSP" and name[1].upper() in "ABGDEZH") or atomic_numbers[long] > 56:
        return [short, long]
    return []
