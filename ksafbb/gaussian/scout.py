"""Following a rival start in silence, for as long as it may lead to a new low minimum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..stiefel.loop import Outcome
from ..stiefel.state import Evaluation, State
from ..stiefel.stopping import AbsoluteRule, Rule, Stop
from . import filling, saddle
from .descent import Descent
from .minima import Ledger, Minimum
from .record import Progress
from .work import Work

WINDOW = 0.02  # hartree above the lowest minimum, beyond which a start is dropped
_LOOSE = 3e-4  # the residual at which one minimum can be told from another
_RECENT, _HOPE = 6, 10  # a start may yet fall by _HOPE times what it fell in its last _RECENT steps
_MOST_SADDLES = 6


@dataclass
class _Silent:
    """A watch that reports nothing."""

    change: float
    tolerance: float
    most_steps: int
    ceiling: float
    work: Work

    def rough_rule(self, progress: Progress, save: bool) -> Rule:
        def judge(state: State, evaluation: Evaluation) -> Stop | None:
            values = [step.value for step in state.leg[-_RECENT - 1 :]]
            hope = _HOPE * np.ptp(values) if len(values) > _RECENT else np.inf
            if min(values) - hope > self.ceiling:
                return Stop.REQUESTED
            return Stop.MAX_ITERATIONS if state.iteration >= self.most_steps else None

        return judge

    def rule(self, progress: Progress, tighter: float, save: bool) -> Rule:
        drop, full = self.rough_rule(progress, save), AbsoluteRule(self.change, self.tolerance, self.most_steps)

        def judge(state: State, evaluation: Evaluation) -> Stop | None:
            self.work.anchor = evaluation.details.build if self.work.replaces_energy else None
            if np.isinf(self.change) and state.history[-1].residual < self.tolerance:
                return Stop.GRADIENT
            return full(state, evaluation) or drop(state, evaluation)

        return judge


def _is_known(descent: Descent, outcome: Outcome, ledger: Ledger) -> bool:
    found = descent.minimum(outcome.evaluation)
    twin = ledger.twin_of(found, descent.mf.conv_tol)
    return twin is not None and found.e_free > ledger.minima[twin].e_free - 1e-7


def follow(descent: Descent, hamiltonian: Any, ledger: Ledger, tolerance: float) -> tuple[float, Minimum | None]:
    """The energy at which the start ended, and its minimum unless it was dropped or is known."""
    mf, work, channels = descent.mf, descent.builder.work, descent.filled(hamiltonian)
    if not descent.smeared and filling.flaw(mf, descent.form, channels, descent.builder.s1e):
        return np.inf, None
    progress, work.anchor = descent.begin(channels, hamiltonian), None
    loose = _Silent(np.inf, max(_LOOSE, tolerance), mf.max_cycle, ledger.minima[0].e_free + WINDOW, work)
    state = progress.state
    for _ in range(_MOST_SADDLES):
        outcome = descent.descend(progress, loose, cheaply=True)
        if (
            not outcome.stop.converged
            or outcome.evaluation.value > loose.ceiling
            or _is_known(descent, outcome, ledger)
        ):
            return outcome.evaluation.value, None
        lower = None
        if descent.seeks_saddles:
            mode = descent.softest_mode(progress, outcome.evaluation, roughly=True)
            if mode.curvature < -saddle.SOFT:
                lower = saddle.downhill(descent.objective(progress), state.point, outcome.evaluation, mode)
        if lower is None:
            full = replace(loose, change=mf.conv_tol, tolerance=tolerance)
            outcome = descent.descend(progress, full, outcome.evaluation, cheaply=True)
            is_minimum = outcome.stop.converged and descent.is_sound(outcome.evaluation)
            return outcome.evaluation.value, descent.minimum(outcome.evaluation) if is_minimum else None
        state.begin_leg(lower, keep_curvature=False)
    return outcome.evaluation.value, None
