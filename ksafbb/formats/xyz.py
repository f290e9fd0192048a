"""XYZ and extended XYZ, in ångström."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from .header import HEADER_KEYS, UNREAD_KEYS
from .words import check_atom_count, element, is_number, number

_PAIR = re.compile(r"""(?<![^\s,;#(])(\w+) *= *(?:"([^"]*)"|'([^']*)'|\{([^{}]*)\}|(\S+))""")
_TRUTH = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_LONGEST_COMMENT = 20_000


class _Columns(NamedTuple):
    element: int = 0
    position: int = 1
    moment: int | None = None


def _columns(properties: str | None) -> _Columns:
    if properties is None:
        return _Columns()
    words, starts, column = properties.lower().split(":"), {}, 0
    if len(words) % 3 or not all(width.isdecimal() for width in words[2::3]):
        raise ValueError(f"Properties={properties:.60} is not a list of name:type:columns")
    for name, width in zip(words[::3], map(int, words[2::3]), strict=True):
        if name == "initial_magmoms" and width != 1:
            raise ValueError("initial_magmoms has several columns, and spin is collinear")
        starts[name], column = column, column + width
    if "pos" not in starts or not {"species", "z"} & set(starts):
        raise ValueError("Properties must name the columns species and pos")
    return _Columns(starts.get("species", starts.get("z", 0)), starts["pos"], starts.get("initial_magmoms"))


def _header(comment: str) -> dict[str, str]:
    if len(comment) > _LONGEST_COMMENT:
        raise ValueError(f"the comment is longer than the limit of {_LONGEST_COMMENT} characters")
    header = {match[1].lower(): match[match.lastindex or 0] for match in _PAIR.finditer(comment)}
    if "lattice" not in header and re.search(r"""\blattice *[=:"]""", comment, re.IGNORECASE):
        raise ValueError('the lattice must be written as Lattice="nine numbers"')
    if (
        re.search(r"\b(bohrs?|units? *[=:] *(a\.?u\.?|nm|pm))(?!\w)", comment, re.IGNORECASE)
        and "lattice" not in header
    ):
        raise ValueError("the comment names another unit, and XYZ is in angstrom: convert the file, or drop the word")
    return header


def _cell(header: dict[str, str]) -> tuple[np.ndarray | None, list[bool]]:
    if "lattice" not in header:
        return None, [False] * 3
    words = re.sub(r"[\[\]]|, ", " ", header["lattice"]).split()
    if len(words) != 9:
        raise ValueError(f'the lattice has {len(words)} entries: write Lattice="nine numbers"')
    flags = header.get("pbc", "T T T").lower().split()
    if len(flags) not in (1, 3) or not set(flags) <= set(_TRUTH):
        raise ValueError('pbc must be three flags, such as pbc="T T T"')
    cell = np.reshape([number(word) for word in words], (3, 3))
    periodic = [_TRUTH[flag] for flag in flags] * (3 // len(flags))
    return cell, periodic


def _words(line: str) -> list[str]:
    """Commas separate only where they cannot be decimal: beside a space, a letter or a decimal point."""
    line = line.partition("#")[0].replace('"', " ").replace(";", " ")
    return (line.replace(",", " ") if "." in line and not re.search(r" [+-]?\d+,\d+( |$)", line) else line).split()


def _atom(line: str, columns: _Columns) -> tuple[str, list[float], float]:
    words = _words(line)
    if len(words) <= max(columns.element, columns.position + 2, columns.moment or 0):
        raise ValueError(f"expected an element and three coordinates, not {line.strip()!r:.60}")
    symbol = element(words[columns.element])
    if columns == _Columns() and len(words) > 4 and _may_be_another_layout(words, symbol):
        raise ValueError(f"{words[1]!r} may be a coordinate or an atomic number: keep the element and x, y, z alone")
    position = [number(word) for word in words[columns.position : columns.position + 3]]
    return symbol, position, 0.0 if columns.moment is None else number(words[columns.moment])


def _may_be_another_layout(words: list[str], symbol: str) -> bool:
    """GAMESS puts the nuclear charge before the coordinates."""
    return bool(re.fullmatch(r"[1-9]\d?(\.0?)?", words[1])) and is_number(words[4]) and element(words[1]) == symbol


def _is_atom(line: str) -> bool:
    try:
        _atom(line, _Columns())
    except ValueError:
        return False
    return True


def _count(line: str) -> int | None:
    match = re.fullmatch(r"(\d{1,12})( +atoms?)?[ ,;]*(#.*)?", line.strip(), re.IGNORECASE)
    return int(match[1]) if match else None


def parse(text: str, path: Path) -> Atoms:
    """The count and the comment may be missing. Blank lines and lines that begin with # are passed over."""
    lines = list(enumerate(text.split("\n"), 1))
    start = next((i for i, (_, line) in enumerate(lines) if _words(line)), 0)
    count = _count(lines[start][1])
    check_atom_count(count or 0)
    comment_line, comment = 0, ""
    rows = [row for row in lines[start + (count is not None) :] if row[1].strip(" ,;")]
    atom_rows = [row for row in rows if _words(row[1])]
    if rows:
        adjacent = count is not None and rows[0][0] == start + 2 and len(atom_rows) > count
        if adjacent and _is_atom(rows[0][1]):
            raise ValueError(
                f"line {start + 2} stands in the comment's place but reads as an atom, one more than the count"
            )
        if not _is_atom(rows[0][1]) and (
            rows[0][0] == start + 2 or "=" in rows[0][1] or not _looks_numeric(rows[0][1])
        ):
            comment_line, comment = rows[0]
    atom_rows = [row for row in atom_rows if row[0] != comment_line]
    line_number = comment_line
    try:
        header = _header(comment)
        columns, (cell, periodic) = _columns(header.get("properties")), _cell(header)
        atoms: list[tuple[str, list[float], float]] = []
        for line_number, line in atom_rows:  # noqa: B007
            if _count(line) is not None and atoms:
                raise ValueError(
                    "a second frame begins here, and one structure is needed: keep the frame that you mean"
                )
            atoms.append(_atom(line, columns))
            check_atom_count(len(atoms))
    except ValueError as error:
        raise ValueError(f"line {line_number}: {error}") from None
    if count is not None and count != len(atoms):
        raise ValueError(f"line {start + 1}: the atom count is {count}, but {len(atoms)} atoms follow")
    if not atoms and cell is None:
        raise ValueError("there are no atoms")
    symbols, positions, moments = zip(*atoms, strict=True) if atoms else ((), np.zeros((0, 3)), ())
    if unread := [key for key in UNREAD_KEYS if key in header]:
        warnings.warn(f"{', '.join(unread)} in the header is not read: give it as an option", stacklevel=2)
    info = {key: header[key] for key in HEADER_KEYS if key in header}
    return Atoms(symbols, positions, magmoms=moments if any(moments) else None, cell=cell, pbc=periodic, info=info)


def _looks_numeric(line: str) -> bool:
    """A line that was meant as an atom, and must not pass for a title."""
    return sum(bool(re.match(r"[+-]?[.,]?\d", word)) for word in line.split()[1:]) >= 2
