"""The search for the least curvature, on a quadratic whose Hessian is known."""

import numpy as np
import pytest

from ksafbb.stiefel.constraints import Unconstrained
from ksafbb.stiefel.curvature import lowest_mode
from ksafbb.stiefel.space import Space
from ksafbb.stiefel.state import Evaluation


@pytest.mark.parametrize("seed", range(10))
def test_a_negative_mode_is_found_among_flat_ones(seed):
    generator = np.random.default_rng(seed)
    curvatures = np.concatenate([[-4e-5, 5e-5, 8e-5], generator.uniform(0.3, 2, 40)])[:, None]

    def quadratic(point):
        return Evaluation(float(np.sum(curvatures * point[0] ** 2)) / 2, [curvatures * point[0]])

    origin = [np.zeros_like(curvatures)]
    mode = lowest_mode(
        quadratic,
        Space([Unconstrained()], [1.0]),
        origin,
        quadratic(origin),
        starts=([generator.standard_normal(curvatures.shape) / (curvatures + 0.05) ** 4] for _ in range(7)),
        precondition=lambda vector, _: [vector[0] / (curvatures + 0.1)],
        is_enough=lambda mode: mode.evaluations >= 6 and mode.residual < 2e-4,
        probe=1e-5,
        flat=(-5e-6, 1e-3),
    )
    assert -4.001e-5 < mode.curvature < -5e-6
