"""The compiled GGAs and those in NumPy, against libxc and each other."""

import numpy as np
import pytest
from pyscf.dft import libxc

from ksafbb.xc import compiled
from ksafbb.xc.functional import Functional
from ksafbb.xc.vdw_kernels import KERNELS
from ksafbb.xc.vdw_partners import PARTNERS


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def implementation(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(compiled, "library", lambda: None)
    elif not compiled.library():
        pytest.skip("the kernel is not built")


def points(least_exponent, count=1001, seed=0):
    """Densities up to 1000, with reduced gradients s from 0.01 to 10."""
    generator = np.random.default_rng(seed)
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


def two_spins(least_exponent):
    """Polarisations of all sizes, with gradients that are not parallel."""
    up, shares = points(least_exponent), 10 ** np.random.default_rng(2).uniform(-2, 2, 1001)
    down = points(least_exponent, seed=1)
    down[0, 1:] *= (up[0, 0] * shares / down[0, 0]) ** (4 / 3)
    down[0, 0] = up[0, 0] * shares
    return np.concatenate([up, down])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 3e-5)])
def test_two_spins_agree_with_libxc(dtype, tolerance):
    variables = two_spins(-5).astype(dtype)
    energy = Functional("pbe")(variables, derivatives := np.empty_like(variables))

    own = variables.astype(float)
    per_electron, (by_n, by_sigma, *_) = libxc.eval_xc("pbe", own, spin=1)[:2]
    by_gradient = 2 * by_sigma.T[::2, None] * own[:, 1:] + by_sigma[:, 1] * own[::-1, 1:]
    assert energy == pytest.approx(per_electron * own[:, 0].sum(axis=0), rel=tolerance, abs=0)
    assert derivatives[:, 0] == pytest.approx(by_n.T, rel=tolerance, abs=0)
    assert derivatives[:, 1:] == pytest.approx(by_gradient, abs=tolerance)


@pytest.mark.parametrize("name", ["pbe", *(f"{partner}+vdw1" for partner in PARTNERS)])
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_each_gga_agrees_with_numpy_also_at_negative_densities(name, spins, dtype, tolerance, monkeypatch):
    variables = two_spins(-6)[:spins].astype(dtype)
    variables[0, 0, :100] *= -1
    variables[-1, :, 100:110] = 0
    energy = Functional(name)(variables, derivatives := np.empty_like(variables))

    monkeypatch.setattr(compiled, "library", lambda: None)
    expected = Functional(name)(variables, slopes := np.empty_like(variables))
    assert energy == pytest.approx(expected, rel=tolerance, abs=tolerance * 1e-7)
    assert np.isfinite(derivatives).all()
    filled = np.r_[:100, 110:1001]  # an empty spin's least density depends on the precision
    assert derivatives[..., filled] == pytest.approx(slopes[..., filled], rel=tolerance, abs=tolerance)


@pytest.mark.parametrize(("name", "spins"), [("vdw1", 1), ("vdw2", 2), ("vv10", 1)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_scales_of_nonlocal_correlation_agree_with_numpy(name, spins, dtype, tolerance):
    variables = two_spins(-6)[:spins].astype(dtype)
    variables[0, 0, :100] *= -1
    found, own = KERNELS[name].scales_of(variables), variables.astype(float)
    expected = KERNELS[name].scales(own[:, 0], sigma := np.sum(own[:, 1:] ** 2, axis=1))
    assert np.isfinite(np.vstack(found[2:])).all()
    for ours, theirs, size in zip(found, expected, (1, 1, 1, own[:, 0], sigma), strict=True):
        assert (ours * size * np.ones(1001))[..., 100:] == pytest.approx(
            (theirs * size * np.ones(1001))[..., 100:], rel=tolerance, abs=tolerance
        )
