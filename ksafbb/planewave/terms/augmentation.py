"""Computes the charge that ultrasoft and PAW atoms add to the density: sum_a sum_ij n_aij Q_ij(r - R_a).

It is made for the first wave of each star alone, so the occupancies n must have the crystal's symmetry.
"""

import numpy as np

from ...core.harmonics import expand_shells, harmonic_gradients, solid_harmonics, sphere_rule
from ...parallel.threads import Threads
from ...pseudo.description import Pseudopotential
from ...pseudo.radial import Tabulated
from ...stiefel.algebra import Array, Blocks
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.grid import Grid
from ..fields.multipoles import Channels, Multipoles, order_of_length
from ..fields.precision import Precisions
from ..physics.model import Model
from .base import Memory, OccupancyTerm


class _SpeciesAugmentation:
    """Expands one species' Q_ij in multipoles, each of which is a pair of shells with one LM."""

    def __init__(self, pseudo: Pseudopotential, fractions: Array, miller: Array, grid: Grid, threads: Threads) -> None:
        assert pseudo.augmentation
        radials = pseudo.augmentation.radials
        assert isinstance(radials, Tabulated)
        self.multipoles, self._ls = Multipoles(radials, fractions, miller, grid, threads), np.array(radials.ls)
        pairs, lms, weights = pseudo.multipoles
        self.channels, order = self._even_first(pairs, lms)
        self.weights = (4 * np.pi * (-1.0) ** ((self._ls[pairs] + 1) // 2)[:, None, None] * weights)[order]

    def _even_first(self, pairs: Array, lms: Array) -> tuple[Channels, Array]:
        """Sort channels by the parity of their pairs' L, since (-i)^L is real or imaginary. Also return the order."""
        parities = self._ls[pairs] % 2
        order = np.argsort(parities, kind="stable")
        return Channels(pairs[order], lms[order], int(np.sum(parities == 0))), order

    def amounts(self, occupancies: Array) -> Array:
        """Turn occupancies into the amount of each multipole. Axes: (spin, atom, multipole)."""
        return np.tensordot(occupancies, self.weights, ((2, 3), (1, 2)))

    def add_gradient(self, amounts: Array, out: Array) -> None:
        """Add the charge's slopes by G through the harmonics, with axes (xyz and spin, wave).

        The gradient of a solid harmonic is a combination of those with L - 1.
        """
        own, top = self.channels, self.channels.top
        if not top:
            return
        places, lms = expand_shells(tuple(self._ls[self._ls > 0] - 1))
        lowered, _ = self._even_first(np.flatnonzero(self._ls)[places], lms)
        directions, angular = sphere_rule(2 * top)
        overlaps = harmonic_gradients(top, directions) * angular @ solid_harmonics(top, directions).T
        matrices = overlaps[:, own.lms[:, None], lowered.lms] * np.equal.outer(own.radials, lowered.radials)
        self.multipoles.superpose(lowered, np.concatenate([amounts @ matrix for matrix in matrices]), out)


class Augmentation(OccupancyTerm):
    """Adds Vanderbilt's augmentation charges to the density (PRB 41, 7892, 1990), whose terms hold their energy.

    Each process takes a share of the stars.
    """

    name = "augmentation"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return any(pseudo.augmentation for pseudo in model.pseudos.values())

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        return Memory(grids=4 * basis.model.spin.components / basis.symmetry.order)  # for the stress

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        fractions, stars, threads = basis.model.structure.fractions, basis.double_grid.stars, basis.layout.threads
        assert stars
        share = basis.layout.world.share(len(stars.miller))
        self._count, self._mine = len(stars.miller), share.start + order_of_length(stars.miller[share], basis.grid)
        self._miller = stars.miller.T.take(self._mine, axis=1)
        self._sizes = Precisions(stars.sizes[self._mine])
        self._atoms = [projectors.groups[index].atoms for index in projectors.augmented]
        self._species = [
            _SpeciesAugmentation(projectors.pseudos[index], fractions[atoms], self._miller, basis.grid, threads)
            for index, atoms in zip(projectors.augmented, self._atoms, strict=True)
        ]

    def charge(self, occupancies: Blocks, like: Array) -> Array:
        own = np.zeros((len(occupancies[0]), len(self._mine)), np.result_type(like, np.complex64))
        for species, matrices in zip(self._species, occupancies, strict=True):
            species.multipoles.superpose(species.channels, species.amounts(matrices) / self._basis.grid.volume, own)
        whole = np.zeros((len(own), self._count), own.dtype)
        for spin, out in zip(own, whole, strict=True):
            out[self._mine] = spin
        return self._layout.world.sum(whole)

    def _partners(self, potential: Array) -> Array:
        """Return what multiplies the charge of a star in the energy. Axes: (spin, star)."""
        own = potential.take(self._mine, axis=1)
        return np.multiply(np.conjugate(own, out=own), self._sizes.like(potential), out=own)

    def evaluate(self, occupancies: Blocks, potential: Array, couplings: Blocks) -> None:
        partners = self._partners(potential)
        for species, out in zip(self._species, couplings, strict=True):
            integrals = self._layout.world.sum(species.multipoles.project(species.channels, partners))
            out += np.tensordot(integrals, species.weights, 1)

    def _vectors(self) -> Array:
        """Return G, with axes (xyz, star)."""
        return self._basis.grid.reciprocal.T @ self._miller.astype(float)

    def forces(self, occupancies: Blocks, potential: Array) -> Derivatives:
        pulls = (1j * self._partners(potential) * self._vectors()[:, None]).reshape(3 * len(potential), -1)
        forces = np.zeros_like(self._basis.model.structure.positions, float)
        for species, atoms, matrices in zip(self._species, self._atoms, occupancies, strict=True):
            amounts, integrals = species.amounts(matrices), species.multipoles.project(species.channels, pulls)
            forces[atoms] = np.einsum("xsac,sac->ax", integrals.reshape(3, *amounts.shape), amounts)
        return Derivatives(self._layout.world.sum(forces))

    def derivatives(self, occupancies: Blocks, potential: Array) -> Derivatives:
        partners, vectors, spins = self._partners(potential), self._vectors(), len(potential)
        # The charge's slopes by G come through the radial functions, and through the harmonics.
        radial, angular = np.zeros(partners.shape, complex), np.zeros((3 * spins, len(self._mine)), complex)
        for species, matrices in zip(self._species, occupancies, strict=True):
            amounts = species.amounts(matrices)
            species.multipoles.superpose(species.channels._replace(has_slopes=True), amounts, radial)
            species.add_gradient(amounts, angular)
        slopes = np.einsum("xsg,sg->xg", angular.reshape(3, *partners.shape), partners).real
        lengths = np.sqrt(np.einsum("xg,xg->g", vectors, vectors)) + 1e-100
        slopes = slopes + np.einsum("sg,sg->g", radial, partners).real / lengths * vectors
        return Derivatives(self.forces(occupancies, potential).forces, self._layout.world.sum(-slopes @ vectors.T))
