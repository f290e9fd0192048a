"""The two kinds of term. Forces have axes (atom, xyz). A strain derivative is dE/d(strain) at fixed coefficients."""

from abc import ABC, abstractmethod

from ...stiefel.algebra import Array
from ..space.basis import Basis

COMPLEX_STEP = 1e-30  # f'(x) = Im f(x + ih) / h is exact to rounding for an analytic f


def total(density: Array) -> Array:
    return density[0] if len(density) == 1 else density[0] + density[1]


class DensityTerm(ABC):
    """A functional of the density, which has axes (spin, *mesh)."""

    name: str

    @abstractmethod
    def evaluate(self, density: Array, potential: Array) -> float:
        """Add the functional derivative to `potential` and return the energy."""

    def forces(self, density: Array) -> Array | float:
        return 0.0

    @abstractmethod
    def strain_derivative(self, density: Array) -> Array: ...


class OrbitalTerm(ABC):
    """A fixed operator A, with the energy sum_i f_i <x_i|A|x_i> at each k-point."""

    name: str

    @abstractmethod
    def apply(self, basis: Basis, x: Array, out: Array) -> Array:
        """Add A x to `out` and return <x_i|A|x_i>."""

    def forces(self, basis: Basis, x: Array, occupations: Array) -> Array | float:
        return 0.0

    @abstractmethod
    def strain_derivative(self, basis: Basis, x: Array, occupations: Array) -> Array: ...

    def release(self) -> None:  # noqa: B027
        """Free what can be rebuilt."""
