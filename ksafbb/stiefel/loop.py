"""The adaptive feasible Barzilai-Borwein loop (Algorithm 4.1 of the paper). Every problem runs through it."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .algebra import Array, Blocks, is_single
from .constraints import Constraint
from .curves import Curve
from .departure import Departure
from .method import Method
from .multisecant import Multisecant, OpenPair
from .space import Space
from .state import Evaluation, Move, Reference, State, Step
from .steps import difference, preconditioned_descent, propose
from .stopping import Rule, Stop

Objective = Callable[[Blocks], Evaluation]
Observer = Callable[[State, Evaluation], None]

_SHORTEST_TRIAL = 1e-9  # of the first trial, or of a unit move if that is less
_ROUNDING = 4e-16  # relative error allowed in any value


class Outcome(NamedTuple):
    stop: Stop
    evaluation: Evaluation  # at state.point


class _Path(NamedTuple):
    curves: list[Curve]
    slope: float  # dF/dtau at 0
    speed: float  # |Y'(0)|
    tau: float  # the first trial
    pair: OpenPair | None = None  # all that a multisecant memory needs of the gradient here
    departure: Departure | None = None  # if the curves serve for the first trial alone


class _Trial(NamedTuple):
    point: Blocks
    evaluation: Evaluation
    tau: float


class Loop:
    """Advances `state` in place. The observer sees each accepted point, at a moment when the state can be saved."""

    def __init__(self, objective: Objective, space: Space, method: Method, state: State) -> None:
        self.objective, self.space, self.method, self.state = objective, space, method, state
        self._clock_origin = time.perf_counter() - state.seconds

    def run(self, rule: Rule, observer: Observer | None = None) -> Outcome:
        """Descend until `rule` says to stop. A run that has not converged ends on its best point."""
        state = self.state
        evaluation = self._evaluate(state.point)
        if math.isinf(evaluation.value):
            raise ValueError("the objective is infinite at the starting point")
        descent = self._descent(evaluation)
        if state.reference is None:
            self._record(evaluation, descent, 0.0)
        else:  # resumed: the rule judges today's figures and not the stored ones
            residual = self._residual(evaluation, descent)
            state.history[-1] = state.history[-1]._replace(value=evaluation.value, residual=residual)
        while True:
            if observer:
                observer(state, evaluation)
            if stop := rule(state, evaluation):
                return self._finish(stop, evaluation)
            departs = self.method.multisecant and is_single(descent[0]) and not is_single(state.point[0])
            path = self._plan(evaluation, descent, departs)
            if path.pair:  # large, and now spent
                descent, evaluation.gradient, evaluation.preconditioned, evaluation.details = [], [], None, None
            found = self._search(path, evaluation)
            if found is None:
                return self._finish(Stop.LINE_SEARCH, evaluation)
            distance = self._advance(path, found.point, found.tau, evaluation, descent)
            evaluation = found.evaluation
            del path, found  # orbital-sized
            descent = self._descent(evaluation)
            self._record(evaluation, descent, distance)

    def stride(self, evaluation: Evaluation) -> None:
        """Take the next step without a line search, for a caller that goes on with a more exact objective."""
        descent = self._descent(evaluation)
        path = self._plan(evaluation, descent)
        self._advance(path, self._along(path, path.tau), path.tau, evaluation, descent)

    def _evaluate(self, point: Blocks) -> Evaluation:
        evaluation = self.objective(point)
        self.state.evaluations += 1
        if not evaluation.value > -math.inf:
            raise ValueError(f"the objective returned {evaluation.value} in evaluation {self.state.evaluations}: "
                             "its value must not be NaN or -inf")  # fmt: skip
        return evaluation

    def _descent(self, evaluation: Evaluation) -> Blocks:
        if evaluation.is_tangent:
            return evaluation.gradient
        return self.space.descent(self.state.point, evaluation.gradient, self.method.rho)

    def _residual(self, evaluation: Evaluation, descent: Blocks) -> float:
        residual = self.space.norm(descent) if evaluation.residual is None else evaluation.residual
        if not math.isfinite(residual):
            raise ValueError(f"the objective's gradient holds NaN or infinity in evaluation {self.state.evaluations}")
        return residual

    def _is_best(self, evaluation: Evaluation) -> bool:
        return evaluation.value <= self.state.best_value + _noise(evaluation)

    def _record(self, evaluation: Evaluation, descent: Blocks, distance: float) -> None:
        """Add the current point to the history, and update the line search's reference and the best point."""
        state, value, residual = self.state, evaluation.value, self._residual(evaluation, descent)
        if state.reference is None:
            state.reference = Reference(value if self.method.bounded_start else math.inf, value, value)
        else:
            state.reference.update(value, self.method.patience)
        if self._is_best(evaluation):
            state.best_point, state.best_value = state.point, min(value, state.best_value)
        state.seconds = time.perf_counter() - self._clock_origin
        state.history.append(Step(value, residual, distance, state.evaluations, state.seconds))

    def _path(
        self,
        evaluation: Evaluation,
        descent: Blocks,
        direction: list[Any],
        tau: float | None,
        departure: Departure | None = None,
    ) -> _Path:
        """Build each block's curve against `direction`, with the slope and the first trial step."""
        space, method = self.space, self.method
        # D_{1/4} is the gradient less its normal part, which adds only rounding error to the slope.
        uphill, is_tangent = descent if method.rho == 0.25 else evaluation.gradient, direction is descent
        point = departure.origin if departure else self.state.point
        is_spent = not is_tangent and direction is not evaluation.preconditioned  # so it can go, block by block

        def task(constraint: Constraint, block: int, g: Array, up: Array) -> tuple[Curve, Array]:
            curve = constraint.curve(point[block], direction[block], g, method, is_tangent)
            inner = constraint.algebra.inner
            sums = np.stack([inner(curve.direction, curve.direction), inner(up, curve.direction)], axis=-1)
            if is_spent:
                direction[block] = None
            return departure.leave(block, constraint, curve, sums[..., 0], g) if departure else curve, sums

        parts = space.map(task, range(len(point)), evaluation.gradient, uphill)
        curves, (squared_speed, fall) = [part[0] for part in parts], space.total([part[1] for part in parts]).tolist()
        speed, slope = math.sqrt(squared_speed), -fall
        if not math.isfinite(speed):
            raise ValueError("the search direction holds NaN or infinity: check the gradient and the preconditioner")
        if speed == 0:
            return _Path(curves, 0.0, 0.0, 0.0)
        return _Path(curves, slope, speed, method.safeguard(tau or 0.5 * method.length / speed, speed))

    def _along(self, path: _Path, tau: float) -> Blocks:
        return self.space.map(lambda _, curve: curve.at(tau), path.curves)

    def _plan(self, evaluation: Evaluation, descent: Blocks, departs: bool = False) -> _Path:
        """Choose the next search direction, and return its curves. If it `departs`, the state may lose its point."""
        state = self.state
        direction, tau = propose(self.space, state, evaluation, descent, self.method)
        departure = Departure(state, tau) if departs and tau else None
        path = self._path(evaluation, descent, direction, tau, departure)._replace(departure=departure)
        if departure and (path.slope >= 0 or path.tau != tau):
            departure.come_back(self.space, path.curves, self.method)
        if path.slope >= 0 and state.secants is not None:  # the memory misleads
            state.secants.clear()
            path = self._path(evaluation, descent, preconditioned_descent(evaluation, descent), state.secants.scale)
        if isinstance(state.secants, Multisecant):
            assert evaluation.preconditioned is not None
            most = self.method.pairs_at(state.iteration + 1)
            path = path._replace(pair=state.secants.open(self.space, evaluation.preconditioned, most))
        return path

    def _search(self, path: _Path, evaluation: Evaluation) -> _Trial | None:
        """Backtrack until the nonmonotone Armijo condition F(Y(tau)) <= F_r + delta tau F'(0) holds, up to rounding."""
        assert self.state.reference is not None
        ceiling = max(self.state.reference.value, evaluation.value) + _noise(evaluation)
        tau = path.tau
        while True:
            point = self._along(path, tau)
            trial = self._evaluate(point)
            bound = ceiling + self.method.armijo * tau * min(path.slope, 0.0)
            is_accepted = trial.value < math.inf and trial.value <= bound
            if path.departure and not (is_accepted and self._is_best(trial)):
                path.departure.come_back(self.space, path.curves, self.method)
            if is_accepted:
                return _Trial(point, trial, tau)
            del point, trial  # orbital-sized
            tau *= self.method.backtrack
            if tau * path.speed <= _SHORTEST_TRIAL * min(path.tau * path.speed, self.method.length):
                return None

    def _advance(self, path: _Path, point: Blocks, tau: float, evaluation: Evaluation, descent: Blocks) -> float:
        """Make `point` the current one, and return its distance from the last."""
        state, space = self.state, self.space
        distance = tau * path.speed  # the tangent vector keeps its digits where the difference of two points does not
        if path.pair:
            tangents = {block: curve.direction for block, curve in enumerate(path.curves)}
            path.curves.clear()  # so that each tangent goes once it is halved
            step = space.map(lambda c, block: c.algebra.halve(tangents.pop(block), -tau), range(len(point)))
            state.move = path.pair._replace(step=step, slope=tau * path.slope, tau=tau)
        else:
            if self.method.memory:
                step = space.map(lambda c, y, d: c.algebra.scale(y.direction, -tau, d.dtype), path.curves, descent)
            else:
                step = difference(space, point, state.point)
                distance = space.norm(step)
            state.move = Move(step, descent, evaluation.preconditioned, tau)
        state.point = point
        state.iteration += 1
        return distance

    def _finish(self, stop: Stop, evaluation: Evaluation) -> Outcome:
        """End the run. If it has not converged, go back to the best point."""
        state = self.state
        if not stop.converged and state.best_point is not None and state.best_point is not state.point:
            state.begin_leg(state.best_point, keep_curvature=False)
            evaluation = self._evaluate(state.point)
            self._record(evaluation, self._descent(evaluation), 0.0)
        elif not evaluation.gradient:  # freed for a line search that then failed
            evaluation = self._evaluate(state.point)
        return Outcome(stop, evaluation)


def _noise(evaluation: Evaluation) -> float:
    """Return by how much a value may exceed another and still count as no higher."""
    return evaluation.noise + evaluation.slack + _ROUNDING * abs(evaluation.value)
