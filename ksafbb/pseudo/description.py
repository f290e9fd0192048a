"""What the plane-wave code needs of any pseudopotential, in hartree and bohr."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.harmonics import expand_shells, gaunt, of_l
from ..stiefel.algebra import Array
from .radial import Radials

Pair = tuple[int, int, int]  # two projector shells, the lower first, and an L of their product


class Augmentation(NamedTuple):
    """The augmentation charges of an ultrasoft or PAW atom: Q_ij(r) = sum_LM gaunt(LM, i, j) Y_LM Q_pair(r)."""

    pairs: tuple[Pair, ...]
    radials: Radials  # one for each pair


class OneCentre(NamedTuple):
    """PAW's densities on the radial mesh. The first axis is (all-electron, pseudo)."""

    r: Array
    spacings: Array  # dr/d(index)
    inside: int  # points within the augmentation sphere
    charges: Array  # (2, pair, r): r^2 times the density of each of Augmentation.pairs
    cores: Array  # (2, r)
    top: int  # the highest L of the density
    occupations: Array  # of each projector shell in the free atom
    small: Array | None = None  # (pair, r): the part of the all-electron charges from Dirac's small components
    compensation: Array | None = None  # (pair, r): the augmentation's part of the pseudo charges


class AtomicShell(NamedTuple):
    label: str  # such as 3d, or d alone where the number is not known
    electrons: float
    norm: float = 1.0  # <orbital|S|orbital>
    j: float | None = None  # of a fully relativistic orbital


class Source(NamedTuple):
    """A UPF file, as a checkpoint carries it."""

    name: str
    content: bytes
    digest: str  # SHA-256


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """Describes one species: a local part, nonlocal projectors in Kleinman-Bylander form, and any augmentation."""

    symbol: str
    name: str  # of the table or the file
    charge: float
    width: float  # of the Gaussian ion whose potential is the long range of the local part
    short_range: Radials  # the rest of the local part
    projectors: Radials
    coupling: Array  # D, between the projectors' shells
    core: Radials | None = None  # a density that exchange and correlation alone see
    density: Radials | None = None  # of the free atom
    orbitals: Radials | None = None
    orbital_shells: tuple[AtomicShell, ...] = ()
    shells: tuple[float, ...] = ()  # valence electrons for each l
    functional: str | None = None  # in the file's own words
    augmentation: Augmentation | None = None
    one_centre: OneCentre | None = None
    source: Source | None = None
    offset: float = 0.0  # of the local part's Fourier integral, at q = 0 alone
    suggested_cutoffs: tuple[float, float] = (0.0, 0.0)  # the header's, for the orbitals and the density, or 0
    js: tuple[float, ...] = ()  # of each projector shell, if it is fully relativistic
    orbitals_by_j: Radials | None = None  # of a fully relativistic file, whose `orbitals` are their averages
    shells_by_j: tuple[AtomicShell, ...] = ()
    averaged: "Pseudopotential | None" = None  # the scalar form of a fully relativistic, norm-conserving file

    @property
    def identity(self) -> str:
        """A UPF file's checksum, since the file may be moved, or else the name of the GTH table."""
        return self.source.digest if self.source else self.name

    @property
    def kind(self) -> str:
        return "PAW" if self.one_centre else "ultrasoft" if self.augmentation else "norm-conserving"

    def local(self, q_squared: Array, gaussian_width: float | None = None) -> Array:
        """Return the Fourier integral of the local part, without the -4 pi Z / q^2 that diverges at q = 0.

        With `gaussian_width`, leave out the whole potential of a Gaussian charge Z of that width instead.
        """
        charge = np.exp(-(self.width**2) / 2 * q_squared)
        if gaussian_width is not None:
            charge -= np.exp(-(gaussian_width**2) / 2 * q_squared)
        limit = np.full_like(q_squared, ((gaussian_width or 0.0) ** 2 - self.width**2) / 2)
        coulomb = np.divide(charge, q_squared, out=limit, where=q_squared > 0)
        return 4 * np.pi * (self.short_range(q_squared)[0] - self.charge * coulomb) + self.offset * (q_squared == 0)

    def local_slope(self, q_squared: Array, gaussian_width: float | None = None) -> Array:
        """Return d(local)/d(q^2), which the stress needs. It does not hold at q = 0."""
        inverse = 1 / np.where(q_squared > 0, q_squared, np.inf)

        def of_gaussian(width: float) -> Array:
            return -np.exp(-(width**2) / 2 * q_squared) * inverse * (width**2 / 2 + inverse)

        coulomb = of_gaussian(self.width) - (0.0 if gaussian_width is None else of_gaussian(gaussian_width))
        return 4 * np.pi * (self.short_range.slopes(q_squared)[0] - self.charge * coulomb)

    def between_projectors(self, matrix: Array) -> Array:
        """Expand a spherical operator's matrix from the radial shells to the projectors, each with its m."""
        shells, lms = expand_shells(self.projectors.ls)
        return matrix[np.ix_(shells, shells)] * np.equal.outer(lms, lms)

    @cached_property
    def multipoles(self) -> tuple[Array, Array, Array]:
        """List the augmentation's channels (pair, LM), and each one's Gaunt weights with axes (channel, i, j)."""
        assert self.augmentation
        shells, lms = expand_shells(self.projectors.ls)
        products = gaunt(max(self.projectors.ls))[:, lms[:, None], lms]
        low, high = np.minimum.outer(shells, shells), np.maximum.outer(shells, shells)
        pairs = self.augmentation.pairs
        weights = [products[of_l(l)] * ((low == first) & (high == second)) for first, second, l in pairs]
        return *expand_shells(tuple(l for _, _, l in pairs)), np.concatenate(weights)

    @cached_property
    def overlap(self) -> Array:
        """Return q in the overlap operator S = 1 + B q B*: the integral of each Q_ij."""
        if not self.augmentation:
            return self.between_projectors(np.zeros_like(self.coupling))
        pairs, lms, weights = self.multipoles
        charges = self.augmentation.radials(np.zeros(1))[pairs, 0] * (lms == 0)
        return np.sqrt(4 * np.pi) * np.tensordot(charges, weights, 1)

    def least_overlap(self, ecut: float) -> float:
        """Return the least eigenvalue of S for one atom, among the plane waves up to `ecut`."""
        q = np.sqrt(2 * ecut) * (np.arange(200) + 0.5) / 200
        radials = self.projectors(q**2) * q ** (np.array(self.projectors.ls)[:, None] + 1)
        gram = self.between_projectors(2 / np.pi * (q[1] - q[0]) * radials @ radials.T)
        same_j = self.between_projectors(np.equal.outer(self.js, self.js)) if self.js else 1.0
        return float(1 + np.linalg.eigvals((self.overlap * same_j) @ (gram * same_j)).real.min(initial=0.0))

    def lost_augmentation(self, cutoff: float) -> float:
        """Estimate what a density's cutoff loses: the largest spherical Q(q) just below it, in electrons."""
        assert self.augmentation
        values = self.augmentation.radials(2 * cutoff * np.linspace(0.8, 1.0, 12))
        return float(abs(values[np.equal(self.augmentation.radials.ls, 0)]).max())
