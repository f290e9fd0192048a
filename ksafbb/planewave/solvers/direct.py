"""Minimises the energy directly, in single precision while that serves, and then in double."""

from dataclasses import dataclass, replace

import numpy as np

from ...parallel.memory import return_free_memory
from ...stiefel.algebra import is_single
from ...stiefel.loop import Loop, Observer, Outcome
from ...stiefel.method import Method
from ...stiefel.multisecant import Multisecant
from ...stiefel.state import Evaluation, State, Step
from ...stiefel.stopping import AbsoluteRule, Stop
from ..energy.kohn_sham import KohnSham
from .gap_check import GapCheck
from .objective import Objective

_HANDOVER = 2.5  # times the tolerance: about two steps from the end
_LONG_CELL = 0.5  # 1/bohr: its least G
_STALL = 40  # steps without a lower residual
_SHORT_DESCENT = 50  # steps: too few for a weak instability to grow from the noise in the guess
_FINE_RESIDUAL = 5e-6  # below which an ensemble needs more than 16 bits


def gradient_rounding(evaluation: Evaluation) -> float:
    """Estimate the gradient's rounding error in single precision, which grows as the root of the size."""
    return 5e-6 * np.sqrt(evaluation.noise / 5e-5)


def has_stalled(leg: list[Step], evaluation: Evaluation) -> bool:
    """Tell whether the recent steps have lowered neither the residual nor the energy."""
    earlier, recent = leg[:-_STALL], leg[-_STALL:]
    no_lower = bool(earlier) and min(s.residual for s in recent) >= min(s.residual for s in earlier)
    return no_lower and abs(recent[0].value - recent[-1].value) < evaluation.noise / 4


@dataclass(frozen=True)
class _SinglePrecisionRule:
    final: AbsoluteRule
    margin: float = _HANDOVER

    def __call__(self, state: State, evaluation: Evaluation) -> Stop | None:
        if state.iteration >= self.final.max_iterations:
            return Stop.MAX_ITERATIONS
        handover = self.margin * min(self.final.residual, self.final.change**0.5)
        if state.leg[-1].residual < max(handover, gradient_rounding(evaluation)):
            return Stop.GRADIENT
        return Stop.SMALL_STEP if has_stalled(state.leg, evaluation) else None


@dataclass(frozen=True)
class _ResidualRule:
    """Takes the squared residual for the error of the energy, which saves the second evaluation in double precision."""

    final: AbsoluteRule

    def __call__(self, state: State, evaluation: Evaluation) -> Stop | None:
        if state.leg[-1].residual < min(self.final.residual, self.final.change**0.5):
            return Stop.GRADIENT
        return self.final(state, evaluation)


def tuned_method(ks: KohnSham, in_series: bool) -> Method:
    """Choose the optimiser's parameters.

    A long metallic cell has more stiff modes than the Kerker preconditioner removes, and each needs a secant pair.
    """
    is_long = np.linalg.norm(ks.basis.grid.reciprocal, axis=1).min() < _LONG_CELL
    early = ks.plan.early_pairs * (2 if ks.model.smearing and is_long else 1)
    return Method(
        memory=ks.plan.pairs,
        early_memory=None if in_series else early,
        multisecant=True,
        first_step=0.9,
        bounded_start=True,
        shortest_move=1e-14,
        longest_move=2.0,
    )


def fit_pairs_to_tolerance(method: Method, ks: KohnSham, state: State, rule: AbsoluteRule) -> Method:
    """Return the method for the state's present leg, and drop any secant pairs that it cannot use.

    An ensemble's empty bands still take long steps when the filled ones are almost at rest. A point's columns mix
    both, so 16 bits would round the short steps away. Pairs in single precision take three times the room.
    """
    is_fine = min(rule.residual, rule.change**0.5) < _FINE_RESIDUAL and not is_single(state.point[0])
    if not (is_fine and method.multisecant and ks.model.is_ensemble):
        return method
    if isinstance(state.secants, Multisecant):
        state.move = state.secants = None
    return replace(method, multisecant=False, memory=max(method.memory // 3, 2))


def minimise(
    objective: Objective,
    method: Method,
    state: State,
    gap_check: GapCheck,
    rule: AbsoluteRule,
    observer: Observer,
    by_residual: bool = False,
) -> Outcome:
    """Descend from the state's point until the rule stops the run. Step off a saddle if the gap is closed."""
    loop = Loop(objective, objective.space, method, state)
    if is_single(state.point[0]):
        # The residual alone needs one evaluation in double precision, and so the handover is one step from the end.
        in_single = _SinglePrecisionRule(rule, _HANDOVER**0.5 if by_residual else _HANDOVER)
        outcome = loop.run(in_single, observer)
        if outcome.stop.converged and not state.leg_start and state.iteration < _SHORT_DESCENT:
            perturbed = gap_check.examine(objective, state, outcome.evaluation)
            if perturbed is not None:
                state.begin_leg(perturbed, keep_curvature=False)
                outcome = loop.run(in_single, observer)
        if method.early_memory:  # the last steps do with a pair less, whose room the larger point takes
            loop.method = replace(method, early_memory=method.early_memory - 1)
        if outcome.stop.converged:
            loop.stride(outcome.evaluation)
        del outcome  # orbital-sized
        state.begin_leg(objective.with_precision(state.point, single=False), keep_curvature=True)
        if objective.ks.basis.layout.pool.size > 1:  # a lone block does not fit the holes that single precision leaves
            return_free_memory()
    loop.method = fit_pairs_to_tolerance(loop.method, objective.ks, state, rule)
    return loop.run(_ResidualRule(rule) if by_residual else rule, observer)
