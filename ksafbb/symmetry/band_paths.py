"""Builds a band path through the Brillouin zone: ASE's standard one, or one through given points."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase.cell import Cell

from ..core.convert import BOHR
from ..core.structure import Structure
from ..core.vacuum import periodic_axes
from ..stiefel.algebra import Array
from . import space_group

_SPACING = 0.022  # 1/bohr: the bottom of a light band is then missed by a few meV at most
_FEWEST, _MOST = 60, 100_000  # points
_NAME = r"[A-Z][a-z0-9]*"
_NEAR = 2e-3  # in fractions: a point that is typed with three decimals has the name of the exact one
_ROUNDED = 6e-4  # ASE's tolerance for a lattice: one whose vectors are typed with three decimals keeps its kind
_JUMP = 5.0  # times the steps on either side, as in bands.x


class Path(NamedTuple):
    """Holds the k-points of a band path, and what its plot needs."""

    points: Array  # in fractions of the reciprocal vectors
    distances: Array  # along the path in 1/bohr, which a jump does not add to
    names: dict[int, str]  # of the corners, by their index
    jumps: list[int]  # the points that begin a new branch

    def describe(self) -> str:
        """Spell the path as ASE does, such as "GXWK,UX"."""
        return "".join("," * (index in self.jumps) + name for index, name in self.names.items())


def _upright(cell: Array, periodic: Array) -> Array:
    """Turn each lattice vector that crosses a vacuum perpendicular to those along which the system is periodic."""
    along = np.linalg.pinv(cell[periodic]) @ cell[periodic]
    leaning = cell @ along * ~periodic[:, None]
    return cell - leaning if abs(leaning).max() > 1e-8 else cell


class Zone:
    """Names the special points of a lattice (Setyawan and Curtarolo, Comput. Mater. Sci. 49, 299, 2010).

    A slab or a wire has the zone of its periodic directions, however its other lattice vectors lean.
    """

    def __init__(self, structure: Structure) -> None:
        self._cell, self._periodic = structure.cell, periodic_axes(structure)
        self._upright = _upright(self._cell, self._periodic)
        self._rotations = space_group.lattice_rotations(self._upright)
        cell, periodic = Cell(self._upright * BOHR), self._periodic.tolist() if self._periodic.any() else True
        try:
            standard = cell.bandpath(npoints=0, eps=_ROUNDED, pbc=periodic)
        except (ValueError, RuntimeError, AssertionError):  # ASE knows no zone for some slabs and wires
            standard = cell.bandpath(npoints=0, eps=_ROUNDED)
        self.standard, self.special = str(standard.path), dict(standard.special_points)

    def _lengths(self, steps: Array) -> Array:
        """Return the lengths of steps in 1/bohr, without the part across a vacuum that a leaning vector adds.

        A step in a slab's plane may be given in Cartesian terms, or with a third fraction of zero. The true cell
        measures the first rightly and the upright cell the second, and the other measure is always longer.
        """
        reciprocals = 2 * np.pi * np.linalg.inv([self._cell, self._upright]).swapaxes(1, 2)
        return np.linalg.norm(steps @ reciprocals, axis=2).min(axis=0)

    def name_of(self, point: Array) -> str | None:
        """Name a point after the special point that is the same, or else equivalent by symmetry.

        A shift by a reciprocal vector is tried last, since it takes U to K.
        """
        for shifted, images in itertools.product((False, True), (point[None], point @ self._rotations)):
            for name, special in self.special.items():
                if (abs(images - special - shifted * (images - special).round()).max(axis=1) < _NEAR).any():
                    return name
        return None

    def _point(self, corner: str | Sequence[float]) -> Array:
        if isinstance(corner, str) and corner not in self.special:
            raise ValueError(f"this lattice has no point {corner!r:.20}: it has {', '.join(sorted(self.special))}")
        return np.array(self.special[corner] if isinstance(corner, str) else corner, float)

    def through(self, corners: Sequence[Any], steps: Sequence[int]) -> Path:
        """Join corners, which are names or fractions. `steps` lead from each to the next, and 0 is a jump."""
        ends = [self._point(corner) for corner in corners]
        if sum(steps) > _MOST:
            raise ValueError(f"the path has more than the limit of {_MOST} points")
        legs = [np.linspace(*pair, max(n, 1) + 1)[1:] for pair, n in zip(itertools.pairwise(ends), steps, strict=True)]
        points, places = np.vstack([ends[0], *legs]), np.cumsum([0, *map(len, legs)]).tolist()
        jumps = [place for place, count in zip(places[1:], steps, strict=True) if not count]
        lengths = self._lengths(np.diff(points, axis=0, prepend=points[:1]))
        if set(steps) == {1}:  # a plain list does not mark its jumps
            beside = np.maximum(lengths[:-2], lengths[2:])
            jumps = (1 + np.flatnonzero((lengths[1:-1] > _JUMP * beside) & (beside > 0))).tolist()
        lengths[jumps] = 0.0
        names = {}
        for place, corner, end in zip(places, corners, ends, strict=True):
            if name := corner if isinstance(corner, str) else self.name_of(end):
                names[place] = name
            elif max(steps, default=0) > 1:  # in a plain list only the special points are corners
                names[place] = f"Kpt{len(names)}"
        return Path(points, np.cumsum(lengths), names, jumps)

    def along(self, text: str | None, npoints: int | None, own: Mapping[str, Any]) -> Path:
        """Build an evenly spaced path from a text as ASE's, such as "GXWK,UX". `own` names further points."""
        for name, point in own.items():
            if (
                not re.fullmatch(_NAME, name)
                or np.shape(point) != (3,)
                or not (abs(np.array(point, float)) < 1e3).all()
            ):
                raise ValueError(f"the point {name!r:.20} needs a name such as M or M1, and three finite fractions")
        self.special |= own
        text = re.sub(r"[\s-]", "", self.standard if text is None else text).replace("Γ", "G").replace("|", ",")
        text = text.replace("Gamma", "G")
        if not re.fullmatch(f"({_NAME}){{2,}}(,({_NAME}){{2,}})*", text):
            raise ValueError(f"a path is two or more names of points, with a comma for a jump, not {text!r:.60}")
        branches = [re.findall(_NAME, branch) for branch in text.split(",")]
        lengths = [self._lengths(np.diff([self._point(name) for name in branch], axis=0)) for branch in branches]
        total = sum(part.sum() for part in lengths) or 1.0
        intervals = max(total / _SPACING, _FEWEST) if npoints is None else max(npoints - len(branches), 1)
        marks = np.round(np.cumsum([0, *np.concatenate(lengths)]) * intervals / total)
        counts = iter(np.maximum(np.diff(marks), 1).astype(int).tolist())
        steps = [count for part in lengths for count in (*itertools.islice(counts, len(part)), 0)]
        return self.through([name for branch in branches for name in branch], steps[:-1])

    def of(self, path: Any, npoints: int | None) -> Path:
        """Build a path from None for the standard one, a text, one of ASE's paths, or rows of three fractions."""
        if path is None or isinstance(path, str):
            return self.along(path, npoints, {})
        if npoints is not None:
            raise ValueError("npoints goes with a path of names: this path has its points already")
        self.special |= getattr(path, "special_points", {})
        try:
            points = np.array(getattr(path, "kpts", path), float)
        except (TypeError, ValueError):
            points = np.zeros(0)
        if points.ndim != 2 or points.shape[1] != 3 or not points.size or not (abs(points) < 1e3).all():
            raise ValueError("path must be names such as 'GXW', a BandPath of ASE, or rows of three finite fractions")
        return self.through(list(points), [1] * (len(points) - 1))

    def for_ase(self, path: Path) -> Any:
        """Convert a path to ASE's BandPath, on the cell that gives it the same distances."""
        from ase.dft.kpoints import BandPath  # slow to import

        special = {name: path.points[index] for index, name in reversed(path.names.items())}
        cell = self._cell if path.points[:, ~self._periodic].any() else self._upright
        return BandPath(Cell(cell * BOHR), path.points, special, path.describe())
