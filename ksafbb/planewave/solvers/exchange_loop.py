"""Minimises a hybrid's energy by descents on the ACE operator, which is rebuilt between them.

A build costs as much as many steps, so it is no more exact than the next descent needs. The run ends on a point where
the operator was built in double precision.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Blocks, in_single, is_single
from ...stiefel.loop import Outcome
from ...stiefel.space import Space
from ...stiefel.state import Evaluation, State, Step
from ...stiefel.steps import difference
from ...stiefel.stopping import AbsoluteRule, Rule, Stop
from .direct import gradient_rounding, has_stalled
from .objective import Objective

_SEMILOCAL_UNTIL = 4e-3  # residual for the root of an electron
_OPEN_SHELL_UNTIL = 2e-5  # likewise: turning an open shell is a soft mode, which would take many builds
_ROUGH_UNTIL = 2e-3  # likewise
_SHARE = 0.05  # of the residual at a build, that a descent leaves
_FLOOR = 0.2  # of the tolerance, below which no descent goes
_STRIDE = 0.3  # of the residual, that a step is expected to leave
_NEAR = 2.5  # times the tolerance: a build in double precision costs less than two in single
_DESCENTS, _OVERSHOOT = 4, 0.15  # that are extrapolated from, and the share by which a first one is prolonged
_PATIENCE = 6  # evaluations, after which a descent is content with half the residual
_REACH = 0.3  # the longest extrapolation, about an angle between orbitals
_CONTRACTION = 0.2  # of the residual from one build to the next, until it has been seen


class Descent(NamedTuple):
    """Moves the state's point with one solver."""

    run: Callable[[Objective, Rule, bool], Outcome]  # the flag says whether the steps are shown and saved
    stride: Callable[[Objective, Evaluation], None] | None  # takes one more step, without an evaluation

    @property
    def gain(self) -> float:
        """The share of the residual that is expected to outlast `finish`."""
        return _STRIDE if self.stride else 1.0

    def finish(self, objective: Objective, outcome: Outcome) -> None:
        """Take a descent's last step. It needs no evaluation, since the next one is of another objective."""
        if self.stride and outcome.stop is Stop.GRADIENT:
            self.stride(objective, outcome.evaluation)


class _Build(Enum):
    ROUGH, SINGLE, EXACT = range(3)


def _at_once(state: State, evaluation: Evaluation) -> Stop:
    return Stop.GRADIENT


def approach(objective: Objective, state: State, descent: Descent) -> None:
    """Improve a guess by a descent with PBE. Only its evaluations and its time stay on record."""
    model = objective.ks.model
    enough = (_OPEN_SHELL_UNTIL if model.spin.is_polarised else _SEMILOCAL_UNTIL) * np.sqrt(model.electrons.total)

    def rule(state: State, _: Evaluation) -> Stop | None:
        return Stop.GRADIENT if descent.gain * state.history[-1].residual < enough or state.iteration >= 100 else None

    semilocal = objective.semilocal()
    descent.finish(semilocal, descent.run(semilocal, rule, False))
    state.history, state.iteration, state.move = [], 0, None


class _Leg:
    """Decides when one descent stops. `change` is that of the last step, if a saved run ended at this point."""

    def __init__(self, final: AbsoluteRule, exact: bool, change: float, gain: float) -> None:
        self._final, self._exact, self._change, self._gain = final, exact, change, gain
        self.start: tuple[Step, Evaluation] | None = None  # kept only if the run may end there
        self.residuals, self.values = list[float](), list[float]()
        self._first_evaluation: int | None = None

    @property
    def confirms_start(self) -> bool:
        """Whether the residual and one more step's change meet the tolerances where the operator was built."""
        if not self.start:
            return False
        return abs(self.values[1] - self.values[0] if len(self.values) == 2 else self._change) < self._final.change

    def __call__(self, state: State, evaluation: Evaluation) -> Stop | None:
        self.residuals.append(state.history[-1].residual)
        self.values.append(state.history[-1].value)
        enough, single = _SHARE * self.residuals[0], is_single(state.point[0])
        if self._exact and len(self.values) == 1 and self.residuals[0] < self._final.residual:
            self.start = state.history[-1], replace(evaluation, gradient=[], preconditioned=None)  # the loop empties it
        if self.confirms_start:
            return Stop.GRADIENT
        self.start = self.start if len(self.values) == 1 else None
        if state.iteration >= self._final.max_iterations:
            return Stop.MAX_ITERATIONS
        enough = max(enough, _FLOOR * _target(self._final), single * gradient_rounding(evaluation))
        self._first_evaluation = self._first_evaluation or state.evaluations
        # A GGA is rough where one spin's density vanishes, and can hold the residual up.
        patience = _PATIENCE if self.residuals[-1] < self.residuals[0] / 2 else 2 * _PATIENCE
        is_slow = state.evaluations - self._first_evaluation >= patience
        done = is_slow or (len(self.values) > 1 and self._gain * self.residuals[-1] < enough)
        return Stop.GRADIENT if done or (single and has_stalled(state.leg, evaluation)) else None


