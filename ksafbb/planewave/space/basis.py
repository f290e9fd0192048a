"""The plane waves of one k-point: |k + G|^2 / 2 <= ecut.

Complex orbitals are sums of exp(i(k + G).r) / sqrt(volume). Real ones, at Gamma, are sums of Hartley's
cas(G.r) = cos(G.r) + sin(G.r) over the same sphere: a real function with complex coefficients c has Re c - Im c.
"""

import numpy as np

from ...stiefel.algebra import Array


def sphere_indices(lattice: Array, ecut: float, k: Array) -> Array:
    """The Miller indices (wave, 3), for k in units of the reciprocal vectors."""
    reach = np.sqrt(2 * ecut) * np.linalg.norm(lattice, axis=1) / (2 * np.pi)
    axes = [
        np.arange(np.ceil(-r - shift - 1e-9), r - shift + 1e-9).astype(int) for r, shift in zip(reach, k, strict=True)
    ]
    box = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    vectors = (box + k) @ (2 * np.pi * np.linalg.inv(lattice).T)
    return box[np.einsum("gx,gx->g", vectors, vectors) <= 2 * ecut * (1 + 1e-12)]  # a shell is never split by rounding


def complex_from_real(coefficients: Array) -> Array:
    """For a whole sphere at Gamma, whose order is reversed by G -> -G."""
    return ((1 - 1j) * coefficients + (1 + 1j) * coefficients[::-1]) / 2


class Basis:
    """`miller` lists the whole sphere. The other arrays hold the rows that are this process's."""

    def __init__(self, lattice: Array, k: Array, miller: Array, real: bool, rows: slice) -> None:
        self.k, self.miller, self.real, self.rows = k, miller, real, rows
        self.size = len(miller)
        self.reciprocal = 2 * np.pi * np.linalg.inv(lattice).T
        self.vectors = (miller[rows] + k) @ self.reciprocal  # (row, xyz)
        self.kinetic = np.einsum("gx,gx->g", self.vectors, self.vectors) / 2

    def dtype(self, single: bool = False) -> np.dtype:
        if self.real:
            return np.dtype(np.float32 if single else np.float64)
        return np.dtype(np.complex64 if single else np.complex128)

    def lowest(self, count: int) -> Array:
        """The `count` plane waves of least kinetic energy, as columns."""
        order = np.argsort((((self.miller + self.k) @ self.reciprocal) ** 2).sum(axis=1), kind="stable")
        return np.arange(self.size)[self.rows, None] == order[:count]


class AtomCentred:
    """The functions (-i)^l form(k + G) exp(-i(k + G).R) on each of some atoms. Columns run over (form, atom).

    A form is real and has the parity of its l, so that the function is real in space.
    """

    def __init__(self, basis: Basis, fractions: Array, forms: Array, ls: list[int]) -> None:
        self.basis, self.fractions, self.forms, self.ls = basis, fractions, forms, ls  # forms: (row, form)
        self.columns = len(ls) * len(fractions)
        low, high = basis.miller.min(axis=0), basis.miller.max(axis=0)
        self._indices = basis.miller[basis.rows] - low
        self._axis_phases = [
            np.exp(-2j * np.pi * np.outer(np.arange(low[i], high[i] + 1) + basis.k[i], fractions[:, i]))
            for i in range(3)
        ]

    def write(self, rows: slice, out: Array) -> None:
        """Fill `out`, of shape (rows, columns)."""
        if not self.columns:
            return
        dtype = np.result_type(out, np.complex64)
        h, k, l = (p.astype(dtype)[index] for p, index in zip(self._axis_phases, self._indices[rows].T, strict=True))
        phase = h * k * l  # (row, atom)
        even, odd = (phase.real - phase.imag, phase.real + phase.imag) if self.basis.real else (phase, -1j * phase)
        forms = (self.forms[rows] * [(-1) ** (l // 2) for l in self.ls]).astype(phase.real.dtype)
        atoms = len(self.fractions)
        for j, l in enumerate(self.ls):
            np.multiply(odd if l % 2 else even, forms[:, j, None], out=out[:, j * atoms : (j + 1) * atoms])


def write_side_by_side(groups: list[AtomCentred], rows: slice, out: Array) -> Array:
    start = 0
    for group in groups:
        group.write(rows, out[:, start : start + group.columns])
        start += group.columns
    return out
