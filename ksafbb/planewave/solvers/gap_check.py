"""Measures the gap of a system with full orbitals. Where it has none, a stationary point may be a saddle."""

from dataclasses import dataclass

import numpy as np

from ...stiefel.algebra import Array, Blocks, adjoint, in_single
from ...stiefel.state import Evaluation, State
from ..basis.stacks import Stack
from ..energy.hamiltonian import Hamiltonian
from .eigensolver import lowest_states
from .empty_states import empty_states, gap_between
from .objective import Objective

METALLIC = 0.005  # hartree
# Estimates that need no check. The guess overestimates the gap, and more so with DFT+U, where it has no plane waves.
_SAFE_AT_GAMMA, _SAFE_ON_MESH, _SAFE_WITH_HUBBARD = 0.15, 0.025, 0.04
_TRIAL_STATES = 2  # of the guess's empty states, for each spin
_FILLED = 0.3  # of such a state's norm, within the filled orbitals
_SLOW_DESCENT = 30  # steps, which raise a doubt whatever the estimate
_TOLERANCE = 0.01  # residual of the lowest empty state
_NEAR = 0.01  # hartree: a filled level this close to the empty one, or above it, is mixed with it
_ANGLE = 0.2


def _renewed_estimate(objective: Objective, point: Blocks, evaluation: Evaluation, empty: Blocks) -> float:
    """Bound the gap from above, by Rayleigh-Ritz with the point's Hamiltonian among the guess's first empty states.

    If the descent has filled one of them, levels have crossed, and the estimate is minus infinity.
    """
    ks, details = objective.ks, evaluation.details
    hamiltonian = Hamiltonian(ks, details.energy.potential)

    def task(stack: Stack, x: Array, states: Array) -> Array:
        x, trial = in_single(x), np.ascontiguousarray(states[..., : _TRIAL_STATES * stack.spheres.spinor])
        if not trial.shape[2]:
            return np.zeros(0)
        overlaps = ks.basis.layout.algebra.gram(x, ks.projectors.weighted(stack.spheres, trial))
        if np.sum(abs(overlaps) ** 2, axis=1).max() > _FILLED:
            return np.array([-np.inf])
        return lowest_states(hamiltonian, stack, trial, 0.0, 0, x)[0]

    lowest = ks.basis.schedule.map(task, ks.basis.stacks, point, empty)
    return gap_between(ks, list(map(np.linalg.eigvalsh, details.hamiltonians)), lowest)


@dataclass
class GapCheck:
    """Keeps the gap that was estimated or measured."""

    gap: float = 0.0
    measured_at: int = -1  # the iteration, if the gap is more than an estimate

    @property
    def metallic(self) -> bool:
        return self.measured_at >= 0 and self.gap < METALLIC

    def examine(self, objective: Objective, state: State, evaluation: Evaluation) -> Blocks | None:
        """Measure the gap if it is in doubt. If it is closed, return a point with the states at its edges mixed."""
        ks, details = objective.ks, evaluation.details
        on_mesh = _SAFE_WITH_HUBBARD if ks.terms.hubbard else _SAFE_ON_MESH
        has_kpoints = ks.basis.settings.has_kpoints
        safe = on_mesh if has_kpoints else _SAFE_AT_GAMMA
        fresh = self.measured_at >= 0 and state.iteration - self.measured_at < 8
        if details.filling or ks.terms.exchange or fresh:
            return None
        if self.gap > safe and state.iteration < _SLOW_DESCENT:
            # The guess's neutral atoms can give an ionic metal a wide gap.
            soft = objective.soft if has_kpoints and objective.soft and objective.soft.screening else None
            if not soft or _renewed_estimate(objective, state.point, evaluation, soft.states) > safe:
                return None
        hamiltonian = Hamiltonian(ks, details.energy.potential)

        def task(stack: Stack, x: Array, matrix: Array) -> tuple[Array, Array, Array, bool]:
            levels, rotation = np.linalg.eigh(matrix)
            count = min(1, stack.spheres.sizes.min() - stack.bands)
            lowest, states = empty_states(hamiltonian, stack, x, count, _TOLERANCE, x[..., :0])
            near = levels > lowest.min(axis=1, initial=np.inf, keepdims=True) - _NEAR
            if near.any():
                x = x + ks.basis.layout.algebra.multiply(states, _ANGLE * adjoint(rotation @ near[..., None]))
            return levels, lowest, x, bool(near.any())

        found = ks.basis.schedule.map(task, ks.basis.stacks, state.point, details.hamiltonians)
        occupied, empty, perturbed, closed = map(list, zip(*found, strict=True))
        self.gap, self.measured_at = gap_between(ks, occupied, empty), state.iteration
        return objective.space.restore(perturbed) if any(ks.basis.layout.world.join(closed)) else None
