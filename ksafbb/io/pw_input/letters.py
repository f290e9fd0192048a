"""Places the letters of a band path as pw.x does: by the input's ibrav and axes, whatever the atoms are.

They are the points of Setyawan and Curtarolo (Comput. Mater. Sci. 49, 299, 2010), which ASE tabulates.
"""

import numpy as np
from numpy.typing import NDArray

from .bravais import primitive_in_conventional

_MONOCLINIC = {"G": (0, 0, 0), "X": (3, 0, 0), "Y": (0, 3, 0), "Z": (0, 0, 3), "D": (0, 3, 3)}
# In sixths of pw.x's reciprocal vectors. For these lattices the edges need not be sorted by length.
_IN_SIXTHS = {
    4: {"G": (0, 0, 0), "M": (3, 0, 0), "K": (4, -2, 0), "A": (0, 0, 3), "L": (3, 0, 3), "H": (4, -2, 3)},
    8: {"G": (0, 0, 0), "X": (3, 0, 0), "Y": (0, 3, 0), "Z": (0, 0, 3)}
    | {"S": (3, 3, 0), "T": (0, 3, 3), "U": (3, 0, 3), "R": (3, 3, 3)},
    12: _MONOCLINIC | {"A": (3, 0, 3)},
    -12: _MONOCLINIC | {"A": (3, 3, 0)},
}
_WITH_A_AND_B_EXCHANGED = {"X": "Y", "Y": "X", "X1": "Y1", "A": "T", "T": "A"}


def special_points(ibrav: int, cell: NDArray) -> dict[str, list[float]] | None:
    """Return each letter's point in fractions of the reciprocal vectors, or None if pw.x's points are not known."""
    if ibrav in _IN_SIXTHS:
        points = {name: np.divide(sixths, 6) for name, sixths in _IN_SIXTHS[ibrav].items()}
    else:
        points = _rhombohedral(cell) if abs(ibrav) == 5 else _orthogonal(ibrav, cell)
    return {name: (point.round(12) + 0).tolist() for name, point in points.items()} or None


def _rhombohedral(cell: NDArray) -> dict[str, NDArray]:
    from ase.lattice import RHL  # slow to import

    cosine = cell[0] @ cell[1] / (cell[0] @ cell[0])
    points = RHL(1.0, np.degrees(np.arccos(cosine))).get_special_points()
    # For an obtuse angle pw.x takes the three vectors in another cyclic order.
    return {name: np.roll(point, int("Q1" in points)) for name, point in points.items()}


def _orthogonal(ibrav: int, cell: NDArray) -> dict[str, NDArray]:
    """Place the points of a lattice whose conventional cell has its edges along x, y and z, in pw.x as in ASE."""
    from ase import lattice  # slow to import

    a, b, c = np.linalg.norm(np.linalg.solve(primitive_in_conventional(ibrav), cell), axis=1)
    exchanged = abs(ibrav) == 9 and a > b
    standard: lattice.BravaisLattice
    if ibrav in (1, 2, 3, -3):
        standard = lattice.CUB(a) if ibrav == 1 else lattice.FCC(a) if ibrav == 2 else lattice.BCC(a)
    elif ibrav in (6, 7):
        standard = (lattice.TET if ibrav == 6 else lattice.BCT)(a, c)
    elif abs(ibrav) == 9 and a != b:
        standard = lattice.ORCC(min(a, b), max(a, b), c)
    elif ibrav in (10, 11) and a < b < c:
        standard = (lattice.ORCF if ibrav == 10 else lattice.ORCI)(a, b, c)
    else:
        return {}
    to_cartesian = standard.tocell().reciprocal().array[:, [1, 0, 2] if exchanged else [0, 1, 2]]
    names = _WITH_A_AND_B_EXCHANGED if exchanged else {}
    return {
        names.get(name, name): point @ to_cartesian @ cell.T for name, point in standard.get_special_points().items()
    }
