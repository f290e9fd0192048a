"""A CIF's symmetry: its listed operations, and else its Hall symbol, its Hermann-Mauguin symbol or its number."""

import re
import warnings
from typing import NamedTuple

import gemmi
import numpy as np
from numpy.typing import NDArray

from ..orbits import Operations
from ..space_groups import as_arrays, fits, fitting, settings_named, settings_numbered
from ..words import at_line, integer
from .document import Block, Column

_MOST_OPERATIONS = 1536  # a 2 x 2 x 2 supercell of the largest group
_TERM = re.compile(r"([+-]?)(\d+\.?\d*|\.\d+)?(?:/([1-9]\d*))?\*?([xyz]?)")
_LISTS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz", "_space_group_symop_operation")
_MAGNETIC_LISTS = ("_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_centering_xyz")
_SYMBOLS = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
_SYMBOLS_AND_OLDER = (*_SYMBOLS, "_space_group_name_h-m", "_space_group_name_h-m_ref")
_NUMBERS = ("_space_group_it_number", "_symmetry_int_tables_number")
_CHOICES = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")


class Symmetry(NamedTuple):
    readings: dict[str, Operations]  # more than one if the origin is left open
    time_reversals: NDArray | None = None  # -1 or 1 for each operation of a magnetic group


def read_symmetry(block: Block, cell: NDArray) -> Symmetry:
    if tag := block.has(r"_space_group_symop\w*_ssg|_atom_site\w*_fourier"):
        raise ValueError(f"{tag:.60} describes a modulated structure, which has no cell: save a supercell")
    magnetic = [column for tag in _MAGNETIC_LISTS if (column := block.column(tag))]
    if listed := magnetic or [column for column in [block.column(*_LISTS)] if column]:
        return _from_lists(block, listed, cell, bool(magnetic))
    tag = block.has(r"_space_group_magn_(name|number)")
    if tag and block.text(tag).replace(" ", "") not in ("P1", "1.1"):
        raise ValueError("a magnetic group is named, but its operations are not listed")
    return Symmetry(_from_names(block, cell))


def _matrix(triplet: str) -> NDArray:
    """It acts on (x, y, z, 1, time). gemmi's own operations lack time, and shifts such as a supercell's 1/5."""
    parts, matrix = triplet.lower().replace(" ", "").strip("'\"").split(","), np.diag([0.0, 0, 0, 1, 1])
    if len(triplet) > 200 or len(parts) < 3 or parts[3:] not in ([], ["1"], ["+1"], ["-1"]):
        raise ValueError(f"{triplet!r:.60} is not an operation such as -x,y+1/2,z")
    matrix[4, 4] = -1 if parts[3:] == ["-1"] else 1
    for row, part in zip(matrix[:3], parts, strict=False):
        for word in re.split("(?<=.)(?=[+-])", part):
            term = _TERM.fullmatch(word)
            if not term or not (term[2] or term[4]):
                raise ValueError(f"{triplet!r:.60} is not an operation such as -x,y+1/2,z")
            value = float(term[1] + (term[2] or "1")) / int(term[3] or 1)
            if "." in word and abs(value - round(value * 24) / 24) < 1e-3:  # 0.333 is a third
                value = round(value * 24) / 24
            row["xyz".index(term[4]) if term[4] else 3] += value
    if abs(matrix).max() > 100 or abs(abs(np.linalg.det(matrix)) - 1) > 1e-6:
        raise ValueError(f"{triplet!r:.60} is no symmetry operation: it changes the volume")
    return matrix


def _key(matrix: NDArray) -> bytes:
    """The same for operations that differ by a lattice vector."""
    whole = np.rint(matrix * 720720).astype(np.int64)
    whole[:3, 3] %= 720720
    return whole.tobytes()


