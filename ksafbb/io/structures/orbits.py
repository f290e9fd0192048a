"""Generates a crystal's atoms from its sites and its symmetry operations, in time linear in the atoms."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..text.words import MOST_ATOMS

SAME_PLACE = 0.2  # Å: far above the rounding of coordinates, and far below any bond
_GRID = 2**24  # fractions that agree to its inverse are one image
_MOST_IMAGES_AT_ONCE = 20_000


class SharedSiteError(ValueError):
    """Reports two elements in one place."""


class Operations(NamedTuple):
    """Holds a group, with the identity first, that takes fractions x to rotation x + translation."""

    rotations: NDArray  # (operation, 3, 3)
    translations: NDArray  # (operation, 3)

    def images(self, fractions: NDArray) -> NDArray:
        """Apply every operation. Axes: from (..., 3) to (..., operation, 3)."""
        turned = fractions @ self.rotations.reshape(-1, 3).T
        return turned.reshape(*fractions.shape[:-1], -1, 3) + self.translations


class Sites(NamedTuple):
    symbols: list[str]
    labels: list[str]
    fractions: NDArray  # (site, 3)
    line: Callable[[int], int]  # of a site, in the file


class Orbit(NamedTuple):
    site: int
    fractions: NDArray  # (atom, 3)
    operations: NDArray  # the one that gives each atom
    stabiliser: NDArray  # the operations that leave the site in place


def _offsets(fractions: NDArray, operations: Operations, cell: NDArray) -> tuple[NDArray, NDArray]:
    """Return the offsets from a site to the nearest copy of each image, and whether that is the same place."""
    offsets = operations.images(fractions) - fractions[..., None, :]
    offsets -= np.rint(offsets)
    return offsets, np.linalg.norm(offsets @ cell, axis=-1) < SAME_PLACE


def _special_orbit(site: int, fractions: NDArray, operations: Operations, cell: NDArray) -> Orbit:
    """Return the orbit of the special position that a rounded site means: the mean of its close images."""
    for _ in range(20):
        offsets, close = _offsets(fractions, operations, cell)
        step = offsets[close].mean(axis=0)
        if abs(step).max() < 1e-13:
            break
        fractions = fractions + step
    images = operations.images(fractions)
    cells = np.floor(images * _GRID + 1 / np.e).astype(np.int64) % _GRID  # no simple fraction lies on a border
    first = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    return Orbit(site, images[first], first, np.flatnonzero(close))


def _orbits(fractions: NDArray, operations: Operations, cell: NDArray) -> Iterator[Orbit]:
    every = np.arange(len(operations.rotations))
    step = max(_MOST_IMAGES_AT_ONCE // len(every), 1)
    for start in range(0, len(fractions), step):
        batch = fractions[start : start + step]
        is_special = _offsets(batch, operations, cell)[1].sum(axis=1) > 1
        for site, images in enumerate(operations.images(batch), start):
            if is_special[site - start]:
                yield _special_orbit(site, fractions[site], operations, cell)
            else:
                yield Orbit(site, images, every, every[:1])


def _heights(cell: NDArray) -> NDArray:
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


class _Places:
    """Sorts the atoms so far into boxes, so that a search looks at few of them."""

    def __init__(self, cell: NDArray) -> None:
        self.cell, self.reach = cell, (SAME_PLACE / _heights(cell)).tolist()
        self.counts = [max(int(0.2 / reach), 1) for reach in self.reach]
        self.boxes: dict[tuple[int, ...], list[tuple[list[float], int]]] = {}

    def add(self, fractions: NDArray, site: int) -> None:
        for point in fractions.tolist():
            box = tuple(int(x * count // 1) % count for x, count in zip(point, self.counts, strict=True))
            self.boxes.setdefault(box, []).append((point, site))

    def site_at(self, point: list[float]) -> int | None:
        spans = [
            {int((x - reach) * count // 1) % count, int((x + reach) * count // 1) % count}
            for x, reach, count in zip(point, self.reach, self.counts, strict=True)
        ]
        near = [atom for box in itertools.product(*spans) for atom in self.boxes.get(box, ())]
        if not near:
            return None
        offsets = np.subtract([other for other, _ in near], point)
        distances = np.linalg.norm((offsets - np.rint(offsets)) @ self.cell, axis=1)
        return near[distances.argmin()][1] if distances.min() < SAME_PLACE else None


def check_cell(cell: NDArray) -> None:
    lengths = np.linalg.norm(cell, axis=1)
    if not (lengths < 1e6).all() or not abs(np.linalg.det(cell)) > 1e-6 * lengths.prod():
        raise ValueError("the cell is singular or beyond all measure: check its lengths and angles")
    if _heights(cell).min() < 2 * SAME_PLACE:
        raise ValueError(f"the cell is only {_heights(cell).min():.2g} angstrom thick: check its lengths and angles")


def expand(sites: Sites, operations: Operations, cell: NDArray) -> list[Orbit]:
    """Return each site's orbit, leaving out a site that repeats an earlier atom. `cell` is in ångström."""
    check_cell(cell)
    for site in np.flatnonzero(~(abs(sites.fractions) < 1e4).all(axis=1))[:1]:
        raise ValueError(f"line {sites.line(site)}: the site {sites.labels[site]:.40} lies thousands of cells away")
    orbits, places, count = [], _Places(cell), 0
    for orbit in _orbits(sites.fractions, operations, cell):
        site, earlier = orbit.site, places.site_at(orbit.fractions[0].tolist())
        if earlier is None:
            if (count := count + len(orbit.fractions)) > MOST_ATOMS:
                raise ValueError(f"its symmetry gives more atoms than the limit of {MOST_ATOMS}")
            places.add(orbit.fractions, site)
            orbits.append(orbit)
        elif sites.symbols[earlier] != sites.symbols[site]:
            raise SharedSiteError(
                f"line {sites.line(site)}: {sites.symbols[earlier]:.40} and {sites.symbols[site]:.40} share a site "
                f"({sites.labels[earlier]:.40} and {sites.labels[site]:.40}): choose one ordered structure"
            )
    return orbits


def same_atoms(first: list[Orbit], second: list[Orbit], cell: NDArray) -> bool:
    if [len(orbit.fractions) for orbit in first] != [len(orbit.fractions) for orbit in second]:
        return False
    places = _Places(cell)
    for orbit in first:
        places.add(orbit.fractions, orbit.site)
    return all(places.site_at(point) == orbit.site for orbit in second for point in orbit.fractions.tolist())


def wrapped(fractions: NDArray) -> NDArray:
    """Wrap fractions into [0, 1), and put what is 1 but for rounding at 0."""
    return np.maximum(fractions - np.floor(fractions + 1e-12), 0.0)
