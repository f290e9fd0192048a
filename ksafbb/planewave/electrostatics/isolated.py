"""Provides the boundary of a molecule in a box, which has no images."""

import warnings
from typing import Any

import numpy as np

from ...core.options import Physics
from ...core.structure import Structure
from ...core.vacuum import vacuum_gaps
from ...stiefel.algebra import Array
from ..fields.field import Field, PotentialSum
from ..fields.grid import Grid
from ..fields.precision import Precisions
from ..spin import SpinLayout
from .boundary import Boundary, PoissonSolver
from .ewald import IonEnergy, isolated_ions
from .exchange_kernel import ExchangeKernel
from .pair_mesh import PairMesh, Transfer

_THINNEST_VACUUM = 7.0  # bohr between the nuclei and their images


class IsolatedPoisson(PoissonSolver):
    """Solves Poisson's equation without images, by convolution with 1/r on a doubled grid (Hockney's method).

    The cell is cut open in its vacuum.
    The kernel is erf(r / sqrt(2) w) / r, which is smooth on the mesh, plus the short-ranged rest from Fourier space.
    Exact exchange has full / r + short erfc(omega r) / r in its place.
    """

    def __init__(self, grid: Grid, fractions: Array, full: float = 1.0, short: float = 0.0, omega: float = 0.0) -> None:
        self.grid, self.lattice, self._fractions = grid, None, fractions
        smoothing = 6.5 / np.sqrt(2 * grid.cutoff)  # a Gaussian of this width falls to 1e-9 at the density's cutoff
        self.ion_width = smoothing
        self.first_point = np.round(vacuum_gaps(fractions)[0] * grid.mesh).astype(int) % grid.mesh
        corner = self.first_point / grid.mesh
        self.positions = ((fractions - corner) % 1 + corner) @ grid.lattice  # the molecule in one piece
        n1, n2, n3 = grid.mesh
        doubled = Grid(2 * grid.lattice, (2 * n1, 2 * n2, 2 * n3), grid.cutoff, grid.threads)
        g_squared = np.maximum(doubled.g_squared, 1e-30)

        def long_ranged(width: float) -> Array:
            return doubled.to_fourier(self._smooth_kernel(doubled, width)).real * doubled.volume

        def short_ranged(width: float) -> Array:
            return -4 * np.pi * np.expm1(-(width**2) / 2 * g_squared) / g_squared

        kernel = whole = short_ranged(smoothing) + long_ranged(smoothing)
        if short:
            reach = np.sqrt(0.5) / omega
            kernel = full * whole + short * (whole - long_ranged(reach) if reach > smoothing else short_ranged(reach))
        elif full != 1:
            kernel = full * whole
        self._kernel = Precisions(kernel)

    @staticmethod
    def _smooth_kernel(doubled: Grid, width: float) -> Array:
        import scipy.special

        (i, j, k), metric = np.ix_(*map(np.fft.fftfreq, doubled.mesh)), doubled.lattice @ doubled.lattice.T
        plane = metric[0, 0] * i**2 + 2 * metric[0, 1] * i * j + metric[1, 1] * j**2 + 1e-30
        r = np.sqrt(plane + k * (2 * metric[0, 2] * i + 2 * metric[1, 2] * j + metric[2, 2] * k))
        return scipy.special.erf(r / (np.sqrt(2) * width)) / r

    def potential(self, charge: Array) -> Array:
        import scipy.fft

        (n1, n2, n3), workers = self.grid.mesh, self.grid.threads.count if self.grid.threads else 1
        # One axis at a time, which skips the lines that are all padding.
        work = scipy.fft.rfft(np.roll(charge, -self.first_point, (0, 1, 2)), 2 * n3, axis=2, workers=workers)
        work = scipy.fft.fft(work, 2 * n2, axis=1, workers=workers)
        work = scipy.fft.fft(work, 2 * n1, axis=0, workers=workers)
        work *= self._kernel.like(charge)
        work = scipy.fft.ifft(work, axis=0, overwrite_x=True, workers=workers)[:n1]
        work = scipy.fft.ifft(work, axis=1, overwrite_x=True, workers=workers)[:, :n2]
        return np.roll(scipy.fft.irfft(work, 2 * n3, axis=2, workers=workers)[..., :n3], self.first_point, (0, 1, 2))

    def add_hartree_potential(self, density: Field, spin: SpinLayout, potential: PotentialSum) -> float:
        charge = spin.total(density.values)
        hartree = self.potential(charge)
        spin.add_scalar_potential(potential.values, hartree)
        return self.grid.integrate(charge, hartree) / 2

    def ion_energy(self, charges: Array) -> IonEnergy:
        return isolated_ions(self.positions, charges)

    def window(self) -> tuple[Array, Array, Array]:
        """Show the molecule in one piece, at the lattice translation that is nearest to where the user put it."""
        lattice, shift = self.grid.lattice, np.zeros(3)
        if len(self.positions):
            shift = np.mean(self._fractions - self.positions @ np.linalg.inv(lattice), axis=0).round() @ lattice
        return self.first_point, self.first_point / self.grid.mesh @ lattice + shift, self.positions + shift


class IsolatedPairMesh(PairMesh):
    """Finds the potential of a pair density without images, and so without a divergence."""

    may_be_packed = False

    def __init__(self, fractions: Array, *mesh: Any) -> None:
        super().__init__(*mesh)
        self._poisson = IsolatedPoisson(self.grid, fractions, *self._kernel.share)

    def _interaction(self, q: Array, miller: Array) -> Array:
        return np.full(len(miller), 1 / self.grid.volume)

    def potentials(self, transfer: Transfer, densities: Array, count: int) -> Array:
        fields = self.transforms.slots_to_fields(transfer.miller, super().potentials(transfer, densities, count), count)
        for field in self.transforms.on_grid(fields):
            for part in (field,) if self.real else (field.real, field.imag):
                charge = np.empty(part.shape, part.dtype)
                charge[self.transforms.points] = part
                part[...] = self._poisson.potential(charge)[self.transforms.points]
        return self.transforms.fields_to_slots(transfer.miller, fields)


class IsolatedBoundary(Boundary):
    """Lets a system interact with none of its images."""

    is_periodic = has_stress = False
    poisson_grids, exchange_grids, exchange_grids_per_thread = 45, 16, 20

    def poisson_solver(self, structure: Structure, grid: Grid) -> PoissonSolver:
        return IsolatedPoisson(grid, structure.fractions)

    def pair_mesh(
        self, structure: Structure, kernel: ExchangeKernel, real: bool, cutoff: float, rough: bool
    ) -> PairMesh:
        return IsolatedPairMesh(structure.fractions, structure.cell, kernel, real, cutoff, rough)

    def check_options(self, options: Physics) -> None:
        if options.dipole is not None or (options.sawtooth and options.sawtooth[4]):
            raise ValueError(
                "dipole (dipfield in a pw.x input) corrects a slab, and does not apply to an isolated system"
            )
        if not options.exxdiv and options.gamma_extrapolation is not None:
            raise ValueError(
                "gamma_extrapolation does not apply to an isolated system, whose exchange has no divergence"
            )

    def check(self, structure: Structure) -> None:
        heights = 1 / np.linalg.norm(np.linalg.inv(structure.cell), axis=0)
        if (vacuum := min(vacuum_gaps(structure.fractions)[1] * heights)) < _THINNEST_VACUUM:
            message = f"only {vacuum:.1f} bohr of vacuum separate the isolated system from its image: enlarge the cell"
            warnings.warn(message, stacklevel=2)
