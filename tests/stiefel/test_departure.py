"""A descent that lets go of its point during each trial, on a problem whose answer is a sum of eigenvalues."""

import numpy as np
import pytest

from ksafbb.stiefel.constraints import Grassmann
from ksafbb.stiefel.departure import Departure
from ksafbb.stiefel.loop import Loop
from ksafbb.stiefel.method import Method
from ksafbb.stiefel.space import Space
from ksafbb.stiefel.state import Evaluation, State
from ksafbb.stiefel.stopping import AbsoluteRule, Stop

LEVELS = np.linspace(1.0, 9.0, 30)


def value_at(x):
    return float(np.sum(LEVELS[:, None] * x**2))


def descend(limit, spoil=lambda count: 0.0, **method):
    """Minimise tr(X*AX). `spoil` adds to the value of some evaluations."""
    state = State([np.linalg.qr(np.random.default_rng(0).standard_normal((30, 3)))[0]])
    without_point = []

    def objective(point):
        (x,), image = point, LEVELS[:, None] * point[0]
        without_point.append(not state.point)
        gradient = (2 * (image - x @ (x.T @ image))).astype(np.float32)
        return Evaluation(value_at(x) + spoil(state.evaluations), [gradient], is_tangent=True, noise=1e-14)

    settings = Method(memory=4, multisecant=True, first_step=0.05, bounded_start=True, **method)
    outcome = Loop(objective, Space([Grassmann()]), settings, state).run(AbsoluteRule(1e-12, 1e-7, limit))
    assert any(without_point)
    assert state.point[0].T @ state.point[0] == pytest.approx(np.eye(3), abs=1e-13)
    return outcome, state


@pytest.mark.parametrize(
    "trouble",
    [{}, {"spoil": lambda count: 100.0 * (count % 4 == 3)}, {"longest_move": 0.05}],
    ids=["none", "refused trials", "clipped steps"],
)
def test_it_reaches_the_lowest_eigenvalues(trouble):
    outcome, _ = descend(400, **trouble)
    assert outcome.stop.converged and outcome.evaluation.value == pytest.approx(LEVELS[:3].sum(), abs=1e-11)


def test_an_accepted_rise_does_not_lose_the_best_point():
    best = descend(35, longest_move=0.3)[1]
    last_fall = best.history[-2].value - best.history[-1].value
    outcome, state = descend(36, lambda count: 3 * last_fall * (count == best.evaluations), longest_move=0.3)
    assert outcome.stop is Stop.MAX_ITERATIONS and state.history[-2].value > best.history[-1].value
    assert state.point[0] == pytest.approx(best.point[0], abs=1e-7)


def test_the_point_comes_back_to_a_part_in_ten_million_of_the_step():
    generator, constraint = np.random.default_rng(1), Grassmann()
    x, direction = np.linalg.qr(generator.standard_normal((30, 3)))[0], generator.standard_normal((30, 3), np.float32)
    departure = Departure(state := State([x]), 1e-4)
    curve = constraint.curve(x, direction, direction, Method(), False)
    chords = [departure.leave(0, constraint, curve, np.sum(curve.direction**2), direction)]
    assert not state.point and departure.origin == [None]
    departure.come_back(Space([constraint]), chords, Method())
    assert state.point[0] == pytest.approx(x, abs=1e-10)
