"""Defines what a boundary condition provides. Each one is a file beside this, and `physics/model.py` selects it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from ...core.options import Physics
from ...core.structure import Structure
from ...stiefel.algebra import Array
from ..fields.field import Field, PotentialSum
from ..fields.grid import Grid
from ..spin import SpinLayout
from .ewald import IonEnergy
from .exchange_kernel import ExchangeKernel
from .pair_mesh import PairMesh


class PoissonSolver(ABC):
    """Solves Poisson's equation on one grid, for the electrons and for the ions."""

    grid: Grid
    positions: Array  # of the ions, as the electrostatics sees them
    lattice: Array | None  # of their images, if there are any
    # The long range of the local pseudopotentials is `potential` of Gaussian ions of this width. With None it is
    # their own -4 pi Z / G^2.
    ion_width: float | None = None

    @abstractmethod
    def potential(self, charge: Array) -> Array:
        """Return the potential of a charge density. Both are values on the grid."""

    @abstractmethod
    def add_hartree_potential(self, density: Field, spin: SpinLayout, potential: PotentialSum) -> float:
        """Add the electrons' own potential to `potential`, and return the Hartree energy."""

    def hartree_strain_derivative(self, density: Field, spin: SpinLayout) -> Array | float:
        """Return d(Hartree energy)/d(strain). A boundary without a stress need not."""
        return 0.0

    def strain_derivative(self, first: Array, second: Array) -> Array | float:
        """Return d/d(strain) of the interaction of two charges, whose waves times the volume are held fixed.

        Only a boundary with both a stress and an `ion_width` needs it.
        """
        return 0.0

    @abstractmethod
    def ion_energy(self, charges: Array) -> IonEnergy:
        """Return the energy of the point ions among themselves, with its derivatives."""

    @abstractmethod
    def window(self) -> tuple[Array, Array, Array]:
        """Choose the piece of space that a cube file shows: its first grid point, its corner, and the ions in it."""


@dataclass(frozen=True)
class Boundary(ABC):
    """Says which images a system interacts with."""

    is_periodic: ClassVar[bool]  # along any lattice vector
    has_stress: ClassVar[bool]
    # Arrays of the dense grid's size, for the memory plan.
    poisson_grids: ClassVar[int] = 0
    exchange_grids: ClassVar[int] = 0
    exchange_grids_per_thread: ClassVar[int] = 0

    @abstractmethod
    def poisson_solver(self, structure: Structure, grid: Grid) -> PoissonSolver:
        """Build the solver for a structure on a grid."""

    @abstractmethod
    def pair_mesh(
        self, structure: Structure, kernel: ExchangeKernel, real: bool, cutoff: float, rough: bool
    ) -> PairMesh:
        """Build the grid on which exact exchange finds the potential of a pair density."""

    def check_options(self, options: Physics) -> None:  # noqa: B027
        """Refuse the options that have no meaning with this boundary."""

    def check(self, structure: Structure) -> None:  # noqa: B027
        """Warn if the structure does not suit this boundary."""
