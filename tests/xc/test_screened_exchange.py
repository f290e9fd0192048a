"""HSE's short-range exchange, in C and in NumPy, against libxc and finite differences."""

import numpy as np
import pytest
from pyscf.dft import libxc

from ksafbb.xc import compiled
from ksafbb.xc.functional import Functional

OF_PW_X = "-0.3*wpbeh+pbe+0.3*sr_hf(0.106),pbe"


@pytest.fixture(params=["C", "NumPy"])
def either_code(request, monkeypatch):
    if request.param == "NumPy":
        monkeypatch.setattr(compiled, "library", lambda: None)
    elif not compiled.library():
        pytest.skip("the kernel has not been built")


def points(densities, reduced_gradients):
    """Return n and its gradient, with axes (spin, variable, point), from n and s with axes (spin, point)."""
    lengths = reduced_gradients * 2 * (3 * np.pi**2 * len(densities) * densities) ** (1 / 3) * densities
    return np.stack([densities, *(lengths * cosine for cosine in (0.36, -0.48, 0.8))], axis=1)


def evaluate(xc, variables):
    derivatives = np.empty_like(variables)
    return Functional(xc)(variables, derivatives), derivatives


@pytest.mark.usefixtures("either_code")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(
    "xc", ["hse06", OF_PW_X, "hse03", "hse12", "hse12s", "lc_wpbe", "0.5*wpbeh+0.5*pbe,pbe", "0.3*hf+0.7*pbe,pbe"]
)
def test_energy_and_potential_are_libxcs_away_from_its_step(xc, spins, dtype):
    generator, shape = np.random.default_rng(0), (spins, 300)
    densities = 10 ** generator.uniform(-5, 3, 300) * generator.uniform(0.2, 1, shape)
    s = np.where(generator.random(shape) < 0.5, generator.uniform(0.03, 0.75, shape), generator.uniform(1.3, 14, shape))
    variables, scale = points(densities, s), densities.sum(axis=0) ** (1 / 3)
    expected = libxc.eval_xc_eff(xc, variables if spins == 2 else variables[0], deriv=1)
    per_electron = libxc.eval_xc(xc, variables if spins == 2 else variables[0], spins - 1)[0]
    energy, derivatives = evaluate(xc, variables.astype(dtype))
    assert Functional(xc).own
    assert abs((energy / scale**3 - per_electron) / scale).max() < 3e-6
    errors = derivatives - expected.reshape(derivatives.shape)
    assert abs(errors[:, 0] / scale).max() < 1e-4 and abs(errors[:, 1:]).max() < 1e-5


@pytest.mark.parametrize("xc", ["hse06", OF_PW_X, "0.3*hf+0.7*pbe,pbe"])
def test_the_exact_share_is_pyscfs(xc):
    omega, full, short = libxc.rsh_coeff(xc)
    assert Functional(xc).exact == pytest.approx((full, short, omega) if omega else (full + short, 0, 0))


@pytest.mark.usefixtures("either_code")
@pytest.mark.parametrize("signs", [(1,), (-1,), (1, 1), (1, -0.3), (-1, 0.3)], ids=str)
def test_the_potential_is_the_slope_of_the_energy_where_libxc_is_rough(signs):
    s = np.concatenate([np.linspace(0.002, 0.03, 15), [0.08, 0.97, 1.0, 1.02, 15.0, 40.0]])
    variables = points(np.full((len(signs), len(s)), 0.03), s) * np.array(signs)[:, None, None]
    change = 1e-5 * variables * np.array([1.0, -2.0, 0.5, 1.0])[:, None]
    ahead, behind = (evaluate("hse06", variables + sign * change)[0] for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(
        np.sum(evaluate("hse06", variables)[1] * change, axis=(0, 1)), rel=1e-7
    )


def test_the_step_is_spread_without_changing_the_integral_over_it():
    variables = points(np.full((1, 400), 0.03), np.linspace(0.8, 1.2, 400))
    difference = evaluate("hse06", variables)[0] / 0.03 - libxc.eval_xc("hse06", variables[0])[0]
    assert abs(difference.mean()) < 0.01 * abs(difference).max() < 2e-7
