"""Finds which word of an XYZ row holds the element, the coordinates, and any other quantity."""

import re
import warnings
from typing import NamedTuple

from ase.data import atomic_masses, atomic_masses_common, atomic_numbers, chemical_symbols

from ...text.words import element, fields, is_number, number

LABEL_COLUMN = "species_label"  # for the labels of a pw.x job's species
_CHARGES = ("initial_charges", "charges", "charge", "partial_charges", "formal_charges", "mulliken", "q")
# For a column that is read: other names, whose meaning or unit depends on the program, and what to do about them.
_NOT_READ = {
    "initial_magmoms": ({"magmoms", "magmom", "magnetic_moments"}, "name it initial_magmoms to start from it"),
    "masses": ({"mass"}, "for dynamics or phonons, name it masses and give it in amu"),
    "momenta": ({"vel", "velo", "velocity", "velocities"}, "for dynamics, give momenta in ASE's units"),
}


class Columns(NamedTuple):
    element: int = 0
    position: int = 1
    moment: range = range(0)  # one number, or a vector
    charge: int | None = None
    label: int | None = None  # of a pw.x job's species
    free: range = range(0)  # ASE's move_mask
    mass: int | None = None
    momentum: range = range(0)  # in ASE's units

    @property
    def width(self) -> int:
        single = (column or 0 for column in (self.charge, self.label, self.mass))
        return 1 + max(self.element, self.position + 2, *single, *self.moment, *self.free, *self.momentum)


def words_of(line: str) -> list[str]:
    """Split a row into words. Mathematica writes 1e-6 as 1*^-6, and so does the QM9 set."""
    return fields(line.partition("#")[0].replace('"', " ").replace("*^", "e"))


def declared(properties: str) -> Columns:
    """Return the columns that extended XYZ's Properties declares."""
    words, spans, column, label = properties.lower().split(":"), dict[str, range](), 0, None
    if len(words) % 3 or not all(re.fullmatch("[0-9]{1,6}", width) for width in words[2::3]):
        raise ValueError(f"Properties={properties:.60} is not a list of name:type:columns")
    for name, width in zip(words[::3], map(int, words[2::3]), strict=True):
        if name == LABEL_COLUMN or (name == "species" and name in spans):
            label = column
        spans.setdefault(name, range(column, column + width))
        column += width
    if len(moment := spans.get("initial_magmoms", range(0))) not in (0, 1, 3):
        raise ValueError(f"initial_magmoms has {len(moment)} columns, and a moment has one or three")
    starts = {name: span.start for name, span in spans.items()}
    if "pos" not in starts or not {"species", "z"} & set(starts):
        raise ValueError("Properties must name the columns species and pos")
    for name, (others, remedy) in _NOT_READ.items():
        if name not in spans and (found := others & set(spans)):
            warnings.warn(f"the column {min(found)} is not read: {remedy}", stacklevel=2)
    charge = next((starts[name] for name in _CHARGES if len(spans.get(name, ())) == 1), None)
    free = spans["move_mask"] if len(spans.get("move_mask", ())) in (1, 3) else range(0)
    momentum = spans["momenta"] if len(spans.get("momenta", ())) == 3 else range(0)
    symbol = starts.get("species", starts.get("z", 0))
    return Columns(symbol, starts["pos"], moment, charge, label, free, starts.get("masses"), momentum)


def _symbol(word: str) -> str | None:
    try:
        return element(word)
    except ValueError:
        return None


def _is_nuclear_charge(words: list[str]) -> bool:
    """Tell whether the second word is the atomic number, which GAMESS puts before the coordinates."""
    looks_so = len(words) > 4 and re.fullmatch(r"[1-9]\d{0,2}(\.0?)?", words[1]) and is_number(words[4])
    return bool(looks_so) and _symbol(words[1]) == _symbol(words[0])


def _is_numbered(words: list[str]) -> bool:
    """Tell whether a row's number seems to stand before its element."""
    if len(words) < 5 or not words[0].isdecimal() or not _symbol(words[1]):
        return False
    return not is_number(words[1]) or (words[1].isdecimal() and "." in words[4])


def inferred(rows: list[list[str]]) -> Columns:
    """Infer the columns from the rows. Another layout than element, x, y, z counts only if every row has it."""
    if not rows:
        return Columns()
    if all(map(_is_numbered, rows)):
        numbering = [words[0] for words in rows]
        in_order = any(numbering == [str(first + i) for i in range(len(rows))] for first in (0, 1))
        if in_order or not any(is_number(words[1]) for words in rows):
            has_type = all(
                len(words) == 6 and words[2] == "0" and "." in words[5] for words in rows
            )  # Gaussian's output
            return Columns(1, 3 if has_type else 2)
    if all(map(_is_nuclear_charge, rows)) and any(_symbol(words[0]) != chemical_symbols[1] for words in rows):
        return Columns(0, 2)
    if all(len(words) == 4 and is_number(words[0]) and not is_number(words[3]) and _symbol(words[3]) for words in rows):
        return Columns(3, 0)
    return Columns(0, 2) if _has_column_before_coordinates(rows) else Columns()


def has_extra_whole_number(words: list[str]) -> bool:
    """Tell whether a whole number stands between the element and three numbers with decimal points."""
    decimals = [word for word in words[2:5] if "." in word and is_number(word)]
    return len(decimals) == 3 and re.fullmatch(r"[+-]?[0-9]{1,6}", words[1]) is not None


def _is_mass(words: list[str]) -> bool:
    """Tell whether the second word is the element's standard atomic weight, or its commonest isotope's mass."""
    symbol = _symbol(words[0]) if len(words) > 4 and is_number(words[1]) and is_number(words[4]) else None
    return symbol is not None and any(
        abs(float(words[1].lower().replace("d", "e")) - masses[atomic_numbers[symbol]]) < 0.02
        for masses in (atomic_masses, atomic_masses_common)
    )


def _has_column_before_coordinates(rows: list[list[str]]) -> bool:
    """Tell whether the second column counts the atoms from 1, or holds their masses."""
    if len(rows) < 2:
        return False
    counts = all(has_extra_whole_number(words) and words[1] == str(place) for place, words in enumerate(rows, 1))
    return counts or all(map(_is_mass, rows))


def freeze_flags(rows: list[list[str]]) -> list[int | None]:
    """Return each row's Gaussian freeze flag, which follows the element: -1 holds the atom, and 0 leaves it free.

    A row without one has None. Flags are told from x by a -1 among them, or by rows that have none.
    """
    flags = [int(words[1]) if has_extra_whole_number(words) and words[1] in ("0", "-1") else None for words in rows]
    others = [words for words, flag in zip(rows, flags, strict=True) if flag is None]
    is_clear = (-1 in flags or bool(others)) and not any(len(words) > 4 and is_number(words[4]) for words in others)
    return flags if is_clear else [None] * len(rows)


def atom_of(words: list[str], columns: Columns) -> tuple[str, list[float]]:
    if len(words) < columns.width:
        more = f" in {columns.width} columns" * (columns.width > 4)
        raise ValueError(f"expected an element and three coordinates{more}, not {' '.join(words)!r:.60}")
    symbol = element(words[columns.element])
    if columns == Columns() and (_is_nuclear_charge(words) or (_is_numbered(words) and is_number(words[1]))):
        raise ValueError(f"{words[1]!r} may be a coordinate or an atomic number: keep the element and x, y, z alone")
    return symbol, [number(word) for word in words[columns.position : columns.position + 3]]


def is_atom(words: list[str], columns: Columns | None = None) -> bool:
    try:
        atom_of(words, columns or inferred([words]))
    except ValueError:
        return False
    return True
