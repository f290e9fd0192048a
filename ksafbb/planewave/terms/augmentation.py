"""Computes the charge that ultrasoft and PAW atoms add to the density: sum_a sum_ij n_aij Q_ij(r - R_a).

It is made for the first wave of each star alone, so the occupancies n must have the crystal's symmetry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.harmonics import harmonic_gradients, of_l, solid_harmonics
from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices
from ...pseudo.description import Pseudopotential
from ...stiefel.algebra import Array, Blocks, is_single
from ..basis.atom_centred import AxisPhases
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.grid import Grid
from ..fields.precision import Precisions
from ..fields.stars import Stars
from ..physics.model import Model
from .base import Memory, OccupancyTerm

_CHUNK = 1 << 18  # numbers in a piece of the table or of the phases
_KEPT = 1 << 24  # numbers: tables and phases up to this size are kept in single precision


class _SpeciesAugmentation:
    """Tabulates |G|^L Y_LM F(G^2) for each multipole, which is a pair of shells with one LM."""

    def __init__(self, pseudo: Pseudopotential, fractions: Array, grid: Grid, stars: Stars, layout: Layout) -> None:
        assert pseudo.augmentation
        self._radials, self._layout, self._volume = pseudo.augmentation.radials, layout, grid.volume
        self._mine = layout.world.share(len(stars.miller))
        miller = stars.miller[self._mine]
        self._length, self._sizes, self._vectors = len(stars.miller), stars.sizes[self._mine], miller @ grid.reciprocal
        self._atoms, self._top = np.arange(len(fractions)), max(self._radials.ls)
        self._phases = AxisPhases(stars.miller[None], np.zeros((1, 3)), -fractions)
        pairs, lms, weights = pseudo.multipoles
        ls = np.array(self._radials.ls)[pairs]
        order = np.argsort(ls % 2, kind="stable")  # (-i)^L is real for the first, and imaginary for the others
        self._pairs, self._lms, self._even = pairs[order], lms[order], int(np.sum(ls % 2 == 0))
        self._weights = (4 * np.pi * (-1.0) ** ((ls + 1) // 2)[:, None, None] * weights)[order]
        self._radials.prepare(np.sqrt(2 * grid.cutoff) + 0.01)

        def factors(piece: slice) -> tuple[Precisions, Precisions]:
            vectors = self._vectors[piece]
            return Precisions(self._radials(np.sum(vectors**2, axis=1))), Precisions(
                solid_harmonics(self._top, vectors)
            )

        self._pieces = bounded_slices(len(miller), _CHUNK // max(len(pairs), 2 * len(fractions)), layout.threads.count)
        self._keeps = len(miller) * (len(pairs) + 2 * len(fractions)) < _KEPT
        self._kept: dict[int, tuple[Array, Array]] = {}
        self._factors = layout.threads.map(factors, self._pieces)

    def _table(self, index: int, like: Array) -> Array:
        radials, harmonics = (factor.like(like) for factor in self._factors[index])
        table = np.empty((len(self._pairs), radials.shape[1]), radials.dtype)
        for start in np.flatnonzero(np.diff(self._pairs, prepend=-1)):
            l = self._radials.ls[self._pairs[start]]
            np.multiply(radials[self._pairs[start]], harmonics[of_l(l)], out=table[start : start + 2 * l + 1])
        return table

    def _over_pieces(self, task: Callable[[int, slice, Array, Array], Any], like: Array) -> list:
        """Run `task` on each piece of the stars.

        It gets the piece's index, its place among all stars, exp(-iG.R) with axes (atom, wave), and its table.
        """

        def run(index: int) -> Any:
            piece = slice(self._mine.start + self._pieces[index].start, self._mine.start + self._pieces[index].stop)
            parts = self._kept.pop(index, None)
            if not (parts and is_single(like)):
                parts = self._phases(self._atoms, piece, like.dtype)[0], self._table(index, like)
            if self._keeps and is_single(like):
                self._kept[index] = parts
            return task(index, piece, *parts)

        return self._layout.threads.map(run, range(len(self._pieces)))

    def _amounts(self, occupancies: Array) -> Array:
        """Turn occupancies into the amount of each multipole. Axes: (spin, atom, multipole)."""
        return np.tensordot(occupancies, self._weights, ((2, 3), (1, 2)))

    def _amplitudes(self, amounts: Array, table: Array) -> Array:
        result = np.empty((*amounts.shape[:2], table.shape[1]), np.result_type(table, np.complex64))
        result.real = amounts[..., : self._even] @ table[: self._even]
        result.imag = amounts[..., self._even :] @ table[self._even :]
        return result

    def density(self, occupancies: Array, dtype: np.dtype) -> Array:
        """Return this process's part of the augmentation charge. Axes: (spin, star)."""
        result = np.zeros((len(occupancies), self._length), dtype)
        amounts = (self._amounts(occupancies) / self._volume).astype(result.real.dtype)

        def task(index: int, piece: slice, phases: Array, table: Array) -> None:
            amplitudes = self._amplitudes(amounts, table)
            result[:, piece] = np.multiply(amplitudes, phases, out=amplitudes).sum(axis=1)

        self._over_pieces(task, result)
        return result

    def _partners(self, potential: Array, index: int, piece: slice, phases: Array) -> Array:
        """Return what multiplies an amplitude in the energy. Axes: (spin, atom, wave)."""
        return (potential[:, piece].conj() * self._sizes[self._pieces[index]].astype(phases.real.dtype))[
            :, None
        ] * phases

    def couplings(self, potential: Array) -> Array:
        """Integrate the potential times each Q_ij, not yet symmetrised. Axes: (spin, atom, i, j)."""

        def task(index: int, piece: slice, phases: Array, table: Array) -> Array:
            partners = self._partners(potential, index, piece, phases)
            even, odd = partners.real.copy() @ table[: self._even].T, -partners.imag @ table[self._even :].T
            return np.concatenate([even, odd], axis=2, dtype=float)

        nothing = np.zeros((len(potential), len(self._atoms), len(self._pairs)))
        return np.tensordot(self._layout.world.sum(sum(self._over_pieces(task, potential), nothing)), self._weights, 1)

    def derivatives(self, occupancies: Array, potential: Array) -> Derivatives:
        amounts = self._amounts(occupancies)
        by_lm = np.equal.outer(np.arange((self._top + 1) ** 2), self._lms)

        def task(index: int, piece: slice, phases: Array, table: Array) -> Array:
            partners, vectors = self._partners(potential, index, piece, phases), self._vectors[self._pieces[index]]
            forces = -np.sum(partners * self._amplitudes(amounts, table), axis=0).imag @ vectors
            even, odd = np.split(amounts, [self._even], axis=2)
            pulls = np.vstack(
                [np.tensordot(a, p, ((0, 1), (0, 1))) for a, p in ((even, partners.real), (odd, -partners.imag))]
            )
            radials, harmonics = (factor.double for factor in self._factors[index])
            slopes = self._radials.slopes(np.sum(vectors**2, axis=1))
            stretch = 2 * np.einsum("cg,cg,cg->g", pulls, slopes[self._pairs], harmonics[self._lms])
            turn = np.einsum(
                "lg,xlg->xg", by_lm @ (pulls * radials[self._pairs]), harmonic_gradients(self._top, vectors)
            )
            return np.vstack([forces, -(turn + stretch * vectors.T) @ vectors])

        both = self._layout.world.sum(sum(self._over_pieces(task, potential), np.zeros((len(self._atoms) + 3, 3))))
        return Derivatives(both[:-3], both[-3:])


