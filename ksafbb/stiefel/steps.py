"""Chooses the search direction and the trial step size, by Barzilai and Borwein's formulas or by L-BFGS."""

from typing import NamedTuple

from .algebra import Blocks
from .method import Method
from .multisecant import Multisecant, OpenPair
from .secants import Secants
from .space import Space
from .state import Evaluation, Move, State

_CONCAVE_GROWTH = 3.0  # of the step, along a direction whose curvature is negative


class Proposal(NamedTuple):
    direction: Blocks  # to move against
    tau: float | None  # None where nothing is known yet


def difference(space: Space, first: Blocks, second: Blocks) -> Blocks:
    return space.map(lambda c, a, b: c.algebra.subtract(a, b), first, second)


def preconditioned_descent(evaluation: Evaluation, descent: Blocks) -> Blocks:
    if evaluation.preconditioned is not None:
        return evaluation.preconditioned
    return evaluation.precondition(descent) if evaluation.precondition else descent


def _preconditioned_change(space: Space, evaluation: Evaluation, move: Move, change: Blocks) -> Blocks:
    """Return K Y: the preconditioner applied to the gradient's change."""
    if evaluation.preconditioned is not None and move.preconditioned is not None:
        return difference(space, evaluation.preconditioned, move.preconditioned)
    return evaluation.precondition(change) if evaluation.precondition else change


def propose(space: Space, state: State, evaluation: Evaluation, descent: Blocks, method: Method) -> Proposal:
    """Return the next direction and trial step. This uses up `state.move`."""
    move, state.move, tau = state.move, None, method.first_step
    if method.multisecant and state.secants is None and not isinstance(move, Move):  # else an older run goes on
        state.secants = Multisecant()
    if isinstance(state.secants, Multisecant):
        assert not isinstance(move, Move)
        evaluation.preconditioned = preconditioned_descent(evaluation, descent)
        stored = state.secants.learn(space, descent, evaluation.preconditioned, move)
        if move is not None:
            tau = 1.0 if stored else _CONCAVE_GROWTH * move.tau
        return Proposal(state.secants.direction(space, evaluation.preconditioned), tau)
    assert not isinstance(move, OpenPair)
    if move is not None and not method.memory:
        tau = _alternating_bb(space, move, evaluation, descent, state.iteration)
    elif move is not None:
        stored = _store_secant_pair(space, state, move, evaluation, descent, method)
        tau = 1.0 if stored else _CONCAVE_GROWTH * move.tau
    if not state.secants:
        return Proposal(preconditioned_descent(evaluation, descent), tau)
    precondition = evaluation.precondition or (lambda vector: vector)
    return Proposal(state.secants.direction(space, descent, precondition, evaluation.preconditioned), tau or 1.0)


def _alternating_bb(space: Space, move: Move, evaluation: Evaluation, descent: Blocks, iteration: int) -> float:
    """Return Barzilai and Borwein's short step for an odd iteration, and the long one for an even.

    They are |<S,Y>| / <Y,KY> and <S,K^-1 S> / |<S,Y>|. The safeguard catches an infinite step.
    """
    change = difference(space, descent, move.descent)
    curvature = abs(space.inner(move.step, change))
    if iteration % 2:
        above, below = curvature, space.inner(change, _preconditioned_change(space, evaluation, move, change))
    elif evaluation.precondition is None and evaluation.preconditioned is None:
        above, below = space.inner(move.step, move.step), curvature
    else:
        above, below = move.tau * space.inner(move.step, move.descent), curvature  # K^-1 S = -tau D
    return abs(above / below) if below else float("inf")


def _store_secant_pair(
    space: Space, state: State, move: Move, evaluation: Evaluation, descent: Blocks, method: Method
) -> bool:
    """Add the move's secant pair to the memory, if its curvature is positive."""
    change = difference(space, descent, move.descent)
    curvature = space.inner(move.step, change)
    if not curvature > 0:
        return False
    image = _preconditioned_change(space, evaluation, move, change)
    keep_image = evaluation.preconditioned is not None
    if state.secants is None:
        state.secants = Secants.allocate(change, method.memory, keep_image)
    assert isinstance(state.secants, Secants)
    state.secants.add(space, move.step, change, image if keep_image else None, method.pairs_at(state.iteration))
    stiffness = space.inner(change, image)
    if stiffness > 0:
        state.secants.scale = curvature / stiffness
    return True
