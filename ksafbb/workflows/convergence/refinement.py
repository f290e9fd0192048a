"""Lists ever finer cutoffs and k-meshes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.structure import Mesh, Structure
from ...core.vacuum import periodic_axes
from ...stiefel.algebra import Array

_GROWTH = 1.15  # from one cutoff, or one count of k-points along an axis, to the next
_DENSITY_GROWTH = 1.25


class Resolution(NamedTuple):
    """The options that `converge` varies. Cutoffs are in hartree."""

    ecut: float
    ecut_density: float
    kmesh: Mesh

    @property
    def label(self) -> str:
        return f"{self.ecut:.10g} and {self.ecut_density:.10g} Ha, {' x '.join(map(str, self.kmesh))}"


def _grown(value: float, growth: float = _GROWTH) -> int:
    return max(round(growth * value), math.floor(value) + 1)


def rising_ecut(first: Resolution, density_ratio: float) -> Iterator[Resolution]:
    """Raise the orbitals' cutoff. The density's follows once it would fall below `density_ratio` times that."""
    point = first
    while True:
        yield point
        ecut = float(_grown(point.ecut))
        point = point._replace(ecut=ecut, ecut_density=max(first.ecut_density, density_ratio * ecut))


def rising_ecut_density(point: Resolution) -> Iterator[Resolution]:
    """Raise the density's cutoff alone."""
    while True:
        yield point
        point = point._replace(ecut_density=float(_grown(point.ecut_density, _DENSITY_GROWTH)))


def rising_kmesh(point: Resolution, structure: Structure) -> Iterator[Resolution]:
    """Shrink the spacing of the k-points, alike along all axes but those that cross a vacuum."""
    lengths: Array = np.linalg.norm(np.linalg.inv(structure.cell), axis=0) * periodic_axes(structure)
    count = point.kmesh[lengths.argmax()]
    while True:
        yield point
        count = _grown(count)
        # The margin keeps equal counts along vectors whose lengths differ by rounding alone.
        first, second, third = (
            np.maximum(np.ceil(count * lengths / lengths.max() - 1e-3), point.kmesh).astype(int).tolist()
        )
        point = point._replace(kmesh=(first, second, third))
