"""Reads MDL's MOL and SDF files, V2000 and V3000. ASE's reader drops their charges and radicals."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

from ase import Atoms

from ..text.words import at_line, check_atom_count, element, integer, numbers
from .isotopes import weigh_isotopes

_UNPAIRED = {0: 0, 1: 0, 2: 1, 3: 2}  # by the code of a radical: none, singlet, doublet, triplet
_BONDS = {"C": 4, "N": 3, "O": 2, "S": 2, "P": 3, "B": 3, "Si": 4}  # the fewest of a neutral atom


class _Molecule(NamedTuple):
    symbols: list[str]
    names: list[str]  # as they are written
    positions: list[list[float]]
    charges: dict[int, int]  # by the atom's number, from 1
    radicals: dict[int, int]
    bonds: list[list[int]]  # order and two atoms


def parse(text: str, path: Path) -> Atoms:
    first, _, rest = text.partition("\n$$$$")
    if re.search(r"^M +END", rest, re.MULTILINE):
        raise ValueError(f"line {first.count(chr(10)) + 3}: a second molecule begins here, and one structure is needed")
    lines = [(line_number, line) for line_number, line in enumerate(first.split("\n"), 1) if line.strip()]
    start = next((i for i, (_, line) in enumerate(lines[:9]) if re.search("V[23]000 *$", line, re.IGNORECASE)), None)
    start = next((i for i, (at, _) in enumerate(lines) if at == 4), None) if start is None else start
    if start is None:
        raise ValueError("cannot be read as MOL: the line of counts is missing")
    molecule = _Molecule([], [], [], {}, {}, [])
    (_read_v3000 if "V3000" in lines[start][1].upper() else _read_v2000)(lines[start:], molecule)
    if not molecule.symbols:
        raise ValueError("holds no atoms as MOL")
    if not set(molecule.radicals.values()) <= set(_UNPAIRED):
        raise ValueError("a radical's code is not 1, 2 or 3")
    if any(line[20:22] == "2D" for _, line in lines[:start]) and not any(z for _, _, z in molecule.positions):
        warnings.warn("the MOL file is marked 2D: it may be a drawing, and no geometry", stacklevel=2)
    _warn_of_implied_hydrogens(molecule)
    stated = {
        "charge": sum(molecule.charges.values()),
        "spin": sum(map(_UNPAIRED.__getitem__, molecule.radicals.values())),
    }
    atoms = Atoms(molecule.symbols, molecule.positions, info={key: value for key, value in stated.items() if value})
    return weigh_isotopes(atoms, molecule.names)


def _integers(line: str, count: int) -> list[int]:
    """Read fields of three columns, which touch from 100 on, or words where the columns were lost."""
    columns = [line[3 * i : 3 * i + 3] for i in range(count)]
    in_columns = all(re.fullmatch(r" *\d+", column) and len(column) == 3 for column in columns)
    words = [column.strip() for column in columns] if in_columns else [*line.split(), *[""] * count][:count]
    return [integer(word) for word in words]


def _read_v2000(lines: list[tuple[int, str]], molecule: _Molecule) -> None:
    with at_line(lines[0][0]):
        count, bonds = _integers(lines[0][1], 2)
        check_atom_count(count)
        if not 0 <= min(count, bonds) <= count + bonds < len(lines):
            raise ValueError(f"{count} atoms and {bonds} bonds are stated, but {len(lines) - 1} lines follow")
    for atom, (line_number, line) in enumerate(lines[1 : 1 + count], 1):
        words = [*re.sub(r"(?<=\d)-", " -", line).split(), "", "0", "0"]
        with at_line(line_number):
            molecule.positions.append(numbers(words, 3))
            molecule.symbols.append(element(words[3]))
            molecule.names.append(words[3])
            code = integer(words[5] or "0")  # 1 to 7 are +3 to -3, with a doublet in place of 0
        molecule.charges[atom], molecule.radicals[atom] = (4 - code) * (0 < code < 8), 2 * (code == 4)
    for line_number, line in lines[1 + count : 1 + count + bonds]:
        with at_line(line_number):
            one, other, order = _integers(line, 3)
        molecule.bonds.append([order, one, other])
    rest = [(line_number, line.upper().split()) for line_number, line in lines[1 + count + bonds :]]
    if rest and "." in rest[0][1][0]:
        raise ValueError(f"line {rest[0][0]}: more atoms follow than the {count} that are stated")
    properties = [(line_number, words) for line_number, words in rest if words[:2] in (["M", "CHG"], ["M", "RAD"])]
    if properties:  # which supersede the codes
        molecule.charges.clear()
        molecule.radicals.clear()
    for line_number, words in properties:
        with at_line(line_number):
            values = [integer(word) for word in words[2:]]
            if not values or len(values) != 1 + 2 * values[0]:
                raise ValueError(f"M  {words[1]} takes a count, and so many pairs of an atom and a value")
        (molecule.charges if words[1] == "CHG" else molecule.radicals).update(
            zip(values[1::2], values[2::2], strict=True)
        )


def _read_v3000(lines: list[tuple[int, str]], molecule: _Molecule) -> None:
    section, count, words = "", None, list[str]()
    for line_number, line in lines:
        words = (words[:-1] if words[-1:] == ["-"] and len(words) < 100 else []) + line.upper().split()[2:]
        with at_line(line_number):
            if len(words) < 2 or words[-1] == "-":
                continue
            if words[0] in ("BEGIN", "END"):
                section = words[1] * (words[0] == "BEGIN")
            elif words[0] == "COUNTS":
                check_atom_count(count := integer(words[1]))
            elif section == "BOND":
                molecule.bonds.append([int(value) for value in numbers(words[1:], 3)])
            elif section == "ATOM":
                molecule.symbols.append(element(words[1]))
                molecule.names.append(words[1])
                molecule.positions.append(numbers(words[2:], 3))
                check_atom_count(len(molecule.symbols))
                for key, _, value in (word.partition("=") for word in words[5:]):
                    if key in ("CHG", "RAD"):
                        (molecule.charges if key == "CHG" else molecule.radicals)[integer(words[0])] = integer(value)
    if count != len(molecule.symbols):
        raise ValueError(f"the atom count is {count}, but {len(molecule.symbols)} atoms follow")


def _warn_of_implied_hydrogens(molecule: _Molecule) -> None:
    """Warn if the bonds imply hydrogens, which the format lets go unsaid. An aromatic bond has the code 4."""
    bonded: dict[int, float] = {}
    for order, *ends in molecule.bonds:
        for atom in ends:
            bonded[atom] = bonded.get(atom, 0) + (1.5 if order == 4 else order)
    for atom, symbol in enumerate(molecule.symbols, 1):
        is_plain = not molecule.charges.get(atom) and not molecule.radicals.get(atom)
        if molecule.bonds and is_plain and bonded.get(atom, 0) <= _BONDS.get(symbol, 0) - 1:
            warnings.warn(f"the bonds of atom {atom} ({symbol}) imply hydrogens, which the file lacks", stacklevel=2)
            return
