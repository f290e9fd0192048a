"""The real-space mesh of densities and potentials, and its Fourier space."""

from functools import cached_property

import numpy as np
import scipy.fft

from ...stiefel.algebra import Array

Mesh = tuple[int, int, int]

_WORTH_THREADS = 100_000  # points
_LONGEST_AXIS = 100_000


def smooth_size(least: int) -> int:
    """The least number from `least` up with no prime factor but 2, 3 and 5."""
    return int(scipy.fft.next_fast_len(least, real=True))


def exact_mesh(lattice: Array, ecut: float) -> Array:
    """The points along each lattice vector that hold a product of two orbitals without aliasing."""
    reach = np.sqrt(8 * ecut) * np.linalg.norm(lattice, axis=1) / (2 * np.pi)
    if reach.max() > _LONGEST_AXIS / 2:
        raise ValueError(f"ecut={ecut:g} in this cell needs more than the limit of {_LONGEST_AXIS} points on an axis")
    return 2 * reach.astype(int) + 1


def default_mesh(lattice: Array, ecut: float) -> Mesh:
    first, second, third = (smooth_size(int(size)) for size in exact_mesh(lattice, ecut))
    return first, second, third


class Grid:
    """f(r) = sum_G f(G) exp(iG.r). Fourier arrays hold the half space of scipy's rfftn."""

    def __init__(self, lattice: Array, mesh: Mesh, ecut: float, workers: int = 1) -> None:
        self.lattice, self.mesh, self.ecut = lattice, mesh, ecut
        self.reciprocal = 2 * np.pi * np.linalg.inv(lattice).T  # (vector, xyz)
        self.volume = abs(float(np.linalg.det(lattice)))
        self.size = int(np.prod(mesh))
        self.workers = workers if self.size > _WORTH_THREADS else 1
        self.element = self.volume / self.size
        self.miller = [np.fft.fftfreq(n, 1 / n).round() for n in mesh[:2]] + [np.arange(mesh[2] // 2 + 1.0)]

    def wavevector(self, xyz: int) -> Array:
        h, k, l = np.ix_(*(index * b for index, b in zip(self.miller, self.reciprocal[:, xyz], strict=True)))
        return h + k + l

    @cached_property
    def g_squared(self) -> Array:
        (h, k, l), metric = np.ix_(*self.miller), self.reciprocal @ self.reciprocal.T
        plane = metric[0, 0] * h**2 + 2 * metric[0, 1] * h * k + metric[1, 1] * k**2
        return plane + l * (2 * metric[0, 2] * h + 2 * metric[1, 2] * k + metric[2, 2] * l)

    @cached_property
    def sphere(self) -> Array:
        """Where G^2/2 <= 4 ecut, less any Nyquist plane, whose waves lack a partner."""
        h, k, l = (2 * abs(index) < n for index, n in zip(np.ix_(*self.miller), self.mesh, strict=True))
        return (self.g_squared <= 8 * self.ecut) & (h & k) & l

    @cached_property
    def multiplicity(self) -> Array:
        """How many waves of the full space each entry stands for."""
        return np.where(self.miller[2] == 0, 1.0, 2.0)

    def points(self) -> Array:
        """Positions, with axes (*mesh, xyz)."""
        return np.moveaxis(np.indices(self.mesh), 0, -1) / self.mesh @ self.lattice

    def to_fourier(self, field: Array) -> Array:
        return scipy.fft.rfftn(field, axes=(-3, -2, -1), norm="forward", workers=self.workers)

    def to_real(self, fourier: Array) -> Array:
        return scipy.fft.irfftn(fourier, self.mesh, axes=(-3, -2, -1), norm="forward", workers=self.workers)

    def integrate(self, first: Array, second: Array) -> float:
        """The integral of a product, summed line by line so that single precision keeps its digits."""
        return float(np.einsum("...i,...i->...", first, second).sum(dtype=float)) * self.element

    def _axis_phases(self, fractions: Array) -> list[Array]:
        return [np.exp(-2j * np.pi * np.outer(index, f)) for index, f in zip(self.miller, fractions.T, strict=True)]

    def structure_factor(self, fractions: Array, amounts: Array | float = 1.0) -> Array:
        """sum_a amount_a exp(-iG.R_a)."""
        h, k, l = self._axis_phases(fractions)
        return (h[:, None] * k * amounts) @ l.T

    def pull_on(self, fractions: Array, coupling: Array) -> Array:
        """-dE/dR_a for E = sum_a sum_G coupling(G) exp(-iG.R_a), with axes (atom, xyz)."""
        h, k, l = self._axis_phases(fractions)
        weighted = coupling * self.multiplicity
        sums = [np.einsum("hka,ha,ka->a", (weighted * self.wavevector(xyz)) @ l, h, k) for xyz in range(3)]
        return -np.transpose(sums).imag

    def second_moment(self, weight: Array) -> Array:
        """sum_G weight(G) G_a G_b."""
        vectors = np.array([self.wavevector(xyz).ravel() for xyz in range(3)])
        return (vectors * (weight * self.multiplicity).ravel()) @ vectors.T
