"""Smeared occupations as variables of the minimisation.

Each block of orbitals has a Hermitian matrix eta, a trial Hamiltonian, and the occupation matrix f(eta - mu).
The chemical potential mu makes the electron count exact (Freysoldt, Boeck and Neugebauer, PRB 79, 241103, 2009).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc, expit

from ..stiefel.algebra import Array, Blocks, adjoint, hermitian_part, in_double


class Smearing(NamedTuple):
    """Functions of x = |level - mu| / kT."""

    tail: Callable[[Array], Array]  # the occupation above mu, and the hole below it
    slope: Callable[[Array], Array]  # -d(tail)/dx
    entropy: Callable[[Array], Array]


FERMI_DIRAC = Smearing(
    lambda x: expit(-x), lambda x: expit(x) * expit(-x), lambda x: np.log1p(np.exp(-x)) + x * expit(-x)
)
GAUSSIAN = Smearing(
    lambda x: erfc(x) / 2, lambda x: np.exp(-x * x) / np.sqrt(np.pi), lambda x: np.exp(-x * x) / (2 * np.sqrt(np.pi))
)


class Filling(NamedTuple):
    levels: Blocks  # eigenvalues of eta
    rotations: Blocks  # its eigenvectors: from the variables to the natural orbitals
    occupations: Blocks
    fermi_levels: list[float]  # one for each reservoir
    entropy: float  # in units of k


class LevelGradient(NamedTuple):
    gradient: Blocks  # dF/d(eta)
    mismatch: Blocks  # eta - H: a descent direction that stays finite where an occupation is frozen
    fermi_levels: list[float]  # on the scale of H, from which eta may have drifted by a constant


@dataclass(frozen=True)
class Ensemble:
    temperature: float  # kT
    capacity: float  # electrons in a full orbital
    weights: Sequence[float]  # of each block
    reservoirs: Sequence[int]  # of each block: blocks in one reservoir share their electrons
    electrons: Sequence[float]  # in each reservoir
    gather: Callable[[list], list] = list  # joins this process's list with those of the others
    smearing: Smearing = FERMI_DIRAC

    def _pooled(self, per_block: Blocks) -> list[tuple[Array, Array]]:
        """For each reservoir, the weight and the entry of every orbital."""
        blocks = self.gather(list(zip(self.reservoirs, self.weights, per_block, strict=True)))
        pools = []
        for reservoir in range(len(self.electrons)):
            members = [(np.full(len(v), w), v) for r, w, v in blocks if r == reservoir] or [(np.zeros(0),) * 2]
            pools.append((np.concatenate([w for w, _ in members]), np.concatenate([v for _, v in members])))
        return pools

    def _fermi_level(self, weights: Array, levels: Array, electrons: float) -> float:
        if not len(levels):
            return -np.inf
        low, high = levels.min() - 50 * self.temperature, levels.max() + 50 * self.temperature

        def excess(mu: float) -> float:
            # Electrons above mu and holes below it are summed apart, which keeps their digits in a wide gap.
            tails = weights * self.smearing.tail(abs(levels - mu) / self.temperature)
            whole = weights[levels < mu].sum() - electrons / self.capacity
            return float(np.sum(np.where(levels < mu, -tails, tails)) + (whole if abs(whole) > 1e-11 else 0.0))

        if excess(low) >= 0 or excess(high) <= 0:  # an empty or a full reservoir
            return float(low if excess(low) >= 0 else high)
        return float(brentq(excess, low, high, xtol=1e-15, maxiter=500, disp=False))

    def fill(self, etas: Blocks) -> Filling:
        pairs = [np.linalg.eigh(hermitian_part(in_double(eta))) for eta in etas]
        levels = [pair[0] for pair in pairs]
        pools = self._pooled(levels)
        fermi = [self._fermi_level(*pool, count) for pool, count in zip(pools, self.electrons, strict=True)]
        entropy = 0.0
        for (weights, pooled), mu in zip(pools, fermi, strict=True):
            entropy += self.capacity * float(weights @ self.smearing.entropy(abs(pooled - mu) / self.temperature))
        occupations = []
        for reservoir, block in zip(self.reservoirs, levels, strict=True):
            tails = self.smearing.tail(abs(block - fermi[reservoir]) / self.temperature)
            occupations.append(self.capacity * np.where(block < fermi[reservoir], 1 - tails, tails))
        return Filling(levels, [pair[1] for pair in pairs], occupations, fermi, entropy)

    def _response(self, levels: Array, mu: float) -> Array:
        """-(f_i - f_j) / (e_i - e_j), and -f' where the levels meet."""
        x = (levels - mu) / self.temperature
        step = (x < 0).astype(float)
        rest = (1 - 2 * step) * self.smearing.tail(abs(x))  # f = step + rest, kept apart so that nothing cancels
        gaps = np.subtract.outer(x, x)
        response = self.smearing.slope(abs(np.add.outer(x, x)) / 2)
        falls = np.subtract.outer(step, step) + np.subtract.outer(rest, rest)
        return self.capacity / self.temperature * np.divide(-falls, gaps, out=response, where=abs(gaps) > 1e-4)

    def gradient(self, filling: Filling, hamiltonians: Blocks) -> LevelGradient:
        """`hamiltonians` are taken between the natural orbitals. The result is in the frame of the variables."""
        responses = [
            self._response(e, filling.fermi_levels[r]) for r, e in zip(self.reservoirs, filling.levels, strict=True)
        ]
        mismatches = [np.diag(e) - hermitian_part(h) for e, h in zip(filling.levels, hamiltonians, strict=True)]
        # A common shift of a reservoir's levels moves only mu. The floor averages plainly where no level responds.
        slopes = self._pooled([response.diagonal() + 1e-100 for response in responses])
        diagonals = self._pooled([mismatch.diagonal().real for mismatch in mismatches])
        shifts = [
            np.average(diagonal, weights=weights * slope) if len(slope) else 0.0
            for (weights, slope), (_, diagonal) in zip(slopes, diagonals, strict=True)
        ]
        result = LevelGradient([], [], [float(mu - s) for mu, s in zip(filling.fermi_levels, shifts, strict=True)])
        for r, u, response, mismatch in zip(self.reservoirs, filling.rotations, responses, mismatches, strict=True):
            shifted = mismatch - shifts[r] * np.eye(len(u))
            result.gradient.append(u @ (response * shifted) @ adjoint(u))
            result.mismatch.append(u @ shifted @ adjoint(u))
        return result
