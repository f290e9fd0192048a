"""The compiled PBE and the one in NumPy, against libxc."""

import numpy as np
import pytest
from pyscf.dft import libxc

from ksafbb.xc import pbe
from ksafbb.xc.functional import Functional


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def implementation(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(pbe, "library", lambda: None)
    elif not pbe.library():
        pytest.skip("the kernel is not built")


def points(least_exponent, count=1001):
    """Densities up to 1000, with reduced gradients s from 0.01 to 10."""
    generator = np.random.default_rng(0)
    n = 10 ** generator.uniform(least_exponent, 3, count)
    gradient = generator.normal(size=(3, count)) * n ** (4 / 3) * 10 ** generator.uniform(-1.5, 1.5, count)
    return np.vstack([n, gradient])[None]


@pytest.mark.parametrize("name", ["pbe", "pbesol", "pbe0"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 3e-5)])
def test_a_piece_of_the_mesh_agrees_with_libxc(name, dtype, tolerance):
    variables, piece = points(-7).astype(dtype), slice(3, 990)
    derivatives = np.zeros_like(variables)
    energy = Functional(name)(variables[..., piece], derivatives[..., piece])

    own = variables[0, :, piece].astype(float)
    per_electron, (by_n, by_sigma, *_) = libxc.eval_xc(name, own)[:2]
    assert energy == pytest.approx(per_electron * own[0], rel=tolerance, abs=0)
    assert derivatives[0, 0, piece] == pytest.approx(by_n, rel=tolerance, abs=0)
    assert derivatives[0, 1:, piece] == pytest.approx(2 * by_sigma * own[1:], abs=tolerance)
    assert not derivatives[..., : piece.start].any()
    assert not derivatives[..., piece.stop :].any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_energy_is_odd_in_the_density_and_finite_in_a_vacuum(dtype):
    variables = points(-30).astype(dtype)
    variables[0, 0, :2], variables[0, 1:, 1:4] = 0, 1e-3
    derivatives = np.empty((2, *variables.shape), dtype)
    plain, mirrored = map(Functional("pbe"), (variables, -variables), derivatives)
    assert np.isfinite(derivatives).all()
    assert mirrored == pytest.approx(-plain)
    assert derivatives[1, ..., 2:] == pytest.approx(derivatives[0, ..., 2:])
