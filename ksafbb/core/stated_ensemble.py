"""Gives each band the occupation that the user states, as for a spherical atom or an excited state (delta-SCF).

The eigenvectors of eta are the natural orbitals, as in ensemble.py, and they take the occupations in the order of its
eigenvalues. Where a band holds more than one below it, the energy is greatest along their rotation, and the gradient is
turned round.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..stiefel.algebra import Array, Blocks, adjoint, diagonal, diagonal_matrix, hermitian_part
from .ensemble import Ensemble, Filling, LevelGradient
from .fermi_level import Distribution

# Hartree between levels of eta with different occupations. The energy would jump where two of them crossed.
_LEAST_SPACING = 0.03
_DEGENERATE = 1e-3  # hartree


@dataclass(frozen=True)
class StatedEnsemble(Ensemble):
    """Fills the bands of each reservoir with fixed numbers, which are the same at every k-point."""

    occupations: Sequence[Sequence[float]] = ()  # by reservoir, and then by band

    def _stated(self, reservoir: int, bands: int) -> Array:
        stated = np.array(self.occupations[reservoir][:bands], float)
        return np.pad(stated, (0, bands - len(stated)))

    def _runs(self, reservoir: int, bands: int) -> list[slice]:
        """Divide the bands into runs of one occupation."""
        edges = [0, *np.flatnonzero(np.diff(self._stated(reservoir, bands))) + 1, bands]
        return list(map(slice, edges[:-1], edges[1:]))

    def _shifts(self, reservoir: int, levels: Array) -> Array:
        """Return the least level shifts that put each run of bands above the one before it."""
        shifts, runs = np.zeros_like(levels), self._runs(reservoir, levels.shape[-1])
        for lower, upper in pairwise(runs):
            spacing = levels[..., upper].min(axis=-1) - levels[..., lower].max(axis=-1)
            shifts[..., upper.start :] += np.maximum(_LEAST_SPACING - spacing, 0.0)[..., None]
        return shifts

    def first_levels(self, levels: Blocks) -> Blocks:
        return [e + self._shifts(reservoir, e) for reservoir, e in zip(self.reservoirs, levels, strict=True)]

    def fill_levels(self, levels: Blocks) -> Filling:
        """Occupy given levels in their order. The highest that holds electrons stands for the Fermi level."""
        pairs = zip(self.reservoirs, levels, strict=True)
        occupations = [np.broadcast_to(self._stated(reservoir, e.shape[-1]), e.shape).copy() for reservoir, e in pairs]
        held = self._pooled([np.where(f > 0, e, -np.inf) for e, f in zip(levels, occupations, strict=True)])
        distributions = [Distribution(float(pooled.max(initial=-np.inf)), self.smearing) for _, pooled in held]
        return Filling(levels, [], occupations, distributions, 0.0)

    def residual_weights(self, occupations: Array) -> Array:
        """Count a hole like the bands above it: the state is the stated one only if the hole is an eigenstate too."""
        return np.maximum.accumulate(occupations[..., ::-1], axis=-1)[..., ::-1]

    def gradient(self, filling: Filling, hamiltonians: Blocks) -> LevelGradient:
        responses, mismatches = [], []
        for reservoir, e, f, h in zip(self.reservoirs, filling.levels, filling.occupations, hamiltonians, strict=True):
            falls, gaps = f[..., None] - f[..., None, :], e[..., None, :] - e[..., None]
            responses.append(falls / np.where(abs(gaps) > 1e-12, gaps, np.inf))  # -(f_i - f_j) / (e_i - e_j)
            mismatches.append(diagonal_matrix(e - self._shifts(reservoir, diagonal(h).real)) - hermitian_part(h))
        return self._level_gradient(filling, responses, mismatches, [])

    def canonical(self, filling: Filling, hamiltonians: Blocks) -> tuple[Blocks, Blocks]:
        """Diagonalise H within each run of bands, which leaves the density as it is."""
        rotations, diagonalised = [], []
        for reservoir, u, hamiltonian in zip(self.reservoirs, filling.rotations, hamiltonians, strict=True):
            within = np.zeros_like(hamiltonian)
            for run in self._runs(reservoir, u.shape[-1]):
                within[..., run, run] = np.linalg.eigh(hermitian_part(hamiltonian[..., run, run]))[1]
            rotations.append(u @ within)
            diagonalised.append(adjoint(within) @ hamiltonian @ within)
        return rotations, diagonalised


def is_aufbau(occupations: Sequence[Sequence[float]], capacity: int) -> bool:
    """Tell whether each spin has full bands, and above them only empty ones."""
    return all(f == capacity for row in occupations for f in np.trim_zeros(row, "b"))


def largest_crossing(levels: Blocks, occupations: Blocks) -> float:
    """Return how far a band lies below an earlier one with another occupation, or zero if they are in order."""
    drops = (
        np.triu((e[:, None] - e) * (f[:, None] != f)).max(initial=0.0) for e, f in zip(levels, occupations, strict=True)
    )
    return float(largest) if (largest := max(drops)) > _DEGENERATE else 0.0
