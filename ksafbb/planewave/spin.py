"""Defines the spin layouts: how many sets of orbitals there are, and what the components of a density mean.

Every density, potential and occupation matrix has its components on the first axis. Code that needs their meaning
asks the layout.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..stiefel.algebra import Array


@dataclass(frozen=True)
class SpinLayout(ABC):
    """Converts between the components of a density and its charge and magnetisation."""

    channels: ClassVar[int]  # sets of orbitals at each k-point
    components: ClassVar[int]  # of the density
    share_of_one_spin: ClassVar[float]  # of a channel's electrons
    is_polarised: ClassVar[bool]

    @abstractmethod
    def total(self, components: Array) -> Array:
        """Return the charge density n."""

    @abstractmethod
    def magnetisation(self, components: Array) -> Array | None:
        """Return the magnetisation density, or None if the layout has none."""

    @abstractmethod
    def from_channel(self, channel: int, values: Array) -> Array:
        """Return the components of a density that the orbitals of one channel make."""

    @abstractmethod
    def to_charge_and_magnetisation(self, components: Array) -> Array:
        """Return n, followed by any magnetisation, on the first axis."""

    @abstractmethod
    def from_charge_and_magnetisation(self, parts: Array) -> Array:
        """Invert `to_charge_and_magnetisation`."""

    @abstractmethod
    def atomic_shares(self, polarisations: Array) -> Array:
        """Return the relative amount of each atom's density in each component. Axes: (component, atom)."""

    @abstractmethod
    def nested(self, by_channel: Sequence[Any]) -> Any:
        """Arrange one result for each channel as PySCF does."""

    def unnested(self, nested: Any) -> Sequence[Any]:
        """Invert `nested`."""
        return [nested]

    def without_magnetisation(self, charge: Array) -> Array:
        """Return the components of a charge that has no spin, such as a core's. They may need broadcasting."""
        return charge[None] / self.components

    def scalar_potential(self, components: Array) -> Array:
        """Return the part of a potential that a charge without spin feels."""
        return components.mean(axis=0)

    def up_and_down(self, components: Array) -> Array:
        """Return a quantity of one spin, such as an occupation matrix, for both spins. Axes: (2, ...)."""
        return components[[0, -1]]

    def add_scalar_potential(self, components: Array, potential: Array) -> None:
        """Add a potential that does not act on the spin."""
        components += potential


class Unpolarised(SpinLayout):
    """Lets one set of orbitals stand for both spins. The density's one component is n."""

    channels = components = 1
    share_of_one_spin = 0.5
    is_polarised = False

    def total(self, components: Array) -> Array:
        return components[0]

    def magnetisation(self, components: Array) -> None:
        return None

    def from_channel(self, channel: int, values: Array) -> Array:
        return values[None]

    def to_charge_and_magnetisation(self, components: Array) -> Array:
        return components

    def from_charge_and_magnetisation(self, parts: Array) -> Array:
        return parts

    def atomic_shares(self, polarisations: Array) -> Array:
        return 1 + polarisations[None]

    def nested(self, by_channel: Sequence[Any]) -> Any:
        return by_channel[0]


class Collinear(SpinLayout):
    """Gives each spin its own orbitals. The density's components are n_up and n_down."""

    channels = components = 2
    share_of_one_spin = 1.0
    is_polarised = True

    def total(self, components: Array) -> Array:
        return components[0] + components[1]

    def magnetisation(self, components: Array) -> Array:
        return components[0] - components[1]

    def from_channel(self, channel: int, values: Array) -> Array:
        return np.multiply.outer(np.arange(2) == channel, values)

    def to_charge_and_magnetisation(self, components: Array) -> Array:
        return np.array([self.total(components), self.magnetisation(components)])

    def from_charge_and_magnetisation(self, parts: Array) -> Array:
        charge, magnetisation = parts
        return np.array([charge + magnetisation, charge - magnetisation]) / 2

    def atomic_shares(self, polarisations: Array) -> Array:
        return 1 + np.outer((1, -1), polarisations)

    def nested(self, by_channel: Sequence[Any]) -> Any:
        return tuple(by_channel)

    def unnested(self, nested: Any) -> Sequence[Any]:
        return nested
