"""Multisecant L-BFGS against conjugate gradients, and its storage in 16 bits."""

import numpy as np
import pytest

from ksafbb.stiefel import multisecant
from ksafbb.stiefel.algebra import Algebra, from_half
from ksafbb.stiefel.constraints import Unconstrained
from ksafbb.stiefel.loop import Loop
from ksafbb.stiefel.method import Method
from ksafbb.stiefel.space import Space
from ksafbb.stiefel.state import Evaluation, State
from ksafbb.stiefel.stopping import AbsoluteRule, Stop


def test_a_half_is_the_nearest_number_with_8_bits():
    numbers = np.array([[1.0, -1.0 - 2.0**-7, 1.0 + 3 * 2.0**-9, 1.0 + 2.0**-9, 2.0**-100, 0.0]])
    expected = [[1.0, -1.0 - 2.0**-7, 1.0 + 2.0**-7, 1.0, 2.0**-100, 0.0]]
    assert from_half(Algebra().halve(numbers, 1.0)).tolist() == expected


def descend(curvatures, steps, **options):
    """Minimise a quadratic from a column of ones, and return the last state."""

    def quadratic(point):
        gradient = curvatures[:, None] * point[0]
        return Evaluation(float(np.sum(gradient * point[0])) / 2, [gradient])

    state, method = State([np.ones((len(curvatures), 1))]), Method(first_step=0.1, shortest_move=0.0, **options)
    Loop(quadratic, Space([Unconstrained()]), method, state).run(AbsoluteRule(0.0, 0.0, steps))
    return state


@pytest.mark.parametrize("distinct", [2, 4, 5])
def test_it_solves_a_quadratic_within_two_steps_of_conjugate_gradients(distinct, monkeypatch):
    """Those end after as many steps as there are distinct curvatures. L-BFGS with unit steps does not."""
    monkeypatch.setattr(multisecant, "_INDEPENDENT", 0.01)  # a quadratic needs little caution
    curvatures = np.repeat(np.linspace(1, 6, distinct), 500)
    together = descend(curvatures, distinct + 2, memory=8, multisecant=True).history
    one_by_one = descend(curvatures, distinct + 2, memory=8).history
    assert together[-1].residual < min(3e-3 * together[0].residual, one_by_one[-1].residual / 5)


def test_16_bits_do_not_limit_the_accuracy():
    state = descend(np.geomspace(1, 30, 400), 90, memory=4, multisecant=True)
    assert abs(state.point[0]).max() < 1e-10
    assert len(state.secants) + (state.move is not None) <= 4


def test_a_failed_line_search_returns_an_evaluation_with_its_gradient():
    def uphill(point):
        return Evaluation(float(np.sum(point[0] ** 2)) / 2 + bool((point[0] != 1).any()), [-point[0]])

    method, state = Method(memory=4, multisecant=True, bounded_start=True), State([np.ones((3, 1))])
    stop, evaluation = Loop(uphill, Space([Unconstrained()]), method, state).run(AbsoluteRule(0.0, 0.0, 5))
    assert stop is Stop.LINE_SEARCH and np.array_equal(evaluation.gradient, [-np.ones((3, 1))])
