"""The weights that extrapolate orbitals."""

import numpy as np
import pytest

from ksafbb.planewave.guess.extrapolation import reversible_weights, trajectory_weights


def test_the_second_order_weights_are_kolafas():
    assert reversible_weights(4, 2) == pytest.approx([2.8, -2.8, 1.2, -0.2])
    assert reversible_weights(6, 2) == pytest.approx(np.array([132, -165, 110, -44, 10, -1]) / 42)


def test_the_error_of_the_fourth_order_is_even_in_time():
    error = 1 - reversible_weights(7, 4) @ np.exp(-0.1j * np.arange(1, 8))
    assert abs(error.real) < 0.1**4 and abs(error.imag) < 1e-4 * abs(error.real)


def test_a_random_walk_is_no_trajectory():
    times, generator = np.arange(8)[:, None, None], np.random.default_rng(0)
    smooth = 0.1 * np.cos(0.3 * times + generator.uniform(0, 6, (5, 3)))
    walk = 0.02 * generator.standard_normal((8, 5, 3)).cumsum(axis=0)
    assert trajectory_weights(smooth[0] - smooth[1:], has_gap=True) == pytest.approx(reversible_weights(7, 4))
    assert trajectory_weights(walk[0] - walk[1:], has_gap=True) is None
