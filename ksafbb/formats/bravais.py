"""The lattice vectors that pw.x's `ibrav` stands for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..stiefel.algebra import Array

# Rows in units of the conventional cell's vectors.
_CENTRED = {
    (1, 4, 6, 8, 12, -12, 14): [[2, 0, 0], [0, 2, 0], [0, 0, 2]],
    (2,): [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    (3, 11): [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    (-3,): [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    (7,): [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    (9,): [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    (-9,): [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    (91,): [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    (10,): [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    (13,): [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
}
# Which celldm holds each cosine of the lattice's angles.
_COSINES = {5: {"ab": 4}, 12: {"ab": 4}, 13: {"ab": 4}, -12: {"ac": 5}, 14: {"bc": 4, "ac": 5, "ab": 6}}


def _parameter(system: Mapping[str, Any], index: int, name: str) -> float:
    """celldm(index), or the same from A, B, C and the cosines. A missing cosine is zero, as in pw.x."""
    by_celldm = "celldm(1)" in system
    key = f"celldm({index})" if by_celldm else name
    value = system.get(key.lower(), 0.0 if name.startswith("cos") else None)
    if not isinstance(value, int | float) or not (-1 < value < 1 if name.startswith("cos") else value > 0):
        raise ValueError(f"ibrav={system['ibrav']} needs a valid {key if by_celldm else f'celldm({index}) or {name}'}")
    return value if by_celldm or name.startswith("cos") else value / system["a"]


def lattice_in_alat(system: Mapping[str, Any]) -> Array:
    """For the namelist &system, with axes (vector, xyz)."""
    ibrav = system["ibrav"]
    rows = next((rows for kinds, rows in _CENTRED.items() if ibrav in kinds), None)
    if rows is None and ibrav != 5:
        raise ValueError(f"ibrav={ibrav} is unsupported: give ibrav=0 and CELL_PARAMETERS")
    _parameter(system, 1, "A")
    cosines = {pair: _parameter(system, index, f"cos{pair.upper()}") for pair, index in _COSINES.get(ibrav, {}).items()}
    ab, ac, bc = (cosines.get(pair, 0.0) for pair in ("ab", "ac", "bc"))
    if rows is None:  # rhombohedral, about z
        x, y, z = np.sqrt(np.maximum([(1 - ab) / 2, (1 - ab) / 6, (1 + 2 * ab) / 3], 0.0))
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    b = _parameter(system, 2, "B") if abs(ibrav) >= 8 else 1.0
    c = _parameter(system, 3, "C") if abs(ibrav) >= 4 else 1.0
    ab = -0.5 if ibrav == 4 else ab
    sine = np.sqrt(1 - ab**2)
    y = (bc - ab * ac) / sine
    conventional = np.array([[1, 0, 0], [b * ab, b * sine, 0], [c * ac, c * y, c * max(1 - ac**2 - y**2, 0) ** 0.5]])
    return np.array(rows) / 2 @ conventional
