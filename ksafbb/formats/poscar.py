"""VASP's POSCAR and CONTCAR."""

import re
from pathlib import Path

from ase import Atoms

from .guarded import check_numbers, through_ase
from .text import without_fortran_exponents
from .words import check_atom_count, element, is_number


def parse(text: str, path: Path) -> Atoms:
    lines = text.split("\n")
    scale = next((i for i, line in enumerate(lines) if _is_scale(line, lines[i + 1 :])), 1)
    check_numbers(text, lambda line_number, _: line_number > scale)
    body = without_fortran_exponents("\n".join(lines[scale:])).split("\n")
    rows = [re.split("[#!]", line)[0].split() for line in body]
    filled = [row for row in rows if row]
    if len(filled) < 7:
        raise ValueError("cannot be read as POSCAR: it ends before the positions")
    if is_number(filled[4][0]):  # VASP 4 leaves the elements to POTCAR, or by custom to the title
        try:
            filled.insert(4, [element(word) for word in lines[scale - 1].split()[: len(filled[4])]] if scale else [])
        except ValueError:
            filled.insert(4, [])
    if len(filled[4]) != len(filled[5]) or not all(word.isdecimal() for word in filled[5]):
        raise ValueError(
            "the line of elements and the line of their counts, after the cell, are missing or differ in length"
        )
    filled[4] = [element(re.split("[_/]", word)[0]) for word in filled[4]]
    count, first = sum(map(int, filled[5])), 8 if filled[6][0][0] in "sS" else 7
    check_atom_count(count)
    if is_number(filled[first - 1][0]):
        raise ValueError("the line that says Direct or Cartesian is missing")
    given = next((i for i, row in enumerate(filled[first:]) if not is_number(row[0])), len(filled) - first)
    if given not in (count, 2 * count) and not given > 2 * count:  # a CONTCAR adds velocities
        raise ValueError(f"the atom count is {count}, but {given} positions follow")
    if (
        given > count
        and [] not in rows[rows.index(filled[first + count - 1]) : len(rows) - rows[::-1].index(filled[-1])]
    ):
        raise ValueError(f"the atom count is {count}, but {given} positions follow")
    tidy = [*filled[:6], filled[first - 1], *(row[:3] for row in filled[first : first + count])]
    return through_ase("title\n" + "".join(" ".join(row) + "\n" for row in tidy), "vasp", "POSCAR")


def _is_scale(line: str, following: list[str]) -> bool:
    """The scale is the line before exactly three rows of a cell and a line of elements or counts."""
    rows = [row for row in (re.split("[#!]", text)[0].split() for text in [line, *following[:40]]) if row][:5]
    if not line.strip() or len(rows) < 5 or not is_number(rows[0][0]):
        return False
    return all(len(row) >= 3 for row in rows[1:4]) and not any("." in word for word in rows[4][:1])
