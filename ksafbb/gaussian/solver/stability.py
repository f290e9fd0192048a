"""Tells a minimum from a saddle by internal stability analysis, and finds a lower point beside a saddle.

Davidson's method finds the lowest eigenvalue of the orbital Hessian, from finite differences of the gradient.
Curvatures are in hartree for a unit step.
"""

from itertools import chain

import numpy as np

from ...stiefel.algebra import Blocks
from ...stiefel.curvature import Mode, lowest_mode, moved
from ...stiefel.state import Evaluation
from ..fock.stand_in import StandIn
from .objective import Objective, SmearedOccupations
from .smeared_hessian import ScaledFreeEnergy

UNSTABLE_CURVATURE = -5e-6  # PySCF's stability() draws the line at -1e-5
SOFT_CURVATURE = 1e-3  # below this size, a loose gradient can change the sign
TIGHT_RESIDUAL = 1e-6  # at which the sign of a soft curvature can be trusted
STAND_IN_CURVATURE = 0.05  # above which the stand-in's sign can be trusted
_STIFF_CURVATURE = 0.2  # above which no exact figure is needed
_FLAT_RANGE = UNSTABLE_CURVATURE, SOFT_CURVATURE
_MOST_FLAT_MODES = 6  # as many as an electron in an f shell has
_FEWEST_EVALUATIONS = 6  # a random trial vector needs a few steps to find the lowest mode
_MOST_EVALUATIONS = 150
_LONG_STEPS = (0.02, 0.08, 0.25, 0.5, 0.8, 1.2)
_SHORT_STEPS = (0.001, 0.003, 0.008)  # for a narrow valley


def _is_converged(mode: Mode, tolerance: float = 2e-4) -> bool:
    """Tell whether the mode's residual is below `tolerance`, or small enough to leave no doubt of the sign."""
    if mode.evaluations < _FEWEST_EVALUATIONS:
        return False
    share = 0.8 if mode.curvature > _STIFF_CURVATURE else 0.05
    return mode.residual < max(share * abs(mode.curvature), tolerance) or mode.evaluations >= _MOST_EVALUATIONS


def _softest_smeared_mode(
    objective: SmearedOccupations, point: Blocks, evaluation: Evaluation, generator: np.random.Generator, step: float
) -> Mode:
    """Find the softest mode of the free energy, scaled like the orbital rotation that changes the density as much."""
    scaled = ScaledFreeEnergy(objective, point)
    trial = scaled.trial_vector(generator)
    if not scaled.space.norm(trial):
        return Mode(np.inf, trial, 0.0, 0)
    mode = lowest_mode(
        scaled,
        scaled.space,
        scaled.origin,
        scaled.rescale(evaluation),
        iter([trial]),
        lambda vector, _: scaled.project(vector),
        _is_converged,
        step / scaled.equivalent_angle(trial),
        _FLAT_RANGE,
    )
    angle = scaled.equivalent_angle(mode.direction)
    # Of two mirror images the first wins, so point towards the moment that the Mole states.
    sign = -1 if scaled.space.inner(mode.direction, scaled.exchange_splitting()) < -1e-6 else 1
    direction = [sign * block / angle for block in scaled.eta_change(mode.direction)]
    return mode._replace(curvature=mode.curvature / angle**2, direction=direction)


def softest_mode(
    objective: Objective, point: Blocks, evaluation: Evaluation, seed: list[int], estimate: Mode | None = None
) -> Mode:
    """Find the Hessian's lowest eigenvalue and its direction. `estimate` is the mode that the stand-in gave."""
    generator = np.random.default_rng(seed)
    is_exact = not isinstance(objective.builder, StandIn)
    step = 1e-5 if is_exact else 2e-3  # of the finite differences
    if isinstance(objective, SmearedOccupations):
        return _softest_smeared_mode(objective, point, evaluation, generator, step)
    divide_rotations = evaluation.details.divide_rotations

    def trial_vector() -> Blocks:
        """Draw random rotations, mostly between the orbitals near the gap."""
        return divide_rotations(objective.random_direction(point, generator), lambda _, gap: np.maximum(gap, 0.05) ** 4)

    def precondition(vector: Blocks, curvature: float) -> Blocks:
        shift = min(curvature, 0.5)
        return divide_rotations(vector, lambda factor, gap: np.maximum(factor * gap - shift, factor * 0.05))

    def is_converged(mode: Mode) -> bool:
        return _is_converged(mode, 2e-4 if is_exact else STAND_IN_CURVATURE / 10)

    first = estimate.direction if estimate else trial_vector()
    if not objective.space.norm(first):
        return Mode(np.inf, first, 0.0, 0)
    assert evaluation.residual is not None
    further = _MOST_FLAT_MODES if is_exact and evaluation.residual <= TIGHT_RESIDUAL else 0
    trials = chain([first], (trial_vector() for _ in range(further)))
    return lowest_mode(
        objective, objective.space, point, evaluation, trials, precondition, is_converged, step, _FLAT_RANGE
    )


def step_downhill(objective: Objective, point: Blocks, evaluation: Evaluation, mode: Mode) -> Blocks | None:
    """Search both ways along the mode, and return the lowest point. Return None if none lies below the saddle."""
    best = None
    value_to_beat = evaluation.value - evaluation.noise
    for distances in (_LONG_STEPS, _SHORT_STEPS):
        for sign in (1, -1):
            last_value = np.inf
            for distance in distances:
                trial = moved(objective.space, point, mode.direction, sign * distance)
                value = objective(trial).value
                if value < value_to_beat:
                    best = trial
                    # Without a margin, what is left of the gradient would choose between mirror images.
                    value_to_beat = value - max(evaluation.noise, 0.02 * (evaluation.value - value))
                if value > last_value:
                    break
                last_value = value
        if best is not None:
            break
    return best
