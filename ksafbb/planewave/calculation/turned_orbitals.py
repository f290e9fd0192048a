"""Tests whether an orbital order is a saddle that symmetry holds, by turning each ion's orbitals and descending.

The soft modes of such a state are the rotations among a shell's close levels. The stiff ones relax in two or three
steps, and the energy that is left tells whether the turn has paid.
"""

from collections.abc import Mapping

import numpy as np

from ...core.options import Controls
from ...stiefel.algebra import Array
from ..guess.refilling import with_empty_shells
from ..guess.warm_start import WarmStart
from ..postprocess.moments import occupation_matrices
from . import race
from .open_shells import OpenShell
from .run import Solution
from .trial_descent import keeps_moments, refilled_descent

_ANGLE = 0.3  # radians: enough to gain more than single precision's rounding
_LEAST_CONTRAST = 0.2  # between the occupations that a turn mixes
_MOST_STEPS = 8
_FALL = 0.3  # times the squared residual: what the stiff modes still give
_SETTLED = 0.003  # the residual for one shell


def _turned(shell: OpenShell, occupations: Array, generator: np.random.Generator) -> Array | None:
    """Turn a shell's occupation matrices at random among its close levels, or return None if that changes nothing."""
    values, orbitals = np.linalg.eigh(occupations)
    occupations = orbitals * values.clip(0, 1)[:, None] @ orbitals.swapaxes(1, 2)
    drawn = generator.standard_normal(occupations.shape[1:])
    close = np.array([own @ own.T for _, own in map(shell.frontier, shell.counts)])[:: -1 if shell.is_down else 1]
    rates = close @ (drawn - drawn.T) @ close
    change = np.linalg.norm(rates @ occupations - occupations @ rates)
    if change <= _LEAST_CONTRAST * np.linalg.norm(rates):
        return None
    half, unit = _ANGLE / 2**0.5 / change * rates, np.eye(len(drawn))
    turns = np.linalg.solve(unit - half, unit + half)  # Cayley's transform
    return turns @ occupations @ turns.swapaxes(1, 2)


def turned_order(shells: list[OpenShell], matrices: Mapping[int, Array], seed: int) -> dict[int, Array]:
    """Return the occupation matrices of the shells that can be turned, each in a way of its own."""
    generator = np.random.default_rng(seed)
    turned = {shell.atom: _turned(shell, matrices[shell.atom], generator) for shell in shells}
    return {atom: own for atom, own in turned.items() if own is not None}


def lower_state(
    state: Solution, orbitals: WarmStart, order: Mapping[str, list], kpoints: int, controls: Controls
) -> WarmStart | None:
    """Descend from a converged state with the occupations of a turned `order`. Returns the orbitals, if lower.

    `kpoints` counts the crystal's irreducible ones. A trial that needs more is given up sooner.
    """
    world, lowest, shells = state.ks.basis.layout.world, float(state.free_energy), len(order)

    def is_lower(course: race.Course) -> bool:
        return course[-1][0] < lowest - race.LOWER * shells

    def is_over(course: race.Course) -> bool:
        (energy, residual), steps = course[-1], len(course) - 1
        is_costly = len(descent.ks.basis.kpoints.points) > kpoints
        is_hopeless = is_costly and race.is_screened(course) and energy - _FALL * residual**2 > lowest
        return is_lower(course) or is_hopeless or residual < _SETTLED * shells**0.5 or steps >= _MOST_STEPS

    descent = refilled_descent(with_empty_shells(state.ks, orbitals, state.details.energy), state.ks, order, controls)
    with descent.ks.working():
        details = descent.advance(is_over)
        matrices = occupation_matrices(descent.ks, details.energy.density) or {}
        has_paid = world.on_first(lambda: is_lower(descent.course) and keeps_moments(order, matrices))
        return descent.result(details)[0] if has_paid else None