class _Extrapolation:
    """Extrapolates the descents by Anderson's method (J. ACM 12, 547, 1965).

    Each descent stops short, since the ACE operator is too stiff.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._ends, self._moves = space, list[Blocks](), list[Blocks]()
        self._reach = self._length = _REACH

    def forget(self) -> None:
        self._ends, self._moves = [], []

    def __call__(self, start: Blocks, end: Blocks) -> Blocks:
        move = [in_single(after - before) for before, after in zip(start, end, strict=True)]
        self._ends, self._moves = [*self._ends, end][-_DESCENTS:], [*self._moves, move][-_DESCENTS:]
        *earlier, _ = zip(self._ends, self._moves, strict=True)
        changes = [difference(self._space, other, move) for _, other in earlier]
        products = np.array([[self._space.inner(a, b) for b in (*changes, move)] for a in changes])
        weights = np.linalg.lstsq(products[:, :-1], -products[:, -1], rcond=1e-6)[0].tolist() if changes else []
        further = [(0.0 if changes else _OVERSHOOT) * d for d in move]
        for weight, (other, _) in zip(weights, earlier, strict=True):
            for d, theirs, last in zip(further, other, end, strict=True):
                d += weight * (theirs - last)
        length, moved = self._space.norm(further), self._space.norm(move)
        scale = self._reach / max(length, self._reach)
        if length > moved and self._space.inner(further, move) < 0:  # that fixed point is a saddle
            scale = -scale
        self._length = min(length, self._reach)
        return self._space.restore([x + scale * d for x, d in zip(end, further, strict=True)])

    def retreat(self) -> Blocks:
        """Return the point where the last extrapolation began, since it has led uphill."""
        self._reach, end = self._length / 3, self._ends[-1]
        self.forget()
        return end


def _target(rule: AbsoluteRule) -> float:
    return min(rule.residual, rule.change**0.5)


def minimise(objective: Objective, state: State, rule: AbsoluteRule, descent: Descent) -> Outcome:
    """Build the ACE operator and descend on it in turn, until the tolerances hold at a build."""
    ks, last = objective.ks, None
    expected = state.history[-1].residual if state.iteration else np.inf  # a resumed run may be near its end
    rough_until, rounding = _ROUGH_UNTIL * np.sqrt(ks.model.electrons.total), 0.0

    def build(point: Blocks, quality: _Build) -> None:
        assert ks.terms.exchange
        if quality is _Build.EXACT and is_single(point[0]):
            point = objective.with_precision(point, single=False)
        started = time.perf_counter()
        ks.terms.exchange.build(ks.basis.stacks, *objective.natural(point), rough=quality is _Build.ROUGH)
        state.begin_leg(point, keep_curvature=True)
        state.seconds += time.perf_counter() - started
        state.move = None  # its gradient was another operator's

    extrapolation, promised = _Extrapolation(objective.space), np.inf
    change = state.history[-1].value - state.history[-2].value if len(state.history) > 1 else np.inf
    while True:
        quality = _Build.ROUGH if expected > rough_until and not state.iteration else _Build.SINGLE
        if expected < max(_NEAR * _target(rule), 10 * rounding) or not is_single(state.point[0]):
            quality = _Build.EXACT
        build(state.point, quality)
        start, leg, change = state.point, _Leg(rule, quality is _Build.EXACT, change, descent.gain), np.inf
        stop, evaluation = descent.run(objective, leg, True)
        if leg.start and leg.confirms_start:
            step, evaluation = leg.start
            state.begin_leg(start, keep_curvature=True)
            state.history.append(step._replace(evaluations=state.evaluations, seconds=state.seconds))
            state.move = None
            return Outcome(stop, evaluation)
        if stop is Stop.MAX_ITERATIONS or (stop is Stop.LINE_SEARCH and quality is _Build.EXACT):
            build(state.point, _Build.EXACT)
            return Outcome(stop, descent.run(objective, _at_once, False).evaluation)
        first, rounding = leg.residuals[0], gradient_rounding(evaluation)
        expected, last = first * (min(first / last, 1.0) if last else _CONTRACTION), first
        if leg.values[-1] > promised:
            state.point, promised = extrapolation.retreat(), np.inf
        else:
            promised = leg.values[-1] + evaluation.noise + evaluation.slack
            descent.finish(objective, Outcome(stop, evaluation))
            state.point = extrapolation(start, state.point)
        if quality is _Build.ROUGH:
            extrapolation.forget()
            promised = np.inf
        del start, evaluation, leg  # orbital-sized
