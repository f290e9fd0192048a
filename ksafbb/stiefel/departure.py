"""Makes a step's first trial Y block by block, and lets go of X, the direction and the curve as it does.

Where X is in double precision, that halves the memory beside the secant pairs. The first trial is seldom refused. If
it is, X is had again from X - Y, which is kept in single precision, to a part in 10^7 of the step's length.
"""

from typing import Any

from .algebra import Array, Blocks
from .constraints import Constraint
from .curves import Curve
from .method import Method
from .space import Space
from .state import State

_SHORT = 0.2  # the longest move whose chord stands for its tangent, which it then equals to 1%


class Departure:
    """Takes the point out of a state, for a trial at `tau`."""

    def __init__(self, state: State, tau: float) -> None:
        self._state, self.tau, self._was_best = state, tau, state.best_point is state.point
        self.origin: list[Any] = list(state.point)
        state.point, state.best_point = [], None if self._was_best else state.best_point

    def leave(self, block: int, constraint: Constraint, curve: Curve, squared_speeds: Array, like: Array) -> Curve:
        """Return the chord to a block's trial, in the precision of `like`, for that one tau.

        A long move keeps its curve.
        """
        if self.tau**2 * squared_speeds.max() > _SHORT**2:
            return curve
        trial = curve.at(self.tau)
        chord = constraint.algebra.subtract(self.origin[block], trial, like)
        chord /= float(self.tau)
        self.origin[block] = None
        return Curve(chord, lambda _: trial)

    def come_back(self, space: Space, chords: list[Curve], method: Method) -> None:
        """Give the state its point again, unless it has it. Whole curves take the place of the chords."""
        if self._state.point:
            return

        def task(constraint: Constraint, chord: Curve, x: Array | None) -> tuple[Array, Curve]:
            if x is not None:
                return x, chord
            x = constraint.restore(chord.at(self.tau) + float(self.tau) * chord.direction)
            return x, constraint.curve(x, chord.direction, chord.direction, method, False)

        parts = space.map(task, chords, self.origin)
        point: Blocks = [x for x, _ in parts]
        chords[:] = [curve for _, curve in parts]
        self._state.point, self._state.best_point = point, point if self._was_best else self._state.best_point
