"""What the terms have in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ...stiefel.algebra import Array
from ..space.field import Field, Sum
from ..space.stacks import Stack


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

    @abstractmethod
    def apply(self, stack: Stack, x: Array, out: Array) -> Array:
        """Add A x to `out` and return <x_i|A|x_i>, with axes (member, orbital)."""

    @abstractmethod
    def derivatives(self, stack: Stack, x: Array, occupations: Array) -> Derivatives:
        """Summed over the stack's members, with their weights."""
