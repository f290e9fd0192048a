"""What the loop reads from an objective, and all that it carries from one step to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .algebra import Blocks
from .multisecant import Multisecant, OpenPair
from .secants import Secants


@dataclass
class Evaluation:
    """An objective's answer at one point."""

    value: float
    gradient: Blocks
    is_tangent: bool = False  # the gradient has been projected already
    precondition: Callable[[Blocks], Blocks] | None = None  # positive definite, near the inverse Hessian
    preconditioned: Blocks | None = None  # the gradient's image, from a preconditioner that suits no other vector
    residual: float | None = None  # the objective's own measure of stationarity, in place of |D_rho|
    noise: float = 0.0  # a bound on the rounding error of the value
    slack: float = 0.0  # how far the value may rise on the way to the answer, where that is stationary but not least
    details: Any = None


class Step(NamedTuple):
    """One accepted point."""

    value: float
    residual: float
    distance: float  # from the point before
    evaluations: int
    seconds: float


@dataclass
class Reference:
    """Tracks the value that a trial point must undercut, by Dai and Fletcher's adaptive nonmonotone rule."""

    value: float  # F_r
    best: float  # F_best
    candidate: float  # F_c, the highest value since the best
    stalled: int = 0  # l

    def update(self, new: float, patience: int) -> None:
        if new < self.best:
            self.best, self.candidate, self.stalled = new, new, 0
            return
        self.candidate = max(self.candidate, new)
        self.stalled += 1
        if self.stalled == patience:
            self.value, self.candidate, self.stalled = self.candidate, new, 0


@dataclass
class Move:
    """The step that led to the current point."""

    step: Blocks  # S
    descent: Blocks  # D_rho before it
    preconditioned: Blocks | None  # Evaluation.preconditioned before it
    tau: float


@dataclass
class State:
    """Holds all that is needed to continue a run as if it had not stopped.

    A leg is a stretch of the run with one objective and one precision, so that its values can be compared.
    """

    point: Blocks
    iteration: int = 0
    evaluations: int = 0
    seconds: float = 0.0
    history: list[Step] = field(default_factory=list)
    leg_start: int = 0  # history[leg_start:] holds the values of the present objective
    reference: Reference | None = None
    move: Move | OpenPair | None = None
    secants: Secants | Multisecant | None = None
    best_point: Blocks | None = None
    best_value: float = math.inf

    @property
    def leg(self) -> list[Step]:
        return self.history[self.leg_start :]

    def begin_leg(self, point: Blocks, keep_curvature: bool) -> None:
        """Go on from `point` where earlier values are no longer comparable, as after a change of precision."""
        self.point, self.leg_start = point, len(self.history)
        self.reference, self.best_point, self.best_value = None, None, math.inf
        if not keep_curvature:
            self.move, self.secants = None, None
