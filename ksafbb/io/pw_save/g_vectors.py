"""Lists the plane waves in pw.x's order, and chooses its FFT grids.

The programs that read prefix.save pass over its Miller indices. They take the coefficients in the order in which they
make the G-vectors themselves: by G^2 in units of (2 pi / alat)^2, and by Miller index where two are within 1e-8.
"""

import itertools

import numpy as np

from ...core.structure import Mesh
from ...stiefel.algebra import Array

_TIE = 1e-8


def _heap_order(squares: Array, shells: Array, order: Array, least_shell: int) -> Array:
    """Sort by Williams' heapsort, as pw.x does, down to `least_shell`. Below that shell, `order` is right.

    In a cell that is symmetric to about nine digits, a may tie with b and b with c, but not a with c.
    The result then depends on the algorithm.
    """
    values, levels = squares.tolist(), shells.tolist()
    heap, size = [*range(len(values))], len(values)

    def precedes(a: int, b: int) -> bool:
        return a < b if abs(values[a] - values[b]) < _TIE else values[a] < values[b]

    def sift(item: int, place: int, end: int) -> None:
        own = levels[item]
        while (child := 2 * place + 1) < end:
            larger = heap[child]
            if child + 1 < end:
                other = heap[child + 1]
                if levels[larger] < levels[other] or (levels[larger] == levels[other] and precedes(larger, other)):
                    child, larger = child + 1, other
            if own > levels[larger] or (own == levels[larger] and not precedes(item, larger)):
                break
            heap[place], place = larger, child
        heap[place] = item

    for place in reversed(range(size // 2)):
        sift(heap[place], place, size)
    settled = int(np.sum(shells < least_shell))
    for end in reversed(range(settled, size)):
        last, heap[end] = heap[end], heap[0]
        if end:
            sift(last, 0, end)
    return np.concatenate([order[:settled], heap[settled:]])


def _sorted_by_length(squares: Array) -> Array:
    rising = np.argsort(squares)
    starts = np.diff(squares[rising], prepend=-1.0) >= _TIE
    shells = np.empty(len(squares), np.int64)  # a shell is a chain of ties
    shells[rising] = np.cumsum(starts) - 1
    order = np.argsort(shells, kind="stable")
    widths = squares[rising][np.append(starts[1:], True)] - squares[rising][starts]
    wide = np.flatnonzero(widths >= _TIE)
    return _heap_order(squares, shells, order, wide[0]) if len(wide) else order


def sphere(cell: Array, cutoff: float, limit: Mesh | None = None) -> Array:
    """Return the Miller indices with G^2 / 2 <= cutoff in lexical order, as far as a grid `limit` holds them."""
    reach = (np.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int) + 1
    reach = reach if limit is None else np.minimum(reach, (np.array(limit) - 1) // 2)
    metric = 4 * np.pi**2 * np.linalg.inv(cell @ cell.T)
    h, k, l = np.ix_(*(np.arange(-n, n + 1) for n in reach))
    plane = metric[0, 0] * h**2 + 2 * metric[0, 1] * h * k + metric[1, 1] * k**2
    squares = plane + l * (2 * metric[0, 2] * h + 2 * metric[1, 2] * k + metric[2, 2] * l)
    return np.argwhere(squares <= 2 * cutoff) - reach


def fft_grid(miller: Array, factors: Array) -> Mesh:
    """Return the least grid that holds these waves, is a multiple of `factors`, and has no prime beyond 5."""
    first, second, third = (
        next(n for n in itertools.count(2 * reach + 1) if n % factor == 0 and 30 ** n.bit_length() % n == 0)
        for reach, factor in zip(abs(miller).max(axis=0).tolist(), factors.tolist(), strict=True)
    )
    return first, second, third


class GVectors:
    """Holds the density's G-vectors in pw.x's order. With `gamma_only` it holds one of each pair G and -G."""

    def __init__(self, cell: Array, alat: float, whole: Array, gamma_only: bool) -> None:
        miller = whole[len(whole) // 2 :] if gamma_only else whole
        vectors = miller @ np.linalg.inv(cell / alat).T
        self.miller = miller[_sorted_by_length(np.einsum("gx,gx->g", vectors, vectors))].astype(np.int32)
        self._reach = abs(whole).max(axis=0) + 1  # the outermost planes of the table hold no wave
        sizes = 2 * self._reach + 1
        self._strides, self._places = np.array([sizes[1] * sizes[2], sizes[2], 1]), np.full(sizes.prod(), -1, np.int32)
        self._places[(self.miller + self._reach) @ self._strides] = np.arange(len(miller))

    def places(self, miller: Array) -> Array:
        """Return each wave's place in the order, or -1 if it has none."""
        if abs(miller).max() > self._reach.min():
            miller = np.clip(miller, -self._reach, self._reach)
        return self._places[miller @ self._strides + self._reach @ self._strides]

    def arrange(self, miller: Array, columns: Array, wanted: Array | None = None) -> tuple[Array, Array]:
        """Put orbitals in the file's order, on their own plane waves or on the `wanted` ones.

        Returns those waves' places among the G-vectors, and the coefficients with axes (band, wave).
        """
        given = self.places(miller)
        rows = np.argsort(given)[np.sum(given < 0) :]
        if wanted is None:
            return given[rows], columns.take(rows, axis=0).T.copy()
        places = np.sort(self.places(wanted))
        places = places[places >= 0]
        rows = rows.take(np.searchsorted(given[rows], places), mode="clip")
        return places, np.ascontiguousarray(columns.take(rows, axis=0).T * (given[rows] == places))
