"""What the terms have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from ...stiefel.algebra import Array, Blocks
from ..basis.stacks import Stack
from ..fields.field import Field, Sum


class Derivatives(NamedTuple):
    """At fixed coefficients of the orbitals."""

    forces: Array | float = 0.0  # -dE/dR, with axes (atom, xyz)
    strain: Array | float = 0.0  # dE/d(strain). It is not used for an isolated system


class DensityTerm(ABC):
    """A functional of the density."""

    name: str

    @abstractmethod
    def evaluate(self, density: Field, potential: Sum) -> float:
        """Add the functional derivative to `potential` and return the energy."""

    @abstractmethod
    def derivatives(self, density: Field) -> Derivatives:
        """With the density's waves, times the volume, held fixed."""


class OrbitalTerm(ABC):
    """A fixed operator A, with the energy sum_i f_i <x_i|A|x_i> at each k-point."""

    name: str
    offset = 0.0  # a constant in the energy

    @abstractmethod
    def apply(self, stack: Stack, x: Array, out: Array) -> Array:
        """Add A x to `out` and return <x_i|A|x_i>, with axes (member, orbital)."""

    @abstractmethod
    def derivatives(self, stack: Stack, x: Array, occupations: Array) -> Derivatives:
        """Summed over the stack's members, with their weights."""


class ResponsiveTerm(ABC):
    """A functional of the density and of something else that is linear in the density matrix, which SCF mixes."""

    name: str

    @abstractmethod
    def measure(self, stacks: Sequence[Stack], orbitals: Sequence[Array], occupations: Blocks, spins: int) -> Array:
        """That something, with spin as its first axis, summed over all processes and averaged over the symmetry."""

    @abstractmethod
    def respond(self, density: Field, measured: Array, potential: Sum) -> tuple[float, Array]:
        """Add the derivative by the density to `potential`. Return the energy, and what `apply` needs."""

    @abstractmethod
    def apply(self, stack: Stack, x: Array, response: Array, out: Array) -> None:
        """Add the rest of its part of H x to `out`."""

    def derivatives(self, density: Field, measured: Array) -> Derivatives:
        """What does not come through the orbitals."""
        return Derivatives()

    @abstractmethod
    def orbital_derivatives(self, stack: Stack, x: Array, occupations: Array, response: Array) -> Derivatives:
        """Summed over the stack's members, with their weights."""
