"""Expands `space_group` and Wyckoff positions, in the settings and the primitive cells that pw.x uses."""

import re
from pathlib import Path

import gemmi
import numpy as np
from numpy.typing import NDArray

from ..structures.orbits import Operations, Sites, expand, wrapped
from ..structures.space_groups import as_arrays
from ..text.words import at_line
from .bravais import primitive_in_conventional, shape_parameter
from .cards import Row
from .geometry import Geometry, coordinates_and_flags, read_cell
from .namelist import Namelists
from .source import Source
from .species import Species

_IBRAV = {
    "triclinic": {"P": 14},
    "monoclinic": {"P": 12, "B": 13, "C": 13},
    "orthorhombic": {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    "tetragonal": {"P": 6, "I": 7},
    "trigonal": {"P": 4, "R": 5},
    "hexagonal": {"P": 4},
    "cubic": {"P": 1, "F": 2, "I": 3},
}
_UNIQUE_C = {5: "B 1 1 2", 7: "P 1 1 b", 8: "B 1 1 m", 9: "B 1 1 b", 12: "B 1 1 2/m", 13: "P 1 1 2/b"}
_UNIQUE_C |= {3: "P 1 1 2", 4: "P 1 1 21", 6: "P 1 1 m", 10: "P 1 1 2/m", 11: "P 1 1 21/m", 14: "P 1 1 21/b"}
_UNIQUE_C |= {15: "B 1 1 2/b"}
# pw.x takes these letters from another cell choice than its operations, so that they name no one position.
_DISPUTED_LETTERS = {"B 1 1 2": "b", "B 1 1 2/m": "cdefh", "P 1 1 2/b": "bdef", "B 1 1 2/b": "cde"}
# To pw.x's primitive fractions, where it also turns or mirrors the crystal.
_FROM_HEXAGONAL = np.array([[1, -1, -1], [0, 1, -1], [-1, 0, -1]])
_FROM_A_CENTRED = np.array([[1, 0, 0], [0, 1, 1], [0, 1, -1]])


def setting(number: int, unique_b: bool, origin: int, rhombohedral: bool) -> gemmi.SpaceGroup:
    if not 1 <= number <= 230 or origin not in (1, 2):
        raise ValueError("space_group is from 1 to 230, and origin_choice is 1 or 2")
    group = gemmi.find_spacegroup_by_number(number)
    if number in _UNIQUE_C and not unique_b:
        return gemmi.SpaceGroup(_UNIQUE_C[number])
    if group.ext in "12":
        return gemmi.SpaceGroup(f"{group.hm}:{origin}")
    return gemmi.SpaceGroup(f"{group.hm}:R") if group.ext == "H" and rhombohedral else group


def _group_and_ibrav(keywords: Namelists) -> tuple[gemmi.SpaceGroup, int]:
    number, unique_b = keywords.whole("space_group"), keywords.flag("uniqueb")
    group = setting(number, unique_b, keywords.whole("origin_choice", 1), keywords.flag("rhombohedral", True))
    ibrav = _IBRAV[group.crystal_system_str()][group.hm[0]] * (-1 if number in _UNIQUE_C and unique_b else 1)
    if keywords.whole("ibrav", ibrav) not in (ibrav, 0, -1):
        raise ValueError(f"space_group={number} has ibrav={ibrav}, not {keywords.whole('ibrav')}")
    return group, ibrav


def _wyckoff_positions(group: gemmi.SpaceGroup) -> dict[str, str]:
    """Map each name, such as 8c, to its first coordinates, such as x,x,1/4."""
    table = Path(__file__).with_name("wyckoff.txt").read_text()
    (row,) = re.findall(rf"^{re.escape(group.xhm())} \| (.*)", table, re.MULTILINE)
    return dict(entry.split(":") for entry in row.split())


def _site(words: list[str], group: gemmi.SpaceGroup, wyckoff: dict[str, str]) -> tuple[list[float], list[bool]]:
    if not words or not re.fullmatch(r"\d*[A-Za-z]", words[0]):
        return coordinates_and_flags(words, 3)
    triplet = next((wyckoff[name] for name in wyckoff if words[0] in (name, name[-1])), None)
    if triplet is None:
        raise ValueError(f"{group.xhm()} has no Wyckoff position {words[0]:.40}, but {' '.join(wyckoff)}")
    if words[0][-1] in _DISPUTED_LETTERS.get(group.hm, ""):
        raise ValueError(f"pw.x and the International Tables differ on {words[0]} of {group.hm}: give x, y and z")
    free = [axis for axis in "xyz" if axis in triplet]
    values, flags = coordinates_and_flags(words[1:], len(free))
    given = dict(zip(free, values, strict=True))
    return gemmi.Op(triplet).apply_to_xyz([given.get(axis, 0.0) for axis in "xyz"]), flags


def _to_primitive(group: gemmi.SpaceGroup, ibrav: int) -> NDArray:
    """Return the matrix from the group's fractions to those of pw.x's cell."""
    if group.ext == "H":
        return _FROM_HEXAGONAL
    return _FROM_A_CENTRED if ibrav == 91 else np.linalg.inv(primitive_in_conventional(ibrav)).T


def expand_space_group(source: Source, unit: str, rows: list[Row], kinds: NDArray, species: list[Species]) -> Geometry:
    keywords = source.keywords
    with at_line(keywords.line("space_group")):
        if unit != "crystal_sg":
            raise ValueError("space_group needs ATOMIC_POSITIONS crystal_sg")
        group, ibrav = _group_and_ibrav(keywords)
        cell, alat, _ = read_cell(source, ibrav)
        if ibrav == 5 and shape_parameter(keywords, 3, "C") and not shape_parameter(keywords, 4, "cosAB"):
            raise ValueError("pw.x takes this group's cell as rhombohedral, even for hexagonal positions: give cosAB")
    wyckoff, parsed = _wyckoff_positions(group), []
    for row in rows:
        with at_line(row.line):
            parsed.append(_site(row.words[1:], group, wyckoff))
    fractions, fixed = (np.array(column) for column in zip(*parsed, strict=True))
    change, conventional = _to_primitive(group, ibrav), as_arrays(group.operations().sym_ops)
    operations = Operations(
        change @ conventional.rotations @ np.linalg.inv(change), conventional.translations @ change.T
    )
    labels = [species[kind].label for kind in kinds]
    orbits = expand(Sites(labels, labels, fractions @ change.T, lambda site: rows[site].line), operations, cell)
    origins = [orbit.site for orbit in orbits for _ in orbit.fractions]
    positions = wrapped(np.concatenate([orbit.fractions for orbit in orbits])) @ cell
    return Geometry(cell, alat, ibrav, None, unit, kinds[origins], positions, fixed[origins])
