"""Reads VASP's POSCAR and CONTCAR."""

import itertools
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from ..text.words import at_line, check_atom_count, element, fields, integer, is_number, numbers, symbol_of
from .constraints import fix
from .isotopes import weigh_isotopes

_FLAG = re.compile(r"\.?(t|f|true|false)\.?", re.IGNORECASE)
_LONGEST_PREAMBLE = 50  # lines before the scale


class _Row(NamedTuple):
    line: int
    words: list[str]
    comment: str

    @property
    def is_numeric(self) -> bool:
        """Tell whether the row was meant as numbers, so that a slip in a number is reported as one."""
        return bool(re.match(r"[+-]?([.,]?\d|nan$|inf$)", self.words[0], re.IGNORECASE))

    def numbers(self, count: int) -> list[float]:
        with at_line(self.line):
            return numbers(self.words, count)


def parse(text: str, path: Path) -> Atoms:
    lines = text.split("\n")
    rows = [row for row in itertools.starmap(_row, enumerate(lines, 1)) if row.words]
    start = next(
        (i for i in range(_LONGEST_PREAMBLE) if _is_scale(rows[i : i + 5])), int(bool(rows) and rows[0].line == 1)
    )
    rows = rows[start:]
    if len(rows) < 6:
        raise ValueError("cannot be read as POSCAR: it ends before the positions")
    cell, scale = _cell(rows[:4])
    name_rows = [*itertools.takewhile(lambda row: not row.is_numeric, rows[4:])]
    counts, used = _counts(rows[4 + len(name_rows) :], sum(len(row.words) for row in name_rows), rows[4].line)
    head, rest = rows[: 4 + len(name_rows) + used], rows[4 + len(name_rows) + used :]
    selective = bool(rest) and rest[0].words[0][0] in "sS"
    cartesian, rest = _mode([*head, *rest[:selective]], rest[selective:])
    places = _position_rows(rest, sum(counts), head[-1].line)
    title = next((line for line in reversed(lines[: rows[0].line - 1]) if line.strip()), "")
    symbols = _symbols(name_rows, counts, places, title)
    coordinates = np.array([row.numbers(3) for row in places])
    atoms = Atoms(symbols, coordinates * scale if cartesian else coordinates @ cell, cell=cell, pbc=True)
    if names := [word for row in name_rows for word in row.words]:
        weigh_isotopes(atoms, np.repeat(names, counts).tolist())
    if (velocities := _velocities(rest[len(places) :], len(places))) is not None:
        atoms.set_velocities(velocities)
    if selective:
        fix(atoms, np.array([_fixed(row) for row in places]), along="cell")
    return atoms


def _row(line_number: int, line: str) -> _Row:
    text, *comment = re.split("[#!]", line, maxsplit=1)
    if "-" in text:  # wide numbers may touch
        text = re.sub(r"(?<=\.\d{8})(\d*+)(?=-\d+\.)", r"\1 ", text)
    return _Row(line_number, fields(text), "".join(comment))


def _is_scale(rows: list[_Row]) -> bool:
    """Tell whether the first row is the scale, which three rows of a cell and one of elements or counts follow."""
    if len(rows) < 5 or not is_number(rows[0].words[0]):
        return False
    return all(len(row.words) >= 3 and row.is_numeric for row in rows[1:4]) and "." not in rows[4].words[0]


