"""Makes the rough descent of one trial in the search of a crystal with DFT+U, and examines where it ends."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.options import Controls
from ...stiefel.algebra import Array, Blocks
from ...stiefel.loop import Loop
from ...stiefel.state import Evaluation, State
from ...stiefel.stopping import Stop
from ..basis import stacks
from ..energy.kohn_sham import KohnSham
from ..guess.atomic import Guess
from ..guess.refilling import KnownState, refilled_guess
from ..guess.warm_start import WarmStart
from ..solvers import direct
from ..solvers.objective import Details, Orbitals, make_objective
from . import race
from .open_shells import NO_MOMENT

PARTLY = 0.02  # electrons in a band
_MOST_STEPS = 25


def with_occupations(ks: KohnSham, order: Mapping[str, list] | None, solver: str) -> KohnSham:
    """Build the same energy, to start from these occupations."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first start has given them
        settings = replace(ks.basis.settings, hubbard_occupations=order)
        return KohnSham.of(ks.model.structure, settings, solver, ks.max_memory)


def trial_energy(known: KohnSham, order: Mapping[str, list] | None) -> KohnSham:
    """Build a trial's energy, with as many bands as the run of a known state took."""
    ks = with_occupations(known, order, "afbb")
    return ks.with_bands(max(known.basis.bands)) if ks.model.smearing else ks


def keeps_moments(start: Mapping[Any, Any], matrices: Mapping[int, Array]) -> bool:
    """Tell whether each shell that has a moment in the occupations at the `start` still has one of that sign."""
    for atom, stated in start.items():
        began, ended = (np.trace(np.subtract(*spins)) for spins in (stated, matrices[int(atom)]))
        if abs(began) > NO_MOMENT and np.sign(began) * ended < NO_MOMENT:
            return False
    return True


def flip_gap(ks: KohnSham, orbitals: Orbitals) -> float | None:
    """Return the least energy that takes an electron to the other spin, or None if the moment is fixed."""
    if not ks.model.electrons.free_moment or ks.model.spin.channels < 2:
        return None
    levels, occupations = (
        np.array(ks.basis.layout.across.join(stacks.small_by_channel(blocks)))
        for blocks in (orbitals.levels, orbitals.occupations)
    )
    has_electrons, has_room = occupations > PARTLY, occupations < 1 - PARTLY
    is_up = np.array([[spin == 0] for spin, _ in ks.basis.channels])
    return float(
        min(
            levels[has_room & ~spin].min(initial=np.inf) - levels[has_electrons & spin].max(initial=-np.inf)
            for spin in (is_up, ~is_up)
        )
    )


class TrialDescent:
    """Descends from a guess in single precision, and can be halted and taken up again.

    Its methods belong within `ks.working()`.
    """

    def __init__(self, ks: KohnSham, guess: Callable[[], Guess], controls: Controls) -> None:
        self.ks, self._guess, self._controls = ks, guess, controls
        self.state = State([])
        self._halted_at: Evaluation | None = None

    def _begin(self) -> None:
        guess = self._guess()
        self._objective = objective = make_objective(self.ks)
        objective.soft, objective.corrections = guess.soft, guess.corrections
        self.state = State(objective.with_precision(objective.point(guess.orbitals, guess.levels), single=True))

    @property
    def course(self) -> race.Course:
        return [(float(step.value), float(step.residual)) for step in self.state.history]

    def advance(
        self, is_far_enough: Callable[[race.Course], bool], is_in_vain: Callable[[Details], bool] = lambda _: False
    ) -> Details:
        def rule(state: State, evaluation: Evaluation) -> Stop | None:
            is_over = state.iteration >= min(self._controls.max_cycle, _MOST_STEPS)
            return Stop.GRADIENT if is_over or is_far_enough(self.course) or is_in_vain(evaluation.details) else None

        if not self.state.point:
            self._begin()
        loop = Loop(self._evaluate, self._objective.space, direct.tuned_method(self.ks, False), self.state)
        self._halted_at = loop.run(rule).evaluation
        return self._halted_at.details

    def _evaluate(self, point: Blocks) -> Evaluation:
        """Evaluate a point, unless it is the one at which the descent was halted."""
        known, self._halted_at = self._halted_at, None
        return known or self._objective(point)

    def result(self, details: Details) -> tuple[WarmStart, float | None]:
        """Return the orbitals, and the gap for a spin flip."""
        basis, objective = self.ks.basis, self._objective
        found = objective.orbitals(self.state.point, details)
        orbitals = WarmStart.of(
            self.ks.model.structure,
            basis.channels,
            basis.kpoints.points,
            basis.millers,
            coefficients=basis.layout.whole(stacks.by_channel(basis.stacks, found.coefficients)),
            levels=basis.layout.across.join(stacks.small_by_channel(found.levels)),
            soft=objective.soft and objective.soft.unscreened(),
            corrections=objective.corrections,
            shapes=[x.shape for x in found.coefficients],
        )
        return orbitals, flip_gap(self.ks, found)


def refilled_descent(
    known: KnownState, solved: KohnSham, order: Mapping[str, list], controls: Controls
) -> TrialDescent:
    """Prepare the descent from a known state, whose energy is `solved`, with the occupations of an order."""
    ks = trial_energy(solved, order)
    return TrialDescent(ks, lambda: refilled_guess(ks, known), controls)