class Augmentation(OccupancyTerm):
    """Adds Vanderbilt's augmentation charges to the density (PRB 41, 7892, 1990), whose terms hold their energy."""

    name = "augmentation"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return any(pseudo.augmentation for pseudo in model.pseudos.values())

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        pairs = [pseudo.augmentation.radials.ls for pseudo in basis.model.pseudos.values() if pseudo.augmentation]
        tables = sum(len(ls) + (max(ls) + 1) ** 2 for ls in pairs)  # radial functions and harmonics, for each star
        return Memory(grids=tables * 0.4 / basis.symmetry.order)

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        fractions, stars = basis.model.structure.fractions, basis.double_grid.stars
        assert stars
        self._atoms = [projectors.groups[index].atoms for index in projectors.augmented]
        self._species = [
            _SpeciesAugmentation(projectors.pseudos[index], fractions[atoms], basis.grid, stars, basis.layout)
            for index, atoms in zip(projectors.augmented, self._atoms, strict=True)
        ]

    def charge(self, occupancies: Blocks, like: Array) -> Array:
        dtype = np.result_type(like, np.complex64)
        parts = (species.density(own, dtype) for species, own in zip(self._species, occupancies, strict=True))
        return self._layout.world.sum(sum(parts))

    def evaluate(self, occupancies: Blocks, potential: Array, couplings: Blocks) -> None:
        for species, out in zip(self._species, couplings, strict=True):
            out += species.couplings(potential)

    def derivatives(self, occupancies: Blocks, potential: Array) -> Derivatives:
        forces, strain = np.zeros_like(self._basis.model.structure.positions, float), np.zeros((3, 3))
        for species, atoms, own in zip(self._species, self._atoms, occupancies, strict=True):
            part = species.derivatives(own, potential)
            forces[atoms] = part.forces
            strain += part.strain
        return Derivatives(forces, strain)
