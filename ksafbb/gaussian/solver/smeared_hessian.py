"""Rescales the variables of the free energy near a point, so that its Hessian is well conditioned.

A change d(eta) changes the density by -R d(eta), where R_ij = -(f_i - f_j) / (e_i - e_j) is the independent-particle
response. With the interaction K, the Hessian in eta is R + R K R. In y = R^1/2 d(eta) it is 1 + R^1/2 K R^1/2, whose
sign is Stoner's criterion.
"""

import numpy as np

from ...stiefel.algebra import Array, Blocks, adjoint, hermitian_part
from ...stiefel.state import Evaluation
from .objective import SmearedOccupations

_LEAST_RESPONSE = 1e-4  # electrons / hartree: an entry of eta with less moves nothing, and is frozen


class ScaledFreeEnergy:
    """Evaluates the free energy as a function of y, a matrix between the natural orbitals at `point`.

    The gradient holds to first order in y, which is enough for the Hessian.
    """

    def __init__(self, objective: SmearedOccupations, point: Blocks) -> None:
        self._objective = objective
        self._point = point
        self.space = objective.space
        self.origin = [np.zeros_like(eta) for eta in point]
        ensemble = objective.ensemble
        filling = ensemble.fill(point)
        self._natural_orbitals = filling.rotations
        self._roots = []  # R^1/2, entry by entry
        for levels, occupations, reservoir in zip(
            filling.levels, filling.occupations, ensemble.reservoirs, strict=True
        ):
            gaps = levels[:, None] - levels
            degenerate = abs(gaps) < 1e-3 * ensemble.temperature
            slopes = ensemble.smearing.slope((levels - filling.fermi_levels[reservoir]) / ensemble.temperature)
            quotients = (occupations - occupations[:, None]) / np.where(degenerate, 1.0, gaps)
            response = np.where(degenerate, ensemble.capacity / ensemble.temperature * slopes, quotients)
            self._roots.append(np.sqrt(np.where(response > _LEAST_RESPONSE, response, 0.0)))

    def _level_shift(self, shifts: list) -> Blocks:
        """Return the y that shifts all levels of each sector by that sector's amount."""
        return [shift * np.diag(root.diagonal()) for shift, root in zip(shifts, self._roots, strict=True)]

    def project(self, vector: Blocks) -> Blocks:
        """Remove the frozen entries, and any common shift of the levels that share a Fermi level."""
        vector = [hermitian_part(y) * (root > 0) for y, root in zip(vector, self._roots, strict=True)]
        reservoirs = self._objective.ensemble.reservoirs
        for reservoir in set(reservoirs):
            shift = self._level_shift([own == reservoir for own in reservoirs])
            share = self.space.inner(shift, vector) / (self.space.inner(shift, shift) or 1.0)
            vector = [y - share * block for y, block in zip(vector, shift, strict=True)]
        return vector

    def exchange_splitting(self) -> Blocks:
        """Return the direction that makes a moment with the sign of the Mole's spin. It is 0 if the spin is fixed."""
        objective = self._objective
        sign = -1 if objective.builder.mf.mol.spin < 0 else 1
        shifts = [sign * objective.layout.spin_of(sector.channel) for sector in objective.sectors]
        return self.project(self._level_shift(shifts))

    def trial_vector(self, generator: np.random.Generator) -> Blocks:
        """Draw a direction among the orbitals near the Fermi level, and add as much of the exchange splitting."""
        noise = self._scale_gradient(self._objective.random_direction(self._point, generator))
        noise = self.project([y * np.minimum(root, 5.0) ** 5 for y, root in zip(noise, self._roots, strict=True)])
        splitting = self.exchange_splitting()
        noise_norm = self.space.norm(noise) or 1.0
        splitting_norm = max(self.space.norm(splitting), 1.0)
        return [n / noise_norm + s / splitting_norm for n, s in zip(noise, splitting, strict=True)]

    def _scale_gradient(self, matrices: Blocks) -> Blocks:
        """Transform matrices to the natural orbitals, and multiply them by R^1/2."""
        triples = zip(self._roots, self._natural_orbitals, matrices, strict=True)
        return [root * (adjoint(orbitals) @ matrix @ orbitals) for root, orbitals, matrix in triples]

    def eta_change(self, vector: Blocks) -> Blocks:
        """Convert y to d(eta)."""

        def unscale(y: Array, root: Array, orbitals: Array) -> Array:
            return orbitals @ np.divide(y, root, out=np.zeros_like(y), where=root > 0) @ adjoint(orbitals)

        return list(map(unscale, vector, self._roots, self._natural_orbitals))

    def equivalent_angle(self, vector: Blocks) -> float:
        """Return the angle of a rotation between a full and an empty orbital that changes the density as much."""
        change = self.space.norm([root * y for root, y in zip(self._roots, vector, strict=True)])
        return change / (2**0.5 * self._objective.ensemble.capacity)

    def rescale(self, evaluation: Evaluation) -> Evaluation:
        """Convert an evaluation in eta to one in y."""
        return Evaluation(evaluation.value, self.project(self._scale_gradient(evaluation.details.mismatch)))

    def __call__(self, vector: Blocks) -> Evaluation:
        moved = [eta + change for eta, change in zip(self._point, self.eta_change(vector), strict=True)]
        return self.rescale(self._objective(moved))
