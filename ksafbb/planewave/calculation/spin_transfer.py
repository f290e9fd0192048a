"""Looks for a lower state of a magnetic metal in which the ions are the same, and the carriers have the other spin.

Holes on the ligands, or a few conduction electrons, can be stable both along the ions' moments and against them.
No occupation of a shell tells those states apart, so a trial shifts one spin's levels against the other's.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.options import Controls
from ...stiefel.algebra import Blocks
from ..basis import stacks
from ..energy.kohn_sham import KohnSham
from ..guess.atomic import Guess
from ..guess.warm_start import WarmStart, warm_guess
from ..postprocess.moments import occupation_matrices
from ..solvers.objective import Details, ensemble_of
from . import race
from .open_shells import NO_MOMENT
from .trial_descent import TrialDescent, keeps_moments

SHIFT = 0.04  # hartree
_MOST_STEPS_ABOVE = 6  # that a trial may take to get below the lowest energy
_RETURNED = 0.25  # of the change in the moment: a trial that keeps less is on its way back


def _moment(ks: KohnSham, occupations: Blocks) -> float:
    channels = ks.basis.layout.across.join(stacks.small_by_channel(occupations))
    pairs = zip(ks.basis.channels, channels, strict=True)
    return float(sum((1 - 2 * spin) * ks.basis.kpoints.weights[k] * np.sum(f) for (spin, k), f in pairs))


def _trial(
    ks: KohnSham, guess: Guess, shift: float, shells: Mapping[Any, Any], lowest: float, controls: Controls
) -> tuple[float, WarmStart] | None:
    """Raise the up spin's levels by `shift` and descend. Returns the energy and the orbitals, if below the `lowest`."""
    world, count = ks.basis.layout.world, len(shells)
    levels = [own + shift * (0.5 - stack.spin) for own, stack in zip(guess.levels, ks.basis.stacks, strict=True)]
    before, after = (_moment(ks, ensemble_of(ks).fill_levels(own).occupations) for own in (guess.levels, levels))
    if world.on_first(lambda: abs(after - before) < NO_MOMENT):
        return None

    def is_over(course: race.Course) -> bool:
        is_late = len(course) > _MOST_STEPS_ABOVE and race.lowest_energy(course) > lowest
        return is_late or race.is_lost(course, count, [], lowest) or race.is_ranked(course, count)

    def has_returned(details: Details) -> bool:
        assert details.filling
        kept = (_moment(ks, details.filling.occupations) - before) / (after - before)
        return world.on_first(lambda: kept < _RETURNED)

    descent = TrialDescent(ks, lambda: guess._replace(levels=levels), controls)
    details = descent.advance(is_over, has_returned)
    energy, matrices = descent.course[-1][0], occupation_matrices(ks, details.energy.density) or {}
    is_lower = world.on_first(lambda: energy < lowest - race.LOWER * count and keeps_moments(shells, matrices))
    return (energy, descent.result(details)[0]) if is_lower else None


def lower_state(
    ks: KohnSham, orbitals: WarmStart, shells: Mapping[Any, Any], energy: float, controls: Controls
) -> WarmStart | None:
    """Shift the spins of a state each way, and return the orbitals of the lowest end, if that is below its `energy`.

    `shells` are its occupation matrices, whose moments must keep their signs.
    """
    lower = None
    with ks.working():
        guess = warm_guess(ks, orbitals, controls.seed)
        for shift in (SHIFT, -SHIFT):
            if guess and (found := _trial(ks, guess, shift, shells, energy, controls)):
                energy, lower = found
    return lower
