"""Defines the spin layouts: how many sets of orbitals there are, and what the components of a density mean.

Every density, potential and occupation matrix has its components on the first axis. Code that needs their meaning
asks the layout.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..core.spin_angle import PAULI
from ..stiefel.algebra import Array

_FEWEST, _MOST = 0.01, 2.0  # of an atom's share in one spin of a guess, where 1 is unpolarised


@dataclass(frozen=True)
class SpinLayout(ABC):
    """Converts between the components of a density and its charge and magnetisation."""

    channels: ClassVar[int]  # sets of orbitals at each k-point
    components: ClassVar[int]  # of the density
    share_of_one_spin: ClassVar[float]  # of a channel's electrons
    is_polarised: ClassVar[bool]
    moment_shape: ClassVar[tuple[int, ...]] = ()  # of one magnetic moment
    spinor: ClassVar[int] = 1  # components of an orbital. A function i with spin s has the index spinor * i + s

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
        """Return the relative amount of each atom's density in each component. Axes: (component, atom).

        `polarisations` are the moments over the valence, with axes (atom, xyz).
        """

    @abstractmethod
    def nested(self, by_channel: Sequence[Any]) -> Any:
        """Arrange one result for each channel as PySCF does."""

    def unnested(self, nested: Any) -> Sequence[Any]:
        """Invert `nested`."""
        return [nested]

    def electrons_of_channels(self, components: Array) -> Array:
        """Return the part of a density's components that counts the electrons of each channel."""
        return components[: self.channels]

    def from_density_matrix(self, channel: int, matrices: Array) -> Array:
        """Return the components of one channel's density matrices, whose last two axes run over function and spin."""
        return self.from_channel(channel, matrices)

    def operator(self, channel: int, components: Array) -> Array:
        """Return the matrices that one channel feels, from their components. This is the adjoint of the above."""
        return components[channel]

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
        return np.ones((1, len(polarisations)))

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
        return np.clip(1 + np.outer((1, -1), polarisations[:, 2]), _FEWEST, _MOST)

    def nested(self, by_channel: Sequence[Any]) -> Any:
        return tuple(by_channel)

    def unnested(self, nested: Any) -> Sequence[Any]:
        return nested


class Spinors(SpinLayout):
    """Gives each orbital two components, for spin up and down along z. One channel holds all electrons.

    The components of a density are its traces with `matrices`, and those of a potential are their coefficients.
    """

    channels, spinor = 1, 2
    moment_shape = (3,)
    share_of_one_spin = 1.0
    matrices: ClassVar[Array]  # (component, spin, spin)

    def total(self, components: Array) -> Array:
        return components[0]

    def to_charge_and_magnetisation(self, components: Array) -> Array:
        return components

    def from_charge_and_magnetisation(self, parts: Array) -> Array:
        return parts

    def nested(self, by_channel: Sequence[Any]) -> Any:
        return by_channel[0] if len(by_channel) == 1 else tuple(by_channel)

    def from_density_matrix(self, channel: int, matrices: Array) -> Array:
        *leading, size, _ = matrices.shape
        return np.tensordot(self.matrices, matrices.reshape(*leading, size // 2, 2, size // 2, 2), ((2, 1), (-3, -1)))

    def operator(self, channel: int, components: Array) -> Array:
        *leading, size, _ = components.shape[1:]
        return np.tensordot(components, self.matrices, (0, 0)).swapaxes(-3, -2).reshape(*leading, 2 * size, 2 * size)

    def scalar_potential(self, components: Array) -> Array:
        return components[0]

    def add_scalar_potential(self, components: Array, potential: Array) -> None:
        components[0] += potential


class KramersPairs(Spinors):
    """Holds spinors without a moment. Time reversal then pairs them, and the density's one component is n."""

    components = 1
    is_polarised = False
    matrices = np.eye(2)[None]

    def magnetisation(self, components: Array) -> None:
        return None

    def from_channel(self, channel: int, values: Array) -> Array:
        return values[None]

    def atomic_shares(self, polarisations: Array) -> Array:
        return np.ones((1, len(polarisations)))


class Noncollinear(Spinors):
    """Holds magnetic spinors. The density's components are n and the vector m, and the potential is v + B . sigma."""

    components = 4
    is_polarised = True
    matrices = np.concatenate([np.eye(2)[None], PAULI])

    def magnetisation(self, components: Array) -> Array:
        return components[1:]

    def from_channel(self, channel: int, values: Array) -> Array:
        return values

    def atomic_shares(self, polarisations: Array) -> Array:
        excess = np.maximum(np.linalg.norm(polarisations, axis=1) / (1 - _FEWEST), 1.0)
        return np.vstack([np.ones(len(polarisations)), polarisations.T / excess])

    def without_magnetisation(self, charge: Array) -> Array:
        return np.multiply.outer(np.arange(4) == 0, charge)
