"""Rules that end a run. Each gives its reason, or None to go on."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from .state import Evaluation, State


class Stop(Enum):
    GRADIENT = "the gradient met its tolerance"
    SMALL_STEP = "the last step changed the point and the value by less than their tolerances"
    SMALL_MEAN_STEP = "the last steps changed the point and the value little on average"
    MAX_ITERATIONS = "the iteration limit was reached"
    LINE_SEARCH = "the line search found no lower value: the gradient may be wrong, or rounding hides the descent"
    REQUESTED = "the caller asked to stop"

    @property
    def converged(self) -> bool:
        return self in (Stop.GRADIENT, Stop.SMALL_STEP, Stop.SMALL_MEAN_STEP)


Rule = Callable[[State, Evaluation], Stop | None]


@dataclass(frozen=True)
class PaperRule:
    """Stops on a small relative gradient, on small steps or at the iteration limit: the paper's rules (i) to (iv)."""

    gtol: float = 1e-5  # relative to the first gradient
    xtol: float = 1e-5
    ftol: float = 1e-8
    max_iterations: int = 3000
    window: int = 5  # T
    value_floor: float = 1.0  # below this size a change of the value counts as absolute

    def __call__(self, state: State, evaluation: Evaluation) -> Stop | None:
        if state.history[-1].residual <= self.gtol * state.history[state.leg_start].residual:
            return Stop.GRADIENT
        recent = state.history[max(state.leg_start, len(state.history) - self.window - 1) :]
        if len(recent) > 1:
            root_rows = np.sqrt(sum(len(block) for block in state.point))
            moves = np.array([step.distance for step in recent[1:]]) / root_rows
            values = np.array([step.value for step in recent])
            changes = abs(np.diff(values)) / (abs(values[:-1]) + self.value_floor)
            if moves[-1] <= self.xtol and changes[-1] <= self.ftol:
                return Stop.SMALL_STEP
            if moves.mean() <= 10 * self.xtol and changes.mean() <= 10 * self.ftol:
                return Stop.SMALL_MEAN_STEP
        return Stop.MAX_ITERATIONS if state.iteration >= self.max_iterations else None


@dataclass(frozen=True)
class AbsoluteRule:
    """Stops when the last change of the value and the residual are both within absolute tolerances."""

    change: float
    residual: float
    max_iterations: int

    def __call__(self, state: State, evaluation: Evaluation) -> Stop | None:
        leg = state.leg
        if len(leg) > 1 and abs(leg[-1].value - leg[-2].value) < self.change and leg[-1].residual < self.residual:
            return Stop.GRADIENT
        return Stop.MAX_ITERATIONS if state.iteration >= self.max_iterations else None