def _cell(rows: list[_Row]) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell, and the scale along x, y and z. A negative scale is the volume."""
    is_triple = len(rows[0].words) >= 3 and all(map(is_number, rows[0].words[:3]))
    scale, cell = np.array(rows[0].numbers(3 if is_triple else 1)), np.array([row.numbers(3) for row in rows[1:]])
    if not scale.all() or (is_triple and scale.min() < 0):
        raise ValueError(f"line {rows[0].line}: the scale is zero, or one of three is negative")
    if scale[0] < 0:
        scale = np.cbrt(-scale / (abs(np.linalg.det(cell)) or 1))
    return cell * scale, scale


def _counts(rows: list[_Row], names: int, line_number: int) -> tuple[list[int], int]:
    """Return the counts, and how many rows hold them: VASP wraps them after 20."""
    counts, used = list[int](), 0
    for row in rows:
        words = [*itertools.takewhile(lambda word: word[0].isdigit(), row.words)]
        if not words or not all(word.isdecimal() for word in words) or 0 < names <= len(counts):
            break
        with at_line(row.line):
            counts, used = counts + [integer(word) for word in words], used + 1
            check_atom_count(max(sum(counts), len(counts)))
        if not names and len(words) != 20:
            break
    if not sum(counts) or names not in (0, len(counts)):
        raise ValueError(
            f"line {line_number}: the line of elements and the line of their counts are missing or differ in length"
        )
    return counts, used


def _mode(head: list[_Row], rest: list[_Row]) -> tuple[bool, list[_Row]]:
    """Return whether the positions are Cartesian, and the rows from them on. VASP takes an empty line for Direct."""
    if not rest:
        raise ValueError("cannot be read as POSCAR: it ends before the positions")
    if not rest[0].is_numeric:
        letter = rest[0].words[0].strip("'\"")[:1].lower()
        if letter not in ("c", "k", "d", "f", "r"):
            warnings.warn(
                f"line {rest[0].line}: {rest[0].words[0]!r:.40} means Direct, as it does to VASP", stacklevel=2
            )
        return letter in ("c", "k"), rest[1:]
    if rest[0].line != head[0].line + len(head) + 1 or rest[0].line != head[-1].line + 2:
        raise ValueError(f"line {rest[0].line}: the line that says Direct or Cartesian is missing")
    return False, rest


def _position_rows(rows: list[_Row], count: int, line_of_counts: int) -> list[_Row]:
    """Return the rows of positions. Velocities or a grid may follow, after an empty line or a heading."""
    given = next((i for i, row in enumerate(rows) if not row.is_numeric), len(rows))
    if given != count and not (given >= 2 * count and rows[count].line > rows[count - 1].line + 1):
        raise ValueError(f"line {line_of_counts}: the atom count is {count}, but {given} positions follow")
    for previous, row in itertools.pairwise(rows[count - 1 :]):
        is_mode = row.words[0].lower().startswith(("direct", "cart"))
        has_counts = row.line > rows[count].line and all(word.isdecimal() for word in previous.words)
        if row.words[0].lower().startswith("selective") or (is_mode and (has_counts or "=" in "".join(row.words))):
            raise ValueError(f"line {row.line}: a second frame has its positions here, and one structure is needed")
    return rows[:count]


def _velocities(rows: list[_Row], count: int) -> np.ndarray | None:
    """Read any velocities from the rows after the positions. They are in Å/fs, and the scale does not apply."""
    if rows and rows[0].words[0][0] in "lL":  # the cell's: a heading, a state, three velocities and three vectors
        rows = rows[8:]
    mode, rows = (rows[0].words[0], rows[1:]) if rows and not rows[0].is_numeric else ("Cartesian", rows)
    is_grid = len(rows) > 1 and all(word.isdecimal() and word.strip("0") for word in rows[0].words)
    if not rows or not rows[0].is_numeric or (is_grid and len(rows) != count):  # as in a CHGCAR
        return None
    try:
        velocities = np.array([row.numbers(3) for row in rows[:count]])
        if not velocities.any():
            return None
        if len(velocities) < count:
            raise ValueError(f"there are {len(velocities)} for {count} atoms")
        if mode[0] not in "cCkK":
            raise ValueError("Direct ones count in VASP's time step, so give them as Cartesian, in Å/fs")
    except ValueError as error:  # they matter to dynamics alone
        warnings.warn(f"the velocities from line {rows[0].line} on are not read: {error}", stacklevel=2)
        return None
    return velocities / units.fs


def _fixed(row: _Row) -> list[bool]:
    return [flag.lstrip(".")[0] in "fF" for flag in row.words[3:6]] if _has_flags(row) else [False] * 3


def _has_flags(row: _Row) -> bool:
    return len(row.words) >= 6 and all(map(_FLAG.fullmatch, row.words[3:6]))


def _label(row: _Row) -> str | None:
    """Return the element that many programs write after a position, as Fe, Fe1 or Fe2+."""
    words = row.words[6 if _has_flags(row) else 3 :] + row.comment.split()
    label = re.match(r"(?!T$)([A-Za-z]{1,2})(?![A-Za-z])", words[0]) if words else None
    return symbol_of(label[1]) if label else None


def _symbols(name_rows: list[_Row], counts: list[int], places: list[_Row], title: str) -> list[str]:
    """Return the elements. VASP 4 leaves them to POTCAR, or by custom to the rows or the title."""
    names, labels = [], [label for row in places if (label := _label(row))]
    for row in name_rows:
        with at_line(row.line):
            names += [element(re.split(r"[_/.+]", word.strip("'\""))[0]) for word in row.words]
    if not names and len(labels) == len(places):
        kinds = np.repeat(range(len(counts)), counts).tolist()
        if len(set(zip(kinds, labels, strict=True))) != len(set(kinds)):
            raise ValueError(f"line {places[0].line}: the elements after the positions do not follow the counts")
        return labels
    symbols = np.repeat(names or _from_title(title, counts), counts).tolist()
    if len(labels) == len(places) and labels != symbols:
        warnings.warn("the elements after the positions differ from the line of elements, which is used", stacklevel=2)
    return symbols


def _from_title(title: str, counts: list[int]) -> list[str]:
    """Read the elements from words such as Ga As or Ga4 As4, or a formula such as TiO2 that fits the counts."""
    words = title.strip(" #!").replace(",", " ").split()
    spaced = [re.fullmatch(r"([A-Za-z]{1,2})(\d{0,6})(_[a-zGW_]+)?", word) for word in words[: len(counts)]]
    terms, used = [(term[1], term[2]) for term in spaced if term], len(counts)
    if len(terms) < len(counts) and re.fullmatch(r"([A-Z][a-z]?\d{0,6}){2,20}", "".join(words[:1])):
        terms, used = [(letters, count or "1") for letters, count in re.findall(r"([A-Z][a-z]?)(\d*)", words[0])], 1
    names = [name for letters, _ in terms if (name := symbol_of(letters))]
    ratios = {count / (int(stated) or np.inf) for (_, stated), count in zip(terms, counts, strict=False) if stated}
    may_be_a_group = bool(words) and re.fullmatch(r"[PCIF]\d+", words[0]) and len(counts) == 1 and ratios != {1}
    if not len(names) == len(terms) == len(counts) or len(ratios) > 1 or may_be_a_group:
        raise ValueError("the elements are not named: add their line before the counts, as VASP 5 has it")
    if len(words) > used or used < len(counts):
        warnings.warn(f"the elements {' '.join(names)} are taken from the title {title.strip()!r:.60}", stacklevel=2)
    return names
