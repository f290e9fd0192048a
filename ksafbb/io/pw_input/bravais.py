"""Builds the lattice vectors that pw.x's `ibrav` stands for."""

import numpy as np
from ase.units import Bohr
from numpy.typing import NDArray

from ..text.words import at_line
from .fortran import real
from .namelist import Namelists

_PRIMITIVE = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
# Rows in halves of the conventional cell's vectors.
_CENTRED = dict.fromkeys((1, 4, 5, -5, 6, 8, 12, -12, 14), _PRIMITIVE) | {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
# Which celldm holds each cosine of the lattice's angles.
_COSINES = (
    {ibrav: {"cosAB": 4} for ibrav in (5, -5, 12, 13)}
    | {ibrav: {"cosAC": 5} for ibrav in (-12, -13)}
    | {14: {"cosBC": 4, "cosAC": 5, "cosAB": 6}}
)


def stated_alat(keywords: Namelists) -> float | None:
    """Return alat in ångström, from celldm(1) or A. Zero is pw.x's way to leave either out."""
    by_celldm, by_a = keywords.array("celldm", real).get((1,), 0.0) * Bohr, keywords.real("a")
    with at_line(keywords.line("celldm" if by_celldm else "a")):
        if by_celldm and by_a and abs(by_celldm - by_a) > 1e-4 * abs(by_a):
            raise ValueError("both celldm(1) and A give the lattice parameter, and they differ")
        if (by_celldm or by_a) < 0:
            raise ValueError("the lattice parameter, celldm(1) or A, is negative")
    return by_celldm or by_a or None


def shape_parameter(keywords: Namelists, index: int, name: str) -> float:
    """Return celldm(index), or the same from B, C or a cosine. What is missing is zero, as in pw.x."""
    celldm, other = keywords.array("celldm", real), keywords.real(name.lower())
    if celldm.get((1,)):
        if other and (index,) not in celldm:
            raise ValueError(f"{name} goes with A: beside celldm(1), give celldm({index})")
        return celldm.get((index,), 0.0)
    if celldm.get((index,)) and not other:
        raise ValueError(f"celldm({index}) goes with celldm(1): beside A, give {name}")
    return other if name.startswith("cos") else other / keywords.real("a")


def primitive_in_conventional(ibrav: int) -> NDArray:
    """Return the primitive vectors as rows, in fractions of the conventional cell's vectors."""
    return np.array(_CENTRED[ibrav]) / 2


def celldm_of(cell: NDArray, ibrav: int) -> dict[int, float]:
    """Return the entries of celldm that this ibrav uses, measured on a cell in ångström."""
    conventional = np.linalg.solve(primitive_in_conventional(ibrav), cell)
    lengths = np.linalg.norm(conventional, axis=1)
    cosines = conventional @ conventional.T / np.outer(lengths, lengths)
    named = {"cosAB": cosines[0, 1], "cosAC": cosines[0, 2], "cosBC": cosines[1, 2]}
    celldm = {1: lengths[0] / Bohr}
    if abs(ibrav) >= 8:
        celldm[2] = lengths[1] / lengths[0]
    if abs(ibrav) >= 4 and abs(ibrav) != 5:
        celldm[3] = lengths[2] / lengths[0]
    return celldm | {index: named[name] for name, index in _COSINES.get(ibrav, {}).items()}


def lattice_in_alat(keywords: Namelists, ibrav: int) -> NDArray:
    """Return the primitive vectors in units of alat. Axes: (vector, xyz)."""
    if ibrav not in _CENTRED:
        raise ValueError(f"there is no ibrav={ibrav}")
    if stated_alat(keywords) is None:
        raise ValueError(f"ibrav={ibrav} needs celldm(1) or A")

    def checked(index: int, name: str, low: float, high: float) -> float:
        if not low < (value := shape_parameter(keywords, index, name)) < high:
            raise ValueError(f"ibrav={ibrav} needs a valid celldm({index}) or {name}")
        return value

    least = -0.5 if abs(ibrav) == 5 else -1
    cosines = {name: checked(index, name, least, 1) for name, index in _COSINES.get(ibrav, {}).items()}
    ab, ac, bc = (cosines.get(name, 0.0) for name in ("cosAB", "cosAC", "cosBC"))
    if abs(ibrav) == 5:
        along, across = np.sqrt([1 + 2 * ab, 1 - ab])
        if ibrav == -5:  # the threefold axis is (1, 1, 1)
            return (along + across) / 3 - across * np.eye(3)
        x, y, z = across / 2**0.5, across / 6**0.5, along / 3**0.5
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    b = checked(2, "B", 0, 1e6) if abs(ibrav) >= 8 else 1.0
    c = checked(3, "C", 0, 1e6) if abs(ibrav) >= 4 else 1.0
    ab = -0.5 if ibrav == 4 else ab
    sine = np.sqrt(1 - ab**2)
    y = (bc - ab * ac) / sine
    conventional = np.array([[1, 0, 0], [b * ab, b * sine, 0], [c * ac, c * y, c * max(1 - ac**2 - y**2, 0) ** 0.5]])
    return primitive_in_conventional(ibrav) @ conventional
