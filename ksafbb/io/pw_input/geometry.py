"""Parses the cell and the positions of a pw.x input, and converts them to ångström."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from ase.units import Bohr
from numpy.typing import NDArray

from ..text.words import at_line, check_atom_count, integer, is_number, number, numbers
from .arithmetic import value_of
from .bravais import lattice_in_alat, stated_alat
from .cards import Card, Row
from .source import Source
from .species import Species


class Geometry(NamedTuple):
    """Holds the cell and all atoms, those that a space group adds included."""

    cell: NDArray  # (vector, xyz)
    alat: float
    ibrav: int  # as given, or as the space group implies
    cell_unit: str | None  # that of the card CELL_PARAMETERS, if there is one: alat, bohr or angstrom
    position_unit: str  # that of the card ATOMIC_POSITIONS: one of those, crystal or crystal_sg
    kinds: NDArray  # each atom's index among the species
    positions: NDArray  # (atom, xyz)
    fixed: NDArray  # (atom, xyz), the components of the force that are set to zero


def read_sites(source: Source, species: list[Species]) -> tuple[str, list[Row], NDArray]:
    """Return the unit of ATOMIC_POSITIONS, its rows, and each row's index among the species."""
    card = source.card("ATOMIC_POSITIONS")
    unit = card.unit(("crystal_sg", "crystal", "bohr", "angstrom", "alat")) or "alat"
    rows = _position_rows(source, card)
    return unit, rows, _kinds(rows, species)


def read_geometry(source: Source, species: list[Species]) -> Geometry:
    """Read the cell and the positions of an input that lists every atom."""
    card, (unit, rows, kinds) = source.card("ATOMIC_POSITIONS"), read_sites(source, species)
    if unit == "crystal_sg":
        raise ValueError(f"line {card.line}: crystal_sg needs space_group")
    ibrav = source.keywords.whole("ibrav")
    cell, alat, cell_unit = read_cell(source, ibrav)
    coordinates, fixed = [], []
    for row in rows:
        with at_line(row.line):
            values, flags = coordinates_and_flags(row.words[1:], 3)
        coordinates.append(values)
        fixed.append(flags)
    axes = cell if unit == "crystal" else np.eye(3) * {"bohr": Bohr, "angstrom": 1.0, "alat": alat}[unit]
    return Geometry(cell, alat, ibrav, cell_unit, unit, kinds, np.array(coordinates) @ axes, np.array(fixed))


def coordinates_and_flags(words: list[str], count: int) -> tuple[list[float], list[bool]]:
    """Return `count` coordinates, and for x, y and z whether the atom is held."""
    values = [value_of(word) for word in words[:count]]
    if len(words) not in (count, count + 3):
        raise ValueError(f"expected {count} coordinates, and three flags or none, not {' '.join(words)!r:.60}")
    flags = [integer(word) for word in words[count:]] or [1, 1, 1]
    if not set(flags) <= {0, 1}:
        raise ValueError(f"the flags that fix an atom are 0 or 1, not {' '.join(words[count:])!r:.40}")
    return values, [flag == 0 for flag in flags]


def _position_rows(source: Source, card: Card) -> list[Row]:
    count = source.keywords.whole("nat")
    with at_line(source.keywords.line("nat")):
        check_atom_count(count)
        if count < 1:
            raise ValueError("nat, the atom count, is missing or not positive")
    beyond = card.rows[count : count + 1]
    if beyond and len(beyond[0].words) >= 2 and re.match(r"[+-]?[.\d]", beyond[0].words[1]):
        raise ValueError(f"line {beyond[0].line}: the atom count is nat={count}, but {len(card.rows)} rows follow")
    return source.rows(card, count, f"the atom count is nat={count}")


def _kinds(rows: list[Row], species: list[Species]) -> NDArray:
    """Return the index of each row's species. A label in another case is taken where that leaves no doubt."""
    folded = [one.label.lower() for one in species]
    known = {label: kind for kind, label in enumerate(folded) if folded.count(label) == 1}
    known |= {one.label: kind for kind, one in enumerate(species)}
    kinds = []
    for row in rows:
        label = "".join(row.words[:1]).strip("'\"")
        if (kind := known.get(label, known.get(label.lower()))) is None:
            raise ValueError(f"line {row.line}: the species {label!r:.40} is not in ATOMIC_SPECIES")
        kinds.append(kind)
    return np.array(kinds)


def read_cell(source: Source, ibrav: int) -> tuple[NDArray, float, str | None]:
    """Return the cell and alat, and the unit of CELL_PARAMETERS if that card gives the cell."""
    alat, card = stated_alat(source.keywords), source.cards.get("CELL_PARAMETERS")
    if ibrav:
        with at_line(source.keywords.line("ibrav") or source.keywords.line("space_group")):
            if card:
                raise ValueError(f"both ibrav={ibrav} and CELL_PARAMETERS give the cell")
            lattice = lattice_in_alat(source.keywords, ibrav)
        assert alat is not None
        return lattice * alat, alat, None
    card = source.card("CELL_PARAMETERS")
    vectors = []
    for row in source.rows(card, 3, "the cell has three vectors"):
        with at_line(row.line):
            vectors.append(numbers(row.values, 3))
    unit = card.unit(("bohr", "angstrom", "alat", "cubic", "hexagonal"))  # the last two named a symmetry once
    if unit == "alat":
        alat = _alat_of_card(card, alat)
    if unit not in ("bohr", "angstrom"):
        unit = "alat" if alat else "bohr"
    cell = np.array(vectors) * {"bohr": Bohr, "angstrom": 1.0, "alat": alat}[unit]
    return cell, alat or float(np.linalg.norm(cell[0])), unit


def _alat_of_card(card: Card, alat: float | None) -> float:
    """Return &system's alat, or else the one that pw.x prints above a relaxed cell, as in (alat= 10.2)."""
    word = card.option.partition("=")[2].strip()
    with at_line(card.line):
        pasted = number(word) * Bohr if is_number(word) or (word and not alat) else 0.0
        if not alat and pasted <= 0:
            raise ValueError("CELL_PARAMETERS is in units of alat, which needs celldm(1) or A")
    if alat and pasted and abs(pasted - alat) > 1e-4 * alat:
        message = (
            f"line {card.line}: alat={word} differs from the {alat / Bohr:g} bohr of &system, which counts, as in pw.x"
        )
        warnings.warn(message, stacklevel=2)
    return alat or pasted
