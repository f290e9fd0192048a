"""The ripples of a core correction make one spin's density negative in a vacuum."""

import numpy as np
import pytest

from ksafbb.xc.functional import Functional


def lda(up, down):
    variables = np.array([[[up]], [[down]]])
    derivatives = np.zeros_like(variables)
    return Functional("lda,pw")(variables, derivatives)[0], derivatives[:, 0, 0]


def test_an_lda_takes_the_total_as_fully_polarised():
    assert lda(3e-3, -1e-3)[0] == pytest.approx(lda(2e-3, 0.0)[0])
    assert lda(1.001e-3, -1e-3)[0] == pytest.approx(lda(0.999e-3, -1e-3)[0], abs=1e-7)  # the total changes its sign


@pytest.mark.parametrize("densities", [(3e-3, -1e-3), (1e-3, -3e-3), (-1e-3, -2e-3)])
def test_the_potential_is_the_slope_of_the_energy(densities):
    slopes = [(lda(*(densities + step))[0] - lda(*(densities - step))[0]) / 2e-7 for step in 1e-7 * np.eye(2)]
    assert lda(*densities)[1] == pytest.approx(slopes, abs=1e-6)
