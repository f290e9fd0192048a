"""Reads a CIF's symmetry from its listed operations, or else its Hall symbol, Hermann-Mauguin symbol or number."""

import re
import warnings
from typing import NamedTuple

import gemmi
import numpy as np
from numpy.typing import NDArray

from ...text.words import at_line, integer
from ..orbits import Operations
from ..space_groups import as_arrays, fits, fitting, settings_named, settings_numbered
from .document import Block, Column

_MOST_OPERATIONS = 1536  # a 2 x 2 x 2 supercell of the largest group
_TERM = re.compile(r"([+-]?)(\d+\.?\d*|\.\d+)?(?:/([1-9]\d*))?\*?([xyz]?)")
_LISTS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz", "_space_group_symop_operation")
_OLDER_MAGNETIC = "_magnetic_space_group_symop_operation"  # as FullProf and TOPAS write
_MAGNETIC_LISTS = ("_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_centering_xyz")
_SYMBOLS = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
_SYMBOLS_AND_OLDER = (*_SYMBOLS, "_space_group_name_h-m", "_space_group_name_h-m_ref")
_NUMBERS = ("_space_group_it_number", "_symmetry_int_tables_number")
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_OF_A_GROUP = re.compile("space_group.*(name|number)|tables_number|equiv_pos_as|symop.*xyz")
_NO_SYMMETRY = {"", "1", "p1", "c11", "x,y,z"}
_CHOICES = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")


class Symmetry(NamedTuple):
    readings: dict[str, Operations]  # more than one if the origin is left open
    time_reversals: NDArray | None = None  # -1 or 1 for each operation of a magnetic group


def read_symmetry(block: Block, cell: NDArray, blocks: list[Block]) -> Symmetry:
    """Read a block's symmetry. `blocks` are all of the file's."""
    if tag := block.has(r"_space_group_symop\w*_ssg|_atom_site\w*_fourier"):
        raise ValueError(f"{tag:.60} describes a modulated structure, which has no cell: save a supercell")
    magnetic = [column for tag in _MAGNETIC_LISTS if (column := block.column(tag))]
    if listed := magnetic or [column for column in [block.column(*_LISTS, f"{_OLDER_MAGNETIC}_xyz")] if column]:
        return _from_lists(block, listed, cell, bool(magnetic))
    tag = block.has(r"_space_group_magn_(name|number)|_magnetic_space_group_(bns|og)_(name|number)")
    if tag and block.text(tag).replace(" ", "") not in ("P1", "1.1"):
        raise ValueError("a magnetic group is named, but its operations are not listed")
    if not block.column(*_HALL, *_SYMBOLS_AND_OLDER, *_NUMBERS):
        _warn_of_unread_symmetry(blocks)
    named = settings_named(block.text(*_SYMBOLS_AND_OLDER))
    readings = _from_names(block, cell)
    group = named[0] if named else gemmi.find_spacegroup_by_name(next(iter(readings)))
    number = group.number if group else 1
    return Symmetry({name: _in_order_of_ase(operations, number) for name, operations in readings.items()})


def _in_order_of_ase(operations: Operations, number: int) -> Operations:
    """Sort the operations so that an atom has the index that `ase.io.read` gives it, where ASE knows the setting."""
    from ase.spacegroup import Spacegroup

    def keys(rotations: NDArray, translations: NDArray) -> list[bytes]:
        rows = np.column_stack([np.rint(rotations.reshape(-1, 9)), np.rint(24 * translations) % 24])
        return [row.tobytes() for row in rows.astype(int)]

    index = {key: i for i, key in enumerate(keys(*operations))}
    theirs = keys(*map(np.array, zip(*Spacegroup(number).get_symop(), strict=True)))
    if set(theirs) != set(index):
        return operations
    order = [index[key] for key in theirs]
    return Operations(operations.rotations[order], operations.translations[order])


def _warn_of_unread_symmetry(blocks: list[Block]) -> None:
    for block in blocks:
        for tag in filter(_OF_A_GROUP.search, block.columns):
            column = block.column(tag)
            if column and {re.sub(r"[ +^.]", "", value.lower()) for value in column.values} - _NO_SYMMETRY:
                where = "is in another block than the atoms, or of a kind that is not read"
                warnings.warn(f"line {column.start}: {column.tag} {where}, so P 1 is assumed", stacklevel=2)
                return


def _matrix(triplet: str) -> NDArray:
    """Parse an operation on (x, y, z, 1, time). gemmi's own lack time, and shifts such as a supercell's 1/5."""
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
    """Return a key that is the same for operations that differ by a lattice vector."""
    whole = np.rint(matrix * 720720).astype(np.int64)
    whole[:3, 3] %= 720720
    return whole.tobytes()


def _generated(matrices: list[NDArray]) -> NDArray:
    """Generate the group: the identity, these operations in order, and then their other products."""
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
    if not magnetic and (reversals := block.column(f"{_OLDER_MAGNETIC}_timereversal")):
        signs, magnetic = reversals.converted(integer), True
        if len(signs) != len(matrices) or not set(signs) <= {1, -1}:
            raise ValueError(f"line {reversals.start}: each operation needs a time reversal of +1 or -1")
        for matrix, sign in zip(matrices, signs, strict=True):
            matrix[4, 4] = sign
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
    elif named and len(group) < _order_in(named[0], cell):
        message = f"the {len(group)} listed operations are used, though {named[0].hm} has more"
        warnings.warn(message, stacklevel=2)
    return Symmetry({"listed": operations})


def _order_in(group: gemmi.SpaceGroup, cell: NDArray) -> int:
    """Count the group's operations in this cell, which may be the primitive one of a centred group."""
    operations = group.operations()
    return len(operations) if fits(as_arrays(operations), cell) else len(operations.sym_ops)


def _from_hall(symbol: str) -> Operations | None:
    try:
        return (
            as_arrays(gemmi.symops_from_hall(symbol.replace("_", " ").replace(";", " "))) if len(symbol) < 80 else None
        )
    except (RuntimeError, ValueError):
        return None


def _from_names(block: Block, cell: NDArray) -> dict[str, Operations]:
    hall = block.column(*_HALL)
    symbol, numbered = block.column(*_SYMBOLS_AND_OLDER), block.column(*_NUMBERS)
    if hall and (operations := _from_hall(hall.values[0])) and fits(operations, cell):
        named = settings_named(symbol.values[0]) if symbol else []
        if named and len(operations.rotations) < _order_in(named[0], cell):
            message = f"the Hall symbol {hall.values[0]!r} is used, though {named[0].hm} has more operations"
            warnings.warn(message, stacklevel=2)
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
    """Return the operations of a group's number, on the standard axes if the cell allows those."""
    groups = settings_numbered(number, choice)
    if not groups:
        raise ValueError(f"there is no space group {number:.6g}")
    readings = fitting([group for group in groups if group.hm == groups[0].hm], cell)
    if any(group.hm != groups[0].hm for group in groups):
        message = f"only the number {number} names the space group, so its standard setting {groups[0].hm} is assumed"
        warnings.warn(message, stacklevel=2)
    return readings
