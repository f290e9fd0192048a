"""Defines the interface of the energy's terms. Its kinds differ in what a term depends on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from ...stiefel.algebra import Array, Blocks
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..basis.stacks import Stack
from ..electrostatics.ewald import IonEnergy
from ..fields.field import Field, PotentialSum
from ..physics.model import Model


class Memory(NamedTuple):
    """States what a term needs in one process."""

    grids: float = 0.0  # real arrays of the dense grid's size
    other_bytes: float = 0.0
    optional_bytes: float = 0.0  # which it keeps only if the memory plan has room


class Term:
    """Evaluates one term of the energy on one basis."""

    name: ClassVar[str]  # its key in `scf_summary`
    builds_on: ClassVar[tuple[type["Term"], ...]] = ()  # other terms, which follow the projectors as its arguments

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        self._basis, self._projectors = basis, projectors
        self._spin, self._layout = basis.model.spin, basis.layout

    @classmethod
    def is_in(cls, model: Model) -> bool:
        """Tell whether a model's energy has this term."""
        return True

    @classmethod
    def check(cls, model: Model) -> None:
        """Refuse, before any work, what the term cannot do."""

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        """Estimate the term's memory before it is built."""
        return Memory()

    def release(self) -> None:
        """Free the work arrays."""


class IonTerm(Term):
    """Depends on the ions alone."""

    result: IonEnergy


class DensityTerm(Term, ABC):
    """Evaluates a functional of the density."""

    is_electrostatic: ClassVar[bool] = True
    expects_forces = False  # whether `forces` is to follow the last evaluation, so that it pays to keep its results

    @abstractmethod
    def evaluate(self, density: Field, potential: PotentialSum) -> float:
        """Add the functional derivative to `potential`, and return the energy."""

    @abstractmethod
    def derivatives(self, density: Field) -> Derivatives:
        """Return the forces and the strain derivative, with the density's waves times the volume held fixed."""

    def forces(self, density: Field) -> Derivatives:
        """Do as `derivatives` does, but leave out the strain's where that saves work."""
        return self.derivatives(density)


class OrbitalTerm(Term, ABC):
    """Applies a fixed operator A, whose energy is sum_i f_i <x_i|A|x_i> at each k-point."""

    offset = 0.0  # a constant in the energy

    @abstractmethod
    def apply(self, stack: Stack, x: Array, out: Array) -> Array:
        """Add A x to `out`, and return <x_i|A|x_i> with axes (member, orbital)."""

    @abstractmethod
    def derivatives(self, stack: Stack, x: Array, occupations: Array) -> Derivatives:
        """Return the forces and the strain derivative, summed over the stack's members with their weights."""


class AuxiliaryTerm(Term, ABC):
    """Evaluates a functional of the density and of an auxiliary density, also linear in the density matrix.

    That is tau in a meta-GGA, and the occupation matrices in DFT+U. SCF mixes it with the density.
    """

    @abstractmethod
    def auxiliary_density(self, orbitals: Sequence[Array], occupations: Blocks) -> Array:
        """Compute the auxiliary density from the orbitals of all processes, and symmetrise it. Axes: (spin, ...)."""

    @abstractmethod
    def evaluate(self, density: Field, auxiliary: Array, potential: PotentialSum) -> tuple[float, Array]:
        """Add dE/dn to `potential`. Return the energy, and the auxiliary potential dE/d(auxiliary density)."""

    @abstractmethod
    def apply(self, stack: Stack, x: Array, auxiliary_potential: Array, out: Array) -> None:
        """Add the auxiliary potential's part of H x to `out`."""

    def derivatives(self, density: Field, auxiliary: Array) -> Derivatives:
        """Return the forces and the strain derivative that do not come through the orbitals."""
        return Derivatives()

    @abstractmethod
    def orbital_derivatives(
        self, stack: Stack, x: Array, occupations: Array, auxiliary_potential: Array
    ) -> Derivatives:
        """Return the derivatives that come through the orbitals, summed over the members with their weights."""


class OccupancyTerm(Term, ABC):
    """Depends on the occupancies of the projectors of ultrasoft and PAW atoms, and so adds to their couplings D.

    Occupancies and couplings are lists over the species of `Projectors.augmented`, with axes (spin, atom, i, j).
    `potential` is the whole local potential, by the amplitudes of its stars.
    """

    def charge(self, occupancies: Blocks, like: Array) -> Array | float:
        """Return what the term adds to the density, by the amplitudes of its stars and in the precision of `like`."""
        return 0.0

    @abstractmethod
    def evaluate(self, occupancies: Blocks, potential: Array, couplings: Blocks) -> float | None:
        """Add dE/d(occupancies) to `couplings`. Return the energy, unless the density's terms hold it."""

    def derivatives(self, occupancies: Blocks, potential: Array) -> Derivatives:
        """Return the forces and the strain derivative at fixed occupancies."""
        return Derivatives()

    def forces(self, occupancies: Blocks, potential: Array) -> Derivatives:
        """Do as `derivatives` does, but leave out the strain's where that saves work."""
        return self.derivatives(occupancies, potential)
