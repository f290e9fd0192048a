"""The plane waves of some k-points: |k + G|^2 / 2 <= ecut.

Complex orbitals are sums of exp(i(k + G).r) / sqrt(volume). Real ones, at Gamma, are sums of Hartley's
cas(G.r) = cos(G.r) + sin(G.r) over the same sphere: a real function with complex coefficients c has Re c - Im c.
"""

import numpy as np

from ...stiefel.algebra import Array, Blocks


def complex_from_real(coefficients: Array) -> Array:
    """For a whole sphere at Gamma, whose order is reversed by G -> -G."""
    return ((1 - 1j) * coefficients + (1 + 1j) * coefficients[::-1]) / 2


class Spheres:
    """The spheres of a stack's members, padded to one length. A padded row of any block is zero.

    `miller` lists the whole spheres. The other arrays hold the rows that are this process's.
    """

    def __init__(self, lattice: Array, kpoints: Array, millers: Blocks, real: bool, rows: slice) -> None:
        self.lattice, self.kpoints, self.real, self.rows = lattice, kpoints, real, rows
        self.sizes = np.array([len(miller) for miller in millers], np.int64)
        self.width = int(self.sizes.max())
        self.miller = np.zeros((len(millers), self.width, 3), np.int32)
        for padded, miller in zip(self.miller, millers, strict=True):
            padded[: len(miller)] = miller
        self.reach = tuple(abs(self.miller).max(axis=(0, 1)).tolist())
        self.volume, self.reciprocal = abs(float(np.linalg.det(lattice))), 2 * np.pi * np.linalg.inv(lattice).T
        self.present = (np.arange(self.width) < self.sizes[:, None])[:, rows]  # (member, row)
        self.padding = np.nonzero(~self.present)
        vectors = self.vectors()
        self.kinetic = np.einsum("mgx,mgx->mg", vectors, vectors) / 2

    def vectors(self, rows: slice = slice(None)) -> Array:
        """k + G, with axes (member, row, xyz)."""
        return (
            (self.miller[:, self.rows][:, rows] + self.kpoints[:, None]) @ self.reciprocal * self.present[:, rows, None]
        )

    def dtype(self, single: bool = False) -> np.dtype:
        if self.real:
            return np.dtype(np.float32 if single else np.float64)
        return np.dtype(np.complex64 if single else np.complex128)

    def lowest(self, count: int) -> Array:
        """The rows of the `count` softest plane waves in the whole spheres, with axes (member, wave)."""
        squares = (((self.miller + self.kpoints[:, None]) @ self.reciprocal) ** 2).sum(axis=2).round(9)
        squares[np.arange(self.width) >= self.sizes[:, None]] = np.inf
        return np.argsort(squares, axis=1, kind="stable")[:, :count]

    def _here(self, waves: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Where those of `waves` that this process holds stand among them, and where in its blocks."""
        members, places = np.nonzero((waves >= self.rows.start) & (waves < self.rows.stop))
        return (members, places), (members, waves[members, places] - self.rows.start)

    def pick(self, block: Array, waves: Array) -> Array:
        """These rows of each member, or zero for another process's."""
        among, rows = self._here(waves)
        result = np.zeros((*waves.shape, block.shape[2]), block.dtype)
        result[among] = block[rows]
        return result

    def add_at(self, block: Array, waves: Array, amounts: Array) -> None:
        """The adjoint of `pick`."""
        among, rows = self._here(waves)
        block[rows] += amounts[among]
