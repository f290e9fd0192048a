"""Telling a minimum from a saddle, and finding a lower point beside a saddle."""

from itertools import chain

import numpy as np

from ..stiefel.algebra import Blocks
from ..stiefel.curvature import Mode, lowest_mode, moved
from ..stiefel.state import Evaluation
from .level_modes import LevelModes
from .objective import Objective, SmearedOccupations
from .stand_in import StandIn

UNSTABLE = -5e-6  # hartree for a unit step; PySCF's stability() draws the line at -1e-5
SOFT = 1e-3  # a curvature whose sign a loose gradient can decide
TIGHT = 1e-6  # gradient at which that sign can be trusted
ROUGH = 0.05  # a curvature whose sign the stand-in can be trusted with
_FLAT = UNSTABLE, SOFT
_MOST_FLAT_MODES = 6  # as many as an electron in an f shell has
_STIFF = 0.2  # a curvature that needs no exact figure
_FEWEST, _MOST = 6, 150  # evaluations in a search
_DISTANCES = ((0.02, 0.08, 0.25, 0.5, 0.8, 1.2), (0.001, 0.003, 0.008))  # the short ones are for a narrow valley


def _is_settled(mode: Mode, floor: float = 2e-4) -> bool:
    """Clearly stable, clearly unstable, or converged. A random start needs a few steps to find the lowest mode."""
    if mode.evaluations < _FEWEST:
        return False
    share = 0.8 if mode.curvature > _STIFF else 0.05
    return mode.residual < max(share * abs(mode.curvature), floor) or mode.evaluations >= _MOST


def _smeared_mode(
    objective: SmearedOccupations, point: Blocks, evaluation: Evaluation, generator: np.random.Generator, probe: float
) -> Mode:
    """Scaled as the rotation of orbitals that changes the density as much."""
    modes = LevelModes(objective, point)
    first = modes.start(generator)
    if not modes.space.norm(first):
        return Mode(np.inf, first, 0.0, 0)
    arguments = modes.space, modes.origin, modes.scaled(evaluation), iter([first])
    mode = lowest_mode(modes, *arguments, lambda y, _: modes.tangent(y), _is_settled, probe / modes.angle(first), _FLAT)
    angle = modes.angle(mode.direction)
    sign = (
        -1 if modes.space.inner(mode.direction, modes.moment()) < -1e-6 else 1
    )  # of two mirror images, the first wins
    direction = [sign * block / angle for block in modes.change(mode.direction)]
    return mode._replace(curvature=mode.curvature / angle**2, direction=direction)


def softest_mode(
    objective: Objective, point: Blocks, evaluation: Evaluation, seed: list[int], hint: Mode | None = None
) -> Mode:
    """`hint` is what the stand-in found."""
    generator, is_exact = np.random.default_rng(seed), not isinstance(objective.builder, StandIn)
    probe = 1e-5 if is_exact else 2e-3
    if isinstance(objective, SmearedOccupations):
        return _smeared_mode(objective, point, evaluation, generator, probe)

    def start() -> Blocks:  # mostly frontier orbitals
        noise = objective.random_direction(point, generator)
        return evaluation.details.divide(noise, lambda _, gap: np.maximum(gap, 0.05) ** 4)

    def precondition(vector: Blocks, curvature: float) -> Blocks:
        shift = min(curvature, 0.5)
        return evaluation.details.divide(vector, lambda factor, gap: np.maximum(factor * gap - shift, factor * 0.05))

    def is_enough(mode: Mode) -> bool:
        return _is_settled(mode, 2e-4 if is_exact else ROUGH / 10)

    first = hint.direction if hint else start()
    if not objective.space.norm(first):
        return Mode(np.inf, first, 0.0, 0)
    assert evaluation.residual is not None
    further = (start() for _ in range(_MOST_FLAT_MODES if is_exact and evaluation.residual <= TIGHT else 0))
    starts = chain([first], further)
    return lowest_mode(objective, objective.space, point, evaluation, starts, precondition, is_enough, probe, _FLAT)


def downhill(objective: Objective, point: Blocks, evaluation: Evaluation, mode: Mode) -> Blocks | None:
    """The lowest of some points along the mode, either way, if any lies below the saddle."""
    best, lowest = None, evaluation.value - evaluation.noise
    for distances in _DISTANCES:
        for sign in (1, -1):
            last = np.inf
            for distance in distances:
                trial = moved(objective.space, point, mode.direction, sign * distance)
                value = objective(trial).value
                if value < lowest:
                    # By a margin, or what is left of the gradient would choose between mirror images.
                    best, lowest = trial, value - max(evaluation.noise, 0.02 * (evaluation.value - value))
                if value > last:
                    break
                last = value
        if best is not None:
            break
    return best
