"""Smeared occupations as variables of the minimisation.

Each block of orbitals has a Hermitian matrix eta, a trial Hamiltonian, and the occupation matrix f(eta - mu).
The chemical potential mu makes the electron count exact (Freysoldt, Boeck and Neugebauer, PRB 79, 241103, 2009).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array, Blocks, adjoint, diagonal, diagonal_matrix, hermitian_part, in_double
from .fermi_level import fermi_level
from .smearing import FERMI_DIRAC, Smearing


class Filling(NamedTuple):
    levels: Blocks  # eigenvalues of eta
    rotations: Blocks  # its eigenvectors: from the variables to the natural orbitals
    occupations: Blocks
    fermi_levels: list[float]  # one for each reservoir
    entropy: float  # in units of k


class LevelGradient(NamedTuple):
    """Where the occupation rises with the level, the free energy is greatest at the answer. `gradient` then has the
    opposite sign, so that it still leads there."""

    gradient: Blocks  # dF/d(eta)
    mismatch: Blocks  # eta - H: a descent direction that stays finite where an occupation is frozen
    fermi_levels: list[float]  # on the scale of H, from which eta may have drifted by a constant
    rise: Blocks  # what those levels would add to the free energy
    slopes: Blocks  # |f_i - f_j| / |e_i - e_j|, between the natural orbitals


@dataclass(frozen=True)
class Ensemble:
    temperature: float  # kT, or the width
    capacity: float  # electrons in a full orbital
    weights: Sequence[float | Array]  # of each block, or of each member of a stack
    reservoirs: Sequence[int]  # of each block: blocks in one reservoir share their electrons
    electrons: Sequence[float]  # in each reservoir
    gather: Callable[[list], list] = list  # joins this process's list with those of the others
    smearing: Smearing = FERMI_DIRAC
    map: Callable[..., list] = lambda task, *blocks: list(map(task, *blocks))

    def _pooled(self, per_block: Blocks) -> list[tuple[Array, Array]]:
        """For each reservoir, the weight and the entry of every orbital."""
        blocks = self.gather(list(zip(self.reservoirs, self.weights, per_block, strict=True)))
        pools = []
        for reservoir in range(len(self.electrons)):
            members = [(np.repeat(w, v.shape[-1]), v.ravel()) for r, w, v in blocks if r == reservoir]
            members = members or [(np.zeros(0), np.zeros(0))]
            pools.append((np.concatenate([w for w, _ in members]), np.concatenate([v for _, v in members])))
        return pools

    def fill(self, etas: Blocks) -> Filling:
        pairs = self.map(lambda eta: np.linalg.eigh(hermitian_part(in_double(eta))), etas)
        return self.fill_levels([pair[0] for pair in pairs])._replace(rotations=[pair[1] for pair in pairs])

    def fill_levels(self, levels: Blocks) -> Filling:
        pools = self._pooled(levels)
        fermi = [
            fermi_level(pooled, self.capacity * weights, count, self.temperature, self.smearing)
            for (weights, pooled), count in zip(pools, self.electrons, strict=True)
        ]
        entropy = 0.0
        for (weights, pooled), mu in zip(pools, fermi, strict=True):
            entropy += self.capacity * float(weights @ self.smearing.entropy((pooled - mu) / self.temperature))
        scaled = [(block - fermi[r]) / self.temperature for r, block in zip(self.reservoirs, levels, strict=True)]
        occupations = [self.capacity * ((x < 0) + self.smearing.rest(x)) for x in scaled]
        return Filling(levels, [], occupations, fermi, entropy)

    def _response(self, levels: Array, mu: float) -> Array:
        """-(f_i - f_j) / (e_i - e_j), and -f' where the levels meet."""
        x = (levels - mu) / self.temperature
        step, rest = (x < 0).astype(float), self.smearing.rest(x)  # kept apart so that nothing cancels
        gaps = x[..., None] - x[..., None, :]
        falls = (step[..., None] - step[..., None, :]) + (rest[..., None] - rest[..., None, :])
        meeting = abs(gaps) <= 1e-4
        response = -falls / np.where(meeting, 1.0, gaps)
        response[meeting] = self.smearing.slope((x[..., None] - gaps / 2)[meeting])
        return self.capacity / self.temperature * response

    def gradient(self, filling: Filling, hamiltonians: Blocks) -> LevelGradient:
        """`hamiltonians` are taken between the natural orbitals. The result is in the frame of the variables."""
        responses = self.map(lambda r, e: self._response(e, filling.fermi_levels[r]), self.reservoirs, filling.levels)
        mismatches = [diagonal_matrix(e) - hermitian_part(h) for e, h in zip(filling.levels, hamiltonians, strict=True)]
        # A common shift of a reservoir's levels moves only mu. The floor averages plainly where no level responds.
        slopes = self._pooled([abs(diagonal(response)) + 1e-100 for response in responses])
        diagonals = self._pooled([diagonal(mismatch).real for mismatch in mismatches])
        shifts = [
            np.average(entries, weights=weights * slope) if len(slope) else 0.0
            for (weights, slope), (_, entries) in zip(slopes, diagonals, strict=True)
        ]

        def task(reservoir: int, u: Array, response: Array, mismatch: Array) -> tuple[Array, Array, Array]:
            shifted = mismatch - shifts[reservoir] * np.eye(u.shape[-1])
            rise = np.sum(np.maximum(-response, 0.0) * abs(shifted) ** 2, axis=(-2, -1)) / 2
            return u @ (abs(response) * shifted) @ adjoint(u), u @ shifted @ adjoint(u), rise

        parts = self.map(task, self.reservoirs, filling.rotations, responses, mismatches)
        gradient, mismatch, rise = ([part[index] for part in parts] for index in range(3))
        fermi_levels = [float(mu - shift) for mu, shift in zip(filling.fermi_levels, shifts, strict=True)]
        return LevelGradient(gradient, mismatch, fermi_levels, rise, [abs(response) for response in responses])
