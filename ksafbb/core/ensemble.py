"""Smeared occupations as variables of the minimisation: ensemble density-functional theory.

Each block of orbitals has a Hermitian matrix eta, a trial Hamiltonian, and the occupation matrix f(eta - mu).
The chemical potential mu makes the electron count exact (Freysoldt, Boeck and Neugebauer, PRB 79, 241103, 2009).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array, Blocks, adjoint, diagonal, diagonal_matrix, hermitian_part, in_double
from .fermi_level import Distribution, distribute
from .smearing import FERMI_DIRAC, Smearing

_DEGENERATE = 1e-4  # widths between two levels, below which their difference quotient becomes a derivative


class Filling(NamedTuple):
    """The occupations that follow from eta."""

    levels: Blocks  # eigenvalues of eta
    rotations: Blocks  # its eigenvectors: from the variables to the natural orbitals
    occupations: Blocks
    distributions: list[Distribution]  # one for each reservoir
    entropy: float  # in units of k

    @property
    def fermi_levels(self) -> list[float]:
        return [distribution.mu for distribution in self.distributions]


class LevelGradient(NamedTuple):
    """The free energy's gradient by eta, and what the preconditioner and the line search need beside it.

    Where the occupation rises with the level, the free energy is greatest at the answer. `gradient` then has the
    opposite sign, so that it still leads there.
    """

    gradient: Blocks  # dF/d(eta)
    mismatch: Blocks  # eta - H: a descent direction that stays finite where an occupation is frozen
    fermi_levels: list[float]  # on the scale of H, from which eta may have drifted by a constant
    rise: Blocks  # what the directions with the opposite sign would add to the free energy
    slopes: Blocks  # |f_i - f_j| / |e_i - e_j|, between the natural orbitals


@dataclass(frozen=True)
class Ensemble:
    """Fills blocks of orbitals with the electrons of one or two reservoirs, each with its own Fermi level."""

    temperature: float  # kT, or the width
    capacity: float  # electrons in a full orbital
    weights: Sequence[float | Array]  # of each block, or of each member of a stack
    reservoirs: Sequence[int]  # of each block: blocks in one reservoir share their electrons
    electrons: Sequence[float]  # in each reservoir
    gather: Callable[[list], list] = list  # joins this process's list with those of the others
    smearing: Smearing = FERMI_DIRAC
    map: Callable[..., list] = lambda task, *blocks: list(map(task, *blocks))

    def _pooled(self, per_block: Blocks) -> list[tuple[Array, Array]]:
        """Collect, for each reservoir, the weights and the entries of its orbitals from all processes."""
        blocks = self.gather(list(zip(self.reservoirs, self.weights, per_block, strict=True)))
        pools = []
        for reservoir in range(len(self.electrons)):
            members = [(np.repeat(w, v.shape[-1]), v.ravel()) for r, w, v in blocks if r == reservoir]
            members = members or [(np.zeros(0), np.zeros(0))]
            pools.append((np.concatenate([w for w, _ in members]), np.concatenate([v for _, v in members])))
        return pools

    def first_levels(self, levels: Blocks) -> Blocks:
        """Return the eigenvalues that eta starts with, for orbitals with these levels."""
        return levels

    def residual_weights(self, occupations: Array) -> Array:
        """Return how much each natural orbital's residual counts."""
        return occupations

    def canonical(self, filling: Filling, hamiltonians: Blocks) -> tuple[Blocks, Blocks]:
        """Return the rotations to the orbitals of the result, and the Hamiltonians between those."""
        return filling.rotations, hamiltonians

    def fill(self, etas: Blocks) -> Filling:
        """Diagonalise each eta, and occupy its eigenvectors."""
        pairs = self.map(lambda eta: np.linalg.eigh(hermitian_part(in_double(eta))), etas)
        return self.fill_levels([pair[0] for pair in pairs])._replace(rotations=[pair[1] for pair in pairs])

    def fill_levels(self, levels: Blocks) -> Filling:
        """Occupy given levels. The result has no rotations."""
        distributions = []
        entropy = 0.0
        for (weights, pooled), electrons in zip(self._pooled(levels), self.electrons, strict=True):
            found = distribute(pooled, self.capacity * weights, electrons, self.temperature, self.smearing)
            entropy += self.capacity * float(weights @ found.smearing.entropy((pooled - found.mu) / self.temperature))
            distributions.append(found)
        occupations = []
        for reservoir, block in zip(self.reservoirs, levels, strict=True):
            mu, smearing = distributions[reservoir]
            occupations.append(self.capacity * smearing.occupation((block - mu) / self.temperature))
        return Filling(levels, [], occupations, distributions, entropy)

    def _occupation_response(self, levels: Array, distribution: Distribution) -> Array:
        """Return the matrix -(f_i - f_j) / (e_i - e_j), with -f' where two levels meet."""
        x = (levels - distribution.mu) / self.temperature
        step = (x < 0).astype(float)  # kept apart from the rest, so that nothing cancels
        rest = distribution.smearing.rest(x)
        gaps = x[..., None] - x[..., None, :]
        falls = (step[..., None] - step[..., None, :]) + (rest[..., None] - rest[..., None, :])
        meeting = abs(gaps) <= _DEGENERATE
        response = -falls / np.where(meeting, 1.0, gaps)
        response[meeting] = distribution.smearing.slope((x[..., None] - gaps / 2)[meeting])
        return self.capacity / self.temperature * response

    def gradient(self, filling: Filling, hamiltonians: Blocks) -> LevelGradient:
        """Return the gradient by eta, in the frame of the variables. `hamiltonians` are between natural orbitals."""
        responses = self.map(
            self._occupation_response, filling.levels, [filling.distributions[r] for r in self.reservoirs]
        )
        mismatches = [diagonal_matrix(e) - hermitian_part(h) for e, h in zip(filling.levels, hamiltonians, strict=True)]
        # A common shift of a reservoir's levels moves only mu. The floor averages plainly where no level responds.
        slopes = self._pooled([abs(diagonal(response)) + 1e-100 for response in responses])
        diagonals = self._pooled([diagonal(mismatch).real for mismatch in mismatches])
        shifts = [
            np.average(entries, weights=weights * slope) if len(slope) else 0.0
            for (weights, slope), (_, entries) in zip(slopes, diagonals, strict=True)
        ]

        shifted = [m - shifts[r] * np.eye(m.shape[-1]) for r, m in zip(self.reservoirs, mismatches, strict=True)]
        fermi_levels = [float(mu - shift) for mu, shift in zip(filling.fermi_levels, shifts, strict=True)]
        return self._level_gradient(filling, responses, shifted, fermi_levels)

    def _level_gradient(
        self, filling: Filling, responses: Blocks, mismatches: Blocks, fermi_levels: list[float]
    ) -> LevelGradient:
        """Weigh eta - H by the occupations' response, and take both from the natural orbitals to the variables."""

        def task(u: Array, response: Array, mismatch: Array) -> tuple[Array, Array, Array]:
            rise = np.sum(np.maximum(-response, 0.0) * abs(mismatch) ** 2, axis=(-2, -1)) / 2
            return u @ (abs(response) * mismatch) @ adjoint(u), u @ mismatch @ adjoint(u), rise

        parts = self.map(task, filling.rotations, responses, mismatches)
        gradient, mismatch, rise = ([part[index] for part in parts] for index in range(3))
        return LevelGradient(gradient, mismatch, fermi_levels, rise, [abs(response) for response in responses])
