"""Iterates to self-consistency (SCF). It is the baseline, with the same Hamiltonian and rule for stopping."""

import time
from dataclasses import dataclass, field

import numpy as np

from ...stiefel.algebra import Array, Blocks, is_single
from ...stiefel.loop import Observer, Outcome
from ...stiefel.state import Evaluation, State, Step
from ...stiefel.stopping import Rule
from ..energy.density import Density, potential_of
from ..energy.hamiltonian import Hamiltonian
from ..fields.field import Field
from .eigensolver import lowest_states
from .mixing import PulayMixer
from .objective import Objective

_SINGLE_UNTIL = 2e-3  # residual
_EIGENSOLVER_SHARE = 0.03  # of the last residual, that the eigensolver may leave
_EIGENSOLVER_STEPS = 12
_EMPTY = 0.01  # electrons in an orbital that is solved more loosely


@dataclass
class MixingState:
    """Holds what SCF carries beside the orbitals: the input density, and Pulay's history."""

    current: Array | None = None  # makes the next Hamiltonian
    occupancies: Blocks = field(default_factory=list)  # that go with it
    measured: dict[str, Array] = field(default_factory=dict)  # the auxiliary densities, under their name in checkpoints
    inputs: Blocks = field(default_factory=list)
    residuals: Blocks = field(default_factory=list)

    def take(self, density: Density) -> "MixingState":
        self.current, self.occupancies, self.measured = density.field.values, density.occupancies, {**density.auxiliary}
        return self


def _diagonalise(objective: Objective, state: State, evaluation: Evaluation, density: Density) -> Blocks:
    ks, filling, electrons = objective.ks, evaluation.details.filling, objective.ks.model.electrons
    hamiltonian = Hamiltonian(ks, potential_of(ks, density)[1])
    per_orbital = min(step.residual for step in state.history) / np.sqrt(electrons.total * electrons.capacity)
    tolerance = max(_EIGENSOLVER_SHARE * per_orbital, 1e-13)

    def task(block: int) -> tuple[Array, Array]:
        loosening = np.where(abs(filling.occupations[block]) < _EMPTY, 5.0, 1.0) if filling else 1.0
        # One step always, or the orbitals would not see a small change of the potential.
        stack, x = ks.basis.stacks[block], state.point[block]
        return lowest_states(hamiltonian, stack, x, tolerance * loosening, _EIGENSOLVER_STEPS, least_steps=1)

    solved = ks.basis.schedule.map(task, range(len(ks.basis.stacks)))
    return objective.point([states for _, states in solved], [levels for levels, _ in solved])


def iterate(
    objective: Objective,
    state: State,
    densities: MixingState,
    rule: Rule,
    observer: Observer | None,
    resumed: bool = True,
) -> Outcome:
    """Diagonalise and mix in turn. As in Loop.run, a run that has not converged ends on its best point."""
    mixer = PulayMixer(objective.ks.basis.grid, objective.ks.model.spin, densities.inputs, densities.residuals)
    clock_origin = time.perf_counter() - state.seconds

    def visit(point: Blocks) -> Evaluation:
        evaluation = objective(point)
        assert evaluation.residual is not None
        state.point, state.seconds = point, time.perf_counter() - clock_origin
        state.evaluations += 1
        if is_single(point[0]):
            state.leg_start = len(state.history) + 1  # the rule sees double precision alone
        state.history.append(Step(evaluation.value, evaluation.residual, 0.0, state.evaluations, state.seconds))
        if evaluation.value <= state.best_value + evaluation.noise + evaluation.slack:
            state.best_point, state.best_value = point, evaluation.value + evaluation.noise
        return evaluation

    if resumed:  # it measures its last point again
        del state.history[-1:]
    evaluation = visit(state.point)
    if densities.current is None:
        densities.take(evaluation.details.energy.density)
    while True:
        if observer:
            observer(state, evaluation)
        if stop := rule(state, evaluation):
            break
        if is_single(state.point[0]) and state.history[-1].residual < _SINGLE_UNTIL:
            state.point = objective.with_precision(state.point, single=False)
        assert densities.current is not None
        field_in = Field(objective.ks.basis.grid, densities.current.astype(state.point[0].real.dtype))
        density = Density(field_in, densities.occupancies, densities.measured)
        point = _diagonalise(objective, state, evaluation, density)
        evaluation = visit(point if is_single(point[0]) else objective.space.restore(point))
        densities.take(mixer.next_density(density, evaluation.details.energy.density))
        state.iteration += 1
    if not stop.converged and (state.best_point is not state.point or is_single(state.point[0])):
        evaluation = visit(objective.with_precision(state.best_point or state.point, single=False))
    return Outcome(stop, evaluation)
