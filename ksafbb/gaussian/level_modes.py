"""The free energy near a smeared point, in variables whose Hessian is well scaled.

A change d(eta) changes the density by -R d(eta), with R_ij = -(f_i - f_j) / (e_i - e_j), and the Hessian in eta is
R + R K R for the interaction K. In y = R^1/2 d(eta) it is 1 + R^1/2 K R^1/2, whose sign is Stoner's criterion.
"""

import numpy as np

from ..stiefel.algebra import Array, Blocks, adjoint, hermitian_part
from ..stiefel.state import Evaluation
from .objective import SmearedOccupations

_FROZEN = 1e-4  # electrons / hartree: a response below this moves nothing


class LevelModes:
    """An objective of y, between the natural orbitals at `point`. Its gradient holds to first order in y."""

    def __init__(self, objective: SmearedOccupations, point: Blocks) -> None:
        self._objective, self._point, self.space = objective, point, objective.space
        ensemble = objective.ensemble
        filling = ensemble.fill(point)
        self._rotations, self._roots = filling.rotations, []
        for levels, occupations, reservoir in zip(
            filling.levels, filling.occupations, ensemble.reservoirs, strict=True
        ):
            gaps = levels[:, None] - levels
            meeting = abs(gaps) < 1e-3 * ensemble.temperature
            slopes = ensemble.smearing.slope((levels - filling.fermi_levels[reservoir]) / ensemble.temperature)
            quotients = (occupations - occupations[:, None]) / np.where(meeting, 1.0, gaps)
            response = np.where(meeting, ensemble.capacity / ensemble.temperature * slopes, quotients)
            self._roots.append(np.sqrt(np.where(response > _FROZEN, response, 0.0)))
        self.origin = [np.zeros_like(eta) for eta in point]

    def _shift(self, by_block: list) -> Blocks:
        return [size * np.diag(root.diagonal()) for size, root in zip(by_block, self._roots, strict=True)]

    def tangent(self, vector: Blocks) -> Blocks:
        """Without frozen entries, and without a common shift of a reservoir's levels, which moves only mu."""
        vector = [hermitian_part(y) * (root > 0) for y, root in zip(vector, self._roots, strict=True)]
        reservoirs = self._objective.ensemble.reservoirs
        for reservoir in set(reservoirs):
            shift = self._shift([own == reservoir for own in reservoirs])
            share = self.space.inner(shift, vector) / (self.space.inner(shift, shift) or 1.0)
            vector = [y - share * s for y, s in zip(vector, shift, strict=True)]
        return vector

    def moment(self) -> Blocks:
        """The direction that makes one, of the sign of the Mole's spin. It vanishes where the spin is fixed."""
        objective = self._objective
        sign = -1 if objective.builder.mf.mol.spin < 0 else 1
        return self.tangent(self._shift([sign * objective.form.spin_of(s.channel) for s in objective.sectors]))

    def start(self, generator: np.random.Generator) -> Blocks:
        """Mostly frontier orbitals, and as much of the direction that makes a moment."""
        noise = self._inward(self._objective.random_direction(self._point, generator))
        noise = self.tangent([y * np.minimum(root, 5.0) ** 5 for y, root in zip(noise, self._roots, strict=True)])
        moment = self.moment()
        lengths = [self.space.norm(vector) for vector in (noise, moment)]
        return [n / (lengths[0] or 1.0) + m / max(lengths[1], 1.0) for n, m in zip(noise, moment, strict=True)]

    def _inward(self, matrices: Blocks) -> Blocks:
        return [root * (adjoint(u) @ m @ u) for root, u, m in zip(self._roots, self._rotations, matrices, strict=True)]

    def change(self, vector: Blocks) -> Blocks:
        """d(eta)."""

        def outward(y: Array, root: Array, u: Array) -> Array:
            return u @ np.divide(y, root, out=np.zeros_like(y), where=root > 0) @ adjoint(u)

        return list(map(outward, vector, self._roots, self._rotations))

    def angle(self, vector: Blocks) -> float:
        """That of a rotation between a full and an empty orbital which changes the density as much."""
        change = self.space.norm([root * y for root, y in zip(self._roots, vector, strict=True)])
        return change / (2**0.5 * self._objective.ensemble.capacity)

    def scaled(self, evaluation: Evaluation) -> Evaluation:
        return Evaluation(evaluation.value, self.tangent(self._inward(evaluation.details.mismatch)))

    def __call__(self, vector: Blocks) -> Evaluation:
        return self.scaled(self._objective([eta + d for eta, d in zip(self._point, self.change(vector), strict=True)]))
