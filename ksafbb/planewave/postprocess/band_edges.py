"""Finds whether some bands have a gap, and where its edges lie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Array

_CLOSED = 2e-4  # hartree: a smaller gap is a crossing
_SAME = 2e-5  # hartree between levels that count as equal

Channel = tuple[int, Array, Array]  # a spin, a k-point and its levels


class Edge(NamedTuple):
    """Locates the top of the valence band or the bottom of the conduction band."""

    energy: float
    spin: int
    kpoint: Array


class Gap(NamedTuple):
    """Holds the two edges of a band gap."""

    valence: Edge
    conduction: Edge | None  # None if no empty level is known
    direct: float | None  # the least gap at one k-point, in either spin

    @property
    def width(self) -> float | None:
        return self.conduction and self.conduction.energy - self.valence.energy

    @property
    def is_direct(self) -> bool:
        return self.direct is not None and self.width is not None and self.direct < self.width + _SAME


def _extreme(edges: list[Edge], sign: int) -> Edge:
    """Return the highest edge, or with a negative sign the lowest. Among equals it takes the first."""
    best = max(sign * edge.energy for edge in edges)
    return next(edge for edge in edges if sign * edge.energy > best - _SAME)


def find_gap(channels: Sequence[Channel], filled: Sequence[int] | None) -> Gap | None:
    """Find the band gap, or return None for a metal.

    `filled` counts each spin's bands, if its electrons fill a whole number of them.
    """
    if filled is None:
        return None
    tops, bottoms = (
        [Edge(float(e[filled[s] + step]), s, k) for s, k, e in channels if 0 <= filled[s] + step < len(e)]
        for step in (-1, 0)
    )
    if not bottoms:
        return Gap(_extreme(tops, 1), None, None)
    highest: dict[bytes, float] = {}
    for edge in tops:
        highest[edge.kpoint.tobytes()] = max(edge.energy, highest.get(edge.kpoint.tobytes(), -np.inf))
    direct = min(edge.energy - highest.get(edge.kpoint.tobytes(), -np.inf) for edge in bottoms)
    gap = Gap(_extreme(tops, 1), _extreme(bottoms, -1), direct)
    return gap if (gap.width or 0.0) > _CLOSED else None
