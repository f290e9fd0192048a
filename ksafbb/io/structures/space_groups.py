"""Finds gemmi's settings of a space group from its name, as programs and databases spell it."""

import re
from collections.abc import Iterable

import gemmi
import numpy as np
from numpy.typing import NDArray

from .orbits import Operations

_STRAIN = 0.03  # by which a cell may miss its symmetry
# What may follow a symbol. ICSD writes S for the first origin, and Z for the second, at a centre of inversion.
_CHOICE = re.compile(
    r"(?: *: *| *[(\[]? *(?:origin|setting)(?: choice)? *| +o)([12])\W*$"
    r"| *([sz])$|(?: *: *| *\(? *)([hr])(?:[rs]|ex.*|ho.*)?\)?$"
)


def as_arrays(operations: Iterable[gemmi.Op]) -> Operations:
    """Convert gemmi's operations, whose groups have the identity first."""
    matrices = np.array([operation.float_seitz() for operation in operations])
    return Operations(matrices[:, :3, :3], matrices[:, :3, 3])


def fits(operations: Operations, cell: NDArray) -> bool:
    """Tell whether the rotations keep the lengths and angles of the cell: R^T G R = G."""
    metric, lengths = cell @ cell.T, np.linalg.norm(cell, axis=1)
    change = operations.rotations.transpose(0, 2, 1) @ metric @ operations.rotations - metric
    return bool((abs(change) <= _STRAIN * np.outer(lengths, lengths)).all())


def _short(symbol: str) -> str:
    """Shorten a full symbol: P 21/n 21/m 21/a is P n m a, and P 4/m 2/m 2/m is P 4/m m m."""
    lattice, *axes = symbol.split()
    if sum("/" in axis for axis in axes) + any(axis in ("3", "-3") for axis in axes) < 2:
        return symbol
    keeps_first = axes[0][0] in "46" and axes[1] not in ("3", "-3")
    return " ".join([lattice, *(axis if keeps_first and not i else axis.split("/")[-1] for i, axis in enumerate(axes))])


def _monoclinic_short(group: gemmi.SpaceGroup) -> str:
    return "".join(part for part in group.hm.lower().split() if part != "1")


def settings_named(name: str, choice: str = "") -> list[gemmi.SpaceGroup]:
    """List every setting that a Hermann-Mauguin symbol may mean, the usual one first. `choice` is 1, 2, H or R."""
    symbol = re.sub(r"\((\d)\)", r"\1", " ".join(name[:80].lower().split())).replace("_", "").replace("~", "")
    symbol = re.sub(r" *\((no\.? *|#)\d+\)", "", symbol)
    if (suffix := _CHOICE.search(symbol)) and suffix.start() > 0:
        symbol, choice = symbol[: suffix.start()], suffix[suffix.lastindex or 0].translate(str.maketrans("sz", "12"))
    if not re.fullmatch(r"[pabcifrh][-/ 1-6abcdemn]+", symbol):
        return []
    found = gemmi.find_spacegroup_by_name(_short(symbol))
    if found is not None and found.crystal_system_str() != "monoclinic":
        return _chosen([group for group in gemmi.spacegroup_table() if group.hm == found.hm], choice)
    short = symbol.replace(" ", "")  # which leaves the unique axis open
    others = [
        group for group in gemmi.spacegroup_table() if 3 <= group.number <= 15 and _monoclinic_short(group) == short
    ]
    return [found] * (found is not None) + [group for group in others if found is None or group.hm != found.hm]


def settings_numbered(number: int, choice: str = "") -> list[gemmi.SpaceGroup]:
    """List the settings of a group's number, the standard one first."""
    return _chosen([group for group in gemmi.spacegroup_table_itb() if group.number == number], choice)


def _chosen(groups: list[gemmi.SpaceGroup], choice: str) -> list[gemmi.SpaceGroup]:
    return [group for group in groups if group.ext == choice.upper()] or groups


def fitting(groups: list[gemmi.SpaceGroup], cell: NDArray) -> dict[str, Operations]:
    """Return the first of `groups` that fits the cell, with each of its origins."""
    suited = [(group, as_arrays(group.operations())) for group in groups]
    suited = [(group, operations) for group, operations in suited if fits(operations, cell)]
    if not suited:
        raise ValueError(f"the cell's lengths and angles do not fit the space group {groups[0].xhm()}")
    return {group.xhm(): operations for group, operations in suited if group.hm == suited[0][0].hm}
