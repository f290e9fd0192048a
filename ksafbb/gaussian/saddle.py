"""Telling a minimum from a saddle, and finding a lower point beside a saddle."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ..stiefel.algebra import Blocks
from ..stiefel.curvature import Mode, lowest_mode, moved
from ..stiefel.state import Evaluation
from .objective import FixedOccupations
from .stand_in import rough_copy

UNSTABLE = -5e-6  # hartree for a unit step; PySCF's stability() draws the line at -1e-5
SOFT = 1e-3  # a curvature whose sign a loose gradient can decide
TIGHT = 1e-6  # gradient at which that sign can be trusted
_MOST_FLAT_MODES = 6  # as many as an electron in an f shell has
_STIFF = 0.2  # a curvature that needs no exact figure
_FEWEST, _MOST = 6, 150  # evaluations in a search
_DISTANCES = ((0.02, 0.08, 0.25, 0.5, 0.8, 1.2), (0.001, 0.003, 0.008))  # the short ones are for a narrow valley


def _is_settled(mode: Mode) -> bool:
    """Clearly stable, clearly unstable, or converged. A random start needs a few steps to find the lowest mode."""
    if mode.evaluations < _FEWEST:
        return False
    share = 0.8 if mode.curvature > _STIFF else 0.05
    return mode.residual < max(share * abs(mode.curvature), 2e-4) or mode.evaluations >= _MOST


def _search(
    objective: FixedOccupations, point: Blocks, evaluation: Evaluation, starts: Iterator[Blocks], rough: bool
) -> Mode:
    def precondition(vector: Blocks, curvature: float) -> Blocks:
        shift = min(curvature, 0.5)
        return evaluation.details.divide(vector, lambda factor, gap: np.maximum(factor * gap - shift, factor * 0.05))

    def is_enough(mode: Mode) -> bool:
        return _is_settled(mode) or (rough and mode.curvature < _STIFF)

    probe = 1e-3 if rough else 1e-5
    return lowest_mode(
        objective, objective.space, point, evaluation, starts, precondition, is_enough, probe, (UNSTABLE, SOFT)
    )


def softest_mode(objective: FixedOccupations, point: Blocks, evaluation: Evaluation, seed: list[int]) -> Mode:
    generator = np.random.default_rng(seed)

    def start() -> Blocks:  # mostly frontier orbitals
        noise = objective.random_direction(point, generator)
        return evaluation.details.divide(noise, lambda _, gap: np.maximum(gap, 0.05) ** 4)

    first = start()
    if not objective.space.norm(first):
        return Mode(np.inf, first, 0.0, 0)
    if coarse := rough_copy(objective.builder):
        stand_in = FixedOccupations(coarse, objective.form, objective.sectors, preconditioned=True)
        mode = _search(stand_in, point, stand_in(point), iter([first]), rough=True)
        objective.builder.count += coarse.count
        if mode.curvature > _STIFF:
            return mode
    assert evaluation.residual is not None
    further = (start() for _ in range(_MOST_FLAT_MODES if evaluation.residual <= TIGHT else 0))
    return _search(objective, point, evaluation, chain([first], further), rough=False)


def downhill(objective: FixedOccupations, point: Blocks, evaluation: Evaluation, mode: Mode) -> Blocks | None:
    """The lowest of some points along the mode, either way, if any lies below the saddle."""
    best, lowest = None, evaluation.value - evaluation.noise
    for distances in _DISTANCES:
        for sign in (1, -1):
            last = np.inf
            for distance in distances:
                trial = moved(objective.space, point, mode.direction, sign * distance)
                value = objective(trial).value
                if value < lowest:
                    best, lowest = trial, value - evaluation.noise  # or rounding would choose between mirror images
                if value > last:
                    break
                last = value
        if best is not None:
            break
    return best
