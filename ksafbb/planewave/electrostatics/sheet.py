"""Provides the boundary of a sheet, which has no images along its third lattice vector.

The Coulomb interaction is cut off at half the cell's height l (Ismail-Beigi, PRB 73, 233103, 2006). As in pw.x (Sohier,
Calandra and Mauri, PRB 96, 075448, 2017) it has no term at G = 0, so a charge Q on an area A makes the potential
pi Q (l - 2 |z|) / A.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ...core.options import Physics
from ...core.structure import Structure
from ...core.vacuum import periodic_axes, vacuum_gaps
from ...stiefel.algebra import Array
from ..fields.field import Field
from ..fields.grid import Grid
from ..spin import SpinLayout
from .boundary import PoissonSolver
from .ewald import IonEnergy, WaveKernel, periodic_ions
from .periodic import PeriodicBoundary, PeriodicPoisson

_THINNEST_MARGIN = 8.0  # bohr by which half the height exceeds the nuclei's thickness, for the density's two tails
_SHARPEST = 1.5  # 1/bohr, of Ewald's parameter


def _half_height(lattice: Array) -> float:
    return 0.5 / float(np.linalg.norm(np.linalg.inv(lattice)[:, 2]))


def _margin(structure: Structure) -> float:
    """Return half the cell's height less the thickness of the nuclei."""
    return _half_height(structure.cell) * float(2 * vacuum_gaps(structure.fractions)[1][2] - 1)


class CutCoulomb(WaveKernel):
    """Evaluates 4 pi / G^2 [1 + exp(-p l) (z / p sin(z l) - cos(z l))], where G has p in the plane and z across it."""

    has_background = False

    def __init__(self, lattice: Array) -> None:
        self._reach = _half_height(lattice)
        self._normal = np.linalg.inv(lattice)[:, 2] * 2 * self._reach

    def _parts(self, g: Array) -> tuple[Array, ...]:
        """Return 1 / G^2, z, p, 1 / p, and exp(-p l) times sin(z l) and cos(z l). An inverse of zero is zero."""
        z = g @ self._normal
        p = np.linalg.norm(g - z[:, None] * self._normal, axis=1)
        squares, decay = z * z + p * p, np.exp(-np.minimum(p * self._reach, 100))
        inverses = (1 / np.where(length > 1e-9, length, np.inf) for length in (squares, p))
        return next(inverses), z, p, next(inverses), decay * np.sin(z * self._reach), decay * np.cos(z * self._reach)

    def __call__(self, g: Array) -> Array:
        over_square, z, _, over_p, sine, cosine = self._parts(g)
        return 4 * np.pi * over_square * (1 + z * over_p * sine - cosine)

    def strain_derivative(self, g: Array, weights: Array) -> Array:
        over_square, z, p, over_p, sine, cosine = self._parts(g)
        reach, normal, cut = self._reach, self._normal, z * over_p * sine - cosine
        weights, in_plane = 4 * np.pi * over_square * weights, g - z[:, None] * normal
        tilting = weights * (over_p > 0)  # across the plane z l stays as it is, and so does the cut
        by_p = tilting * (-reach * cut - z * sine * over_p**2)
        by_z = tilting * (over_p * (sine + z * reach * cosine) + reach * sine)
        by_reach = tilting * (z * z * over_p * cosine + z * sine - p * cut)
        shear = np.outer(by_z @ in_plane, normal)
        return (
            (g.T * (2 * weights * (1 + cut) * over_square)) @ g
            - (in_plane.T * (by_p * over_p)) @ in_plane
            - (shear + shear.T)
            + (reach * by_reach.sum() - by_z @ z) * np.outer(normal, normal)
        )


class FarField(NamedTuple):
    """Holds what an electron's electrostatic energy is far from a sheet, where the cut interaction does not reach."""

    change: Array  # to add to the cut potential on each plane of the grid. It vanishes within the sheet
    levels: tuple[float, float]  # below and above a neutral sheet


