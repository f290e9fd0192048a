"""Lists the plane waves of some k-points, which fill the spheres |k + G|^2 / 2 <= ecut.

Complex orbitals are sums of exp(i(k + G).r) / sqrt(volume). Real ones, at Gamma, are sums of Hartley's
cas(G.r) = cos(G.r) + sin(G.r) over the same sphere: a real function with complex coefficients c has Re c - Im c.
"""

import numpy as np

from ...stiefel.algebra import Array, Blocks


def complex_from_real(coefficients: Array) -> Array:
    """Turn Hartley coefficients into complex ones. They must fill a sphere at Gamma, which G -> -G reverses."""
    return ((1 - 1j) * coefficients + (1 + 1j) * coefficients[::-1]) / 2


class Spheres:
    """Holds the plane waves of a stack's members, padded to one length. A padded row of any block is zero.

    `miller` lists the whole spheres. The other arrays hold the rows that are this process's. With a `spinor` of 2
    each wave has two neighbouring rows, for spin up and down. The constructor's arguments count each wave once.
    """

    def __init__(
        self, lattice: Array, kpoints: Array, millers: Blocks, real: bool, rows: slice, spinor: int = 1
    ) -> None:
        self.spinor, self._scalar = spinor, None
        if spinor > 1:
            self._scalar = Spheres(lattice, kpoints, millers, real, rows)
            millers = [np.repeat(miller, spinor, axis=0) for miller in millers]
            rows = slice(spinor * rows.start, spinor * rows.stop)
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

    @property
    def scalar(self) -> "Spheres":
        """The same plane waves, with one row for each."""
        return self._scalar or self

    def spin_in_columns(self, block: Array) -> Array:
        """View a block with axes (member, function and spin, column) as (member, function, spin and column).

        Whatever does not act on the spin can then treat each component as an orbital.
        """
        members, rows, columns = block.shape
        return block.reshape(members, rows // self.spinor, self.spinor * columns)

    def spin_in_rows(self, block: Array) -> Array:
        """Invert `spin_in_columns`."""
        members, rows, columns = block.shape
        return block.reshape(members, self.spinor * rows, columns // self.spinor)

    def for_each_spin(self, functions: Array) -> Array:
        """Make spinors of scalar columns: each column with spin up, and then with spin down."""
        if self.spinor == 1:
            return functions
        members, rows, columns = functions.shape
        spinors = np.zeros((members, 2 * rows, 2 * columns), functions.dtype)
        spinors[:, ::2, ::2] = spinors[:, 1::2, 1::2] = functions
        return spinors

    def vectors(self, rows: slice = slice(None)) -> Array:
        """Return k + G. Axes: (member, row, xyz)."""
        return (
            (self.miller[:, self.rows][:, rows] + self.kpoints[:, None]) @ self.reciprocal * self.present[:, rows, None]
        )

    def dtype(self, single: bool = False) -> np.dtype:
        if self.real:
            return np.dtype(np.float32 if single else np.float64)
        return np.dtype(np.complex64 if single else np.complex128)

    def lowest(self, count: int) -> Array:
        """Find the rows of the `count` plane waves of least kinetic energy. Axes: (member, wave)."""
        squares = (((self.miller + self.kpoints[:, None]) @ self.reciprocal) ** 2).sum(axis=2).round(9)
        squares[np.arange(self.width) >= self.sizes[:, None]] = np.inf
        return np.argsort(squares, axis=1, kind="stable")[:, :count]

    def _here(self, waves: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Locate those of `waves` that this process holds: among `waves`, and among the rows of its blocks."""
        members, places = np.nonzero((waves >= self.rows.start) & (waves < self.rows.stop))
        return (members, places), (members, waves[members, places] - self.rows.start)

    def pick(self, block: Array, waves: Array) -> Array:
        """Take these rows of each member from a block. Another process's rows come out as zero."""
        among, rows = self._here(waves)
        result = np.zeros((*waves.shape, block.shape[2]), block.dtype)
        result[among] = block[rows]
        return result

    def add_at(self, block: Array, waves: Array, amounts: Array) -> None:
        """Add `amounts` to these rows of a block, which is the adjoint of `pick`."""
        among, rows = self._here(waves)
        block[rows] += amounts[among]
