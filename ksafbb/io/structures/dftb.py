"""Reads the gen files of DFTB+. ASE's reader fails on comments, and passes over atoms beyond the count."""

from pathlib import Path

import numpy as np
from ase import Atoms

from ..text.words import at_line, check_atom_count
from .rows import rows_of


def parse(text: str, path: Path) -> Atoms:
    if len(rows := rows_of(text)) < 3:
        raise ValueError("cannot be read as gen: it ends before the positions")
    head, names, *rows = rows
    count, kind = head.whole(0), head.word(1).upper()
    with at_line(head.line):
        check_atom_count(count)
        if kind not in ("C", "S", "F"):
            raise ValueError(f"the kind of geometry is C, S or F, and {kind!r:.40} is unsupported")
        given = sum(len(row.words) > 3 for row in rows)
        if not given or given != count:
            raise ValueError(f"the atom count is {count}, but {given} atoms follow")
        if kind != "C" and len(rows) != count + 4:
            raise ValueError("an origin and three vectors must follow the atoms of a periodic geometry")
    for row in rows[:count]:
        if not 1 <= row.whole(1) <= len(names.words):
            raise ValueError(f"line {row.line}: line {names.line} names no species {row.words[1]:.40}")
    symbols = [names.symbol(row.whole(1) - 1) for row in rows[:count]]
    coordinates = np.array([row.vector(2) for row in rows[:count]])
    if kind == "C":
        return Atoms(symbols, coordinates)
    cell = np.array([row.vector() for row in rows[-3:]])
    return Atoms(symbols, coordinates @ cell if kind == "F" else coordinates, cell=cell, pbc=True)