def _generated(matrices: list[NDArray]) -> NDArray:
    """The group of these operations: the identity, they themselves in order, and then their other products."""
    group, generators = {_key(np.eye(5)): np.eye(5)}, []
    listed = group | {_key(matrix): matrix for matrix in matrices}
    for key, matrix in listed.items():
        if key in group:
            continue
        generators.append(matrix)
        members = [*group.values()]
        for member in members:  # which grows
            for product in (member @ generator for generator in generators):
                if len(group) > _MOST_OPERATIONS or abs(product[:3, :3]).max() > 100:
                    raise ValueError(f"the listed operations form no space group within {_MOST_OPERATIONS} operations")
                if group.setdefault(_key(product), product) is product:
                    members.append(product)
    return np.array([*(listed | group).values()])


def _from_lists(block: Block, columns: list[Column], cell: NDArray, magnetic: bool) -> Symmetry:
    matrices = [matrix for column in columns for matrix in column.converted(_matrix)]
    with at_line(columns[0].start):
        group = _generated(matrices)
        operations = Operations(group[:, :3, :3], group[:, :3, 3] % 1)
        if not fits(operations, cell):
            raise ValueError("the cell's lengths and angles do not fit the listed symmetry operations")
    if magnetic:
        return Symmetry({"listed": operations}, group[:, 4, 4])
    named = settings_named(block.text(*_SYMBOLS_AND_OLDER))
    if len(group) > len({_key(matrix) for matrix in [np.eye(5), *matrices]}):
        warnings.warn(
            f"the {len(matrices)} listed operations are completed to their group of {len(group)}", stacklevel=2
        )
    elif named and len(group) < len(named[0].operations().sym_ops):
        message = f"the {len(group)} listed operations are used, though {named[0].hm} has more"
        warnings.warn(message, stacklevel=2)
    return Symmetry({"listed": operations})


def _from_hall(symbol: str) -> Operations | None:
    try:
        return (
            as_arrays(gemmi.symops_from_hall(symbol.replace("_", " ").replace(";", " "))) if len(symbol) < 80 else None
        )
    except (RuntimeError, ValueError):
        return None


def _from_names(block: Block, cell: NDArray) -> dict[str, Operations]:
    hall = block.column("_space_group_name_hall", "_symmetry_space_group_name_hall")
    symbol, numbered = block.column(*_SYMBOLS_AND_OLDER), block.column(*_NUMBERS)
    if hall and (operations := _from_hall(hall.values[0])) and fits(operations, cell):
        return {hall.values[0]: operations}
    choice = block.text(*_CHOICES)[:1]
    if symbol and symbol.values[0].isdecimal():
        symbol, numbered = None, symbol
    number = numbered.converted(integer)[0] if numbered else None
    if symbol:
        with at_line(symbol.start):
            groups = settings_named(symbol.values[0], choice)
            if not groups and number == 1:
                groups = settings_numbered(1)
            if not groups:
                raise ValueError(f"the space group {symbol.values[0]!r:.40} is unknown, and no operations are listed")
            if number not in (None, 0, groups[0].number):
                raise ValueError(
                    f"the space group {groups[0].hm} is number {groups[0].number}, but the file says {number}"
                )
            return fitting(groups, cell)
    if numbered:
        with at_line(numbered.start):
            return _from_number(number or 0, choice, cell)
    if hall:
        raise ValueError(
            f"line {hall.start}: the Hall symbol {hall.values[0]!r:.40} is unknown or does not fit the cell"
        )
    return fitting(settings_numbered(1), cell)


def _from_number(number: int, choice: str, cell: NDArray) -> dict[str, Operations]:
    """A number leaves the axes open. They are taken as standard only where the cell allows that."""
    groups = settings_numbered(number, choice)
    if not groups:
        raise ValueError(f"there is no space group {number:.6g}")
    readings = fitting([group for group in groups if group.hm == groups[0].hm], cell)
    if any(group.hm != groups[0].hm for group in groups):
        message = f"only the number {number} names the space group, so its standard setting {groups[0].hm} is assumed"
        warnings.warn(message, stacklevel=2)
    return readings