class SheetPoisson(PeriodicPoisson):
    """Solves Poisson's equation for a sheet, whose density must fit within half the cell's height."""

    ion_width = 0.5**0.5  # as in pw.x, which matters only if the density does not fit

    def __init__(self, structure: Structure, grid: Grid) -> None:
        self._coulomb = CutCoulomb(structure.cell)
        super().__init__(structure, grid)

    def _kernel_on(self, grid: Grid) -> Array:
        kernel = np.zeros_like(grid.g_squared)
        kernel[grid.sphere] = self._coulomb(grid.sphere_miller @ grid.reciprocal)
        return kernel

    def strain_derivative(self, first: Array, second: Array) -> Array:
        grid = self.grid
        products = (grid.volume * grid.multiplicity * (first.conj() * second).real)[grid.sphere]
        energy = products @ self._kernel.double[grid.sphere]
        return self._coulomb.strain_derivative(grid.sphere_miller @ grid.reciprocal, products) - energy * np.eye(3)

    def hartree_strain_derivative(self, density: Field, spin: SpinLayout) -> Array:
        charge = spin.total(density.waves)
        return self.strain_derivative(charge, charge) / 2

    def ion_energy(self, charges: Array) -> IonEnergy:
        """Sum by Ewald's method, with Gaussians narrow enough to stay within the cut."""
        least = 4.5 / max(_margin(self._structure), 4.5 / _SHARPEST)
        return periodic_ions(self._structure.cell, self.positions, charges, self._coulomb, least)

    def far_field(self, electrons: Array, ion_charges: Array) -> FarField:
        """Solve Poisson's equation across the sheet without any cut, for the planar average of the charge."""
        grid, fractions, height = self.grid, self._structure.fractions[:, 2], 2 * _half_height(self._structure.cell)
        edge, points = vacuum_gaps(self._structure.fractions)[0][2], grid.mesh[2]
        orders = np.arange(1, np.count_nonzero(grid.sphere[0, 0]))
        g, phases = 2 * np.pi / height * orders, np.exp(-2j * np.pi * np.outer(orders, fractions))
        ions = phases @ ion_charges * np.exp(-((self.ion_width * g) ** 2) / 2) / grid.volume
        waves = 8 * np.pi / g**2 * (electrons[0, 0, orders] - ions)  # with their opposites
        at_edge = waves * np.exp(2j * np.pi * orders * edge)
        slope, mean = float(g @ at_edge.imag), electrons[0, 0, 0].real - ion_charges.sum() / grid.volume
        z = height * ((np.arange(points) / points - edge) % 1 - 0.5)
        # The cut doubles the odd waves of the periodic solution, and removes the even ones.
        uncut = np.exp(2j * np.pi * np.outer(np.arange(points) / points, orders)) @ (waves * (-1.0) ** orders)
        change = uncut.real - at_edge.real.sum() + slope * z - 2 * np.pi * mean * z**2
        return FarField(change, (-slope * height / 2, slope * height / 2))


class SheetBoundary(PeriodicBoundary):
    """Lets a system interact with its images along the first two lattice vectors. Exact exchange stays periodic."""

    poisson_grids = 8

    def poisson_solver(self, structure: Structure, grid: Grid) -> PoissonSolver:
        return SheetPoisson(structure, grid)

    def check_options(self, options: Physics) -> None:
        if options.dipole is not None or (options.sawtooth and options.sawtooth[4]):
            raise ValueError(
                "dipole (dipfield in a pw.x input) does not apply with isolated='2d', which leaves no field to correct"
            )

    def check(self, structure: Structure) -> None:
        if (periodic := periodic_axes(structure))[2] and not periodic.all():
            raise ValueError(
                "isolated='2d' needs the vacuum along the third lattice vector, and this cell has it along the "
                f"{'second' if periodic[0] else 'first'}: reorder the vectors"
            )
        if (margin := _margin(structure)) < _THINNEST_MARGIN:
            height = 2 * _half_height(structure.cell)
            needed = height + 2 * (_THINNEST_MARGIN - margin)
            warnings.warn(
                f"with isolated='2d' the sheet and its electrons must fit in half the cell's height of {height:.1f} "
                f"bohr along the third lattice vector: make that at least {needed:.1f}, or the energy and the "
                "levels are wrong",
                stacklevel=2,
            )
