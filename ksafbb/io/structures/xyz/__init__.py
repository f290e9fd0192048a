"""Reads XYZ and extended XYZ files."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ...job import MARK
from ...text.words import MOST_ATOMS, at_line, check_atom_count, is_number, number, numbers
from ..charges import honour_charges, warn_of_charges
from ..constraints import fix
from ..isotopes import weigh_isotopes
from .columns import Columns, atom_of, declared, freeze_flags, has_extra_whole_number, inferred, is_atom, words_of
from .comment import cell_of, length_unit, options_of, pairs_of

_COUNT = re.compile(r"""["']?(\d{1,12})["']?( ++atoms?)?[ ,;]*+(#.*)?""", re.IGNORECASE)
_VECTOR = re.compile(r"tv|vec(tor)?[123]:?", re.IGNORECASE)  # as Gaussian, ADF and Open Babel name the cell's
_MOST_ROWS = 2 * MOST_ATOMS  # beyond which the file is refused, or goes on with other things


class _Row(NamedTuple):
    line: int
    text: str
    words: list[str]


def parse(text: str, path: Path) -> Atoms:
    """Read the atoms. The count and the comment may be missing. Blank lines and those that begin with # are skipped."""
    count, comment, rows = _sections(text)
    with at_line(comment.line):
        pairs = pairs_of(comment.text)
        cell, periodic = cell_of(pairs)
        unit = 1.0 if MARK in pairs else length_unit(comment.text, cell is not None)  # a job's words are no title
        columns = declared(pairs["properties"]) if "properties" in pairs else None
    vectors = [row for row in rows if _VECTOR.fullmatch(row.words[0])]
    rows = _atom_rows([row for row in rows if not _VECTOR.fullmatch(row.words[0])], count, columns)
    if vectors:
        cell, periodic = _cell_of_rows(vectors, cell), [True] * 3
    frozen: list[bool] = []
    if columns is None:
        rows, frozen = _without_freeze_flags(rows)
        columns = inferred([row.words for row in rows])
    symbols, positions = [], np.zeros((len(rows), 3))
    for index, row in enumerate(rows):
        with at_line(row.line):
            symbol, positions[index] = atom_of(row.words, columns)
        symbols.append(symbol)
    if "properties" not in pairs:
        _refuse_unclear_column(rows, columns)
    if count and _count(count.text) not in (len(rows), len(rows) + len(vectors)):
        raise ValueError(f"line {count.line}: the atom count is {_count(count.text)}, but {len(rows)} atoms follow")
    if not rows and cell is None:
        raise ValueError("there are no atoms")
    atoms = Atoms(symbols, positions * unit, cell=None if cell is None else cell * unit, pbc=periodic)
    atoms.info = options_of(comment.text, pairs, atoms)
    weigh_isotopes(atoms, [row.words[columns.element] for row in rows])
    _read_other_columns(atoms, rows, columns, "properties" in pairs)
    fix(atoms, np.repeat(frozen, 3).reshape(-1, 3), along="xyz")
    return atoms


def _without_freeze_flags(rows: list[_Row]) -> tuple[list[_Row], list[bool]]:
    """Take Gaussian's freeze flags out of the rows, and return which atoms they hold."""
    flags = freeze_flags([row.words for row in rows])
    plain = [
        row if flag is None else row._replace(words=[row.words[0], *row.words[2:]])
        for row, flag in zip(rows, flags, strict=True)
    ]
    return plain, [flag == -1 for flag in flags]


def _refuse_unclear_column(rows: list[_Row], columns: Columns) -> None:
    """Raise if every row has a whole number where x should be, and three decimals after it."""
    if columns == Columns() and len(rows) > 1 and all(has_extra_whole_number(row.words) for row in rows):
        raise ValueError(
            f"line {rows[0].line}: the second column, {rows[0].words[1]!r}, may be x or an extra column such as a "
            "freeze flag: remove it, or write x with a decimal point"
        )


def _count(line: str) -> int | None:
    match = _COUNT.fullmatch(line.strip())
    return int(match[1]) if match else None


def _looks_numeric(words: list[str]) -> bool:
    """Tell whether a line was meant as an atom, and so must not pass for a title."""
    return sum(bool(re.match(r"[+-]?[.,]?\d", word)) for word in words[1:]) >= 2


def _sections(text: str) -> tuple[_Row | None, _Row, list[_Row]]:
    """Return the count, the comment, and the rows that follow."""
    lines = [(line_number, line) for line_number, line in enumerate(text.split("\n"), 1) if line.strip(" ,;")]
    rows = [_Row(line_number, line, words_of(line)) for line_number, line in lines[:_MOST_ROWS]]
    start = next((i for i, row in enumerate(rows) if row.words), 0)
    count = rows[start] if rows and _count(rows[start].text) is not None else None
    stated = count and _count(count.text)
    with at_line(count and count.line):
        check_atom_count(stated or 0)
    before, rows = rows[:start], rows[start + (count is not None) :]
    comment = before[-1] if before and not count else _Row(0, "", [])
    if rows:
        adjacent = rows[0].line == (count.line + 1 if count else 0)
        if not is_atom(rows[0].words):
            if adjacent or "=" in rows[0].text or not _looks_numeric(rows[0].words):
                comment = rows.pop(0)
        elif adjacent and sum(is_atom(row.words) for row in rows) > (stated or 0):
            raise ValueError(f"line {rows[0].line} is an atom in the comment's place, one more than the count")
    if len(lines) > _MOST_ROWS and sum(bool(row.words) for row in rows) <= (stated or MOST_ATOMS):
        raise ValueError(f"the file has more lines than the limit of {_MOST_ROWS}")
    return count, comment, [row for row in rows if row.words]


def _atom_rows(rows: list[_Row], count: _Row | None, columns: Columns | None) -> list[_Row]:
    """Drop the text that some programs add after the last atom."""
    stated = _count(count.text) if count else None
    for index, row in enumerate(rows):
        if index and _count(row.text) is not None and (index != stated or len(rows) > index + 1):
            raise ValueError(
                f"line {row.line}: a second frame begins here, and one structure is needed: keep the one that you mean"
            )
    rest = rows[stated:] if stated else []
    begins_as_atom = rest and not is_number(rest[0].words[0]) and _looks_numeric(rest[0].words)
    if not rest or any(is_atom(row.words, columns) for row in rest) or (begins_as_atom and len(rest[0].words[0]) <= 3):
        check_atom_count(len(rows))
        return rows
    is_matrix = sum(len(row.words) == 3 and all(map(is_number, row.words)) for row in rest) >= 3
    for row in rest:
        if is_matrix or re.search(r"charge|chrg|mult|spin|uhf|cell|latt|box|pbc|bohr|unit", row.text, re.IGNORECASE):
            warnings.warn(f"line {row.line}: {row.text.strip()!r:.60}, after the last atom, is not read", stacklevel=2)
            break
    return rows[:stated]


def _cell_of_rows(rows: list[_Row], lattice: np.ndarray | None) -> np.ndarray:
    if len(rows) != 3 or lattice is not None:
        raise ValueError(f"line {rows[0].line}: a cell takes three vectors, given once, and {len(rows)} are here")
    vectors = []
    for row in rows:
        with at_line(row.line):
            vectors.append(numbers(row.words[1:], 3))
    return np.array(vectors)


def _column(rows: list[_Row], index: int) -> list[float]:
    values = []
    for row in rows:
        with at_line(row.line):
            values.append(number(row.words[index]))
    return values


def _read_other_columns(atoms: Atoms, rows: list[_Row], columns: Columns, are_declared: bool) -> None:
    if (moments := np.array([_column(rows, index) for index in columns.moment])).any():
        atoms.set_initial_magnetic_moments(moments[0] if len(moments) == 1 else moments.T)
    if columns.charge is not None:
        honour_charges(atoms, _column(rows, columns.charge), "the atoms' charges")
    if columns.label is not None:
        atoms.new_array("species", np.array([row.words[columns.label][:40] for row in rows]))
    if columns.mass is not None:
        atoms.set_masses(_column(rows, columns.mass))
    if columns.momentum and rows:
        atoms.set_momenta(np.transpose([_column(rows, index) for index in columns.momentum]))
    if columns.free and rows:
        fixed = np.array([[row.words[index][0] in "Ff" for index in columns.free] for row in rows])
        fix(atoms, np.broadcast_to(fixed, (len(rows), 3)), along="xyz")
    trailing = {tuple(row.words[columns.width :]) for row in rows}
    are_flags = all(len(words) == 3 and set(words) <= set("01TF") for words in trailing)
    if not are_declared and are_flags and len({word for words in trailing for word in words}) > 1:
        warnings.warn("the last three columns may fix atoms, and are not read: name them move_mask", stacklevel=2)
    last = [row.words[-1] for row in rows if len(row.words) == columns.width + 1 and is_number(row.words[-1])]
    if not are_declared and "charge" not in atoms.info and len(last) == len(rows):
        charges = _column(rows, -1)
        if max(map(abs, charges), default=0) < 4 and any(not word.isdecimal() for word in last):
            warn_of_charges(charges, "the last column may hold charges, and they")
