"""The mesh's transforms, compiled and in two steps of NumPy, against NumPy's whole transform."""

import numpy as np
import pytest

from ksafbb.parallel.threads import Threads
from ksafbb.planewave.fields import mesh_transforms
from ksafbb.planewave.fields.grid import Grid

AXES = (-3, -2, -1)
LATTICE = np.array([[5.0, 0.3, 0.1], [2.9, 5.5, 0.2], [3.0, 2.4, 6.0]])


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def implementation(request, monkeypatch):
    monkeypatch.setattr(mesh_transforms, "_WORTH_THREADS", 0)
    if request.param == "numpy":
        monkeypatch.setattr(mesh_transforms, "library", lambda: None)
    elif not mesh_transforms.library():
        pytest.skip("the kernel is not built")


@pytest.mark.parametrize("mesh", [(18, 20, 24), (15, 27, 25), (2, 16, 16), (21, 22, 64), (9, 17, 13), (1, 3, 4)])
@pytest.mark.parametrize("cutoff", [None, 0.01, 15.0, 500.0])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_fields_their_gradients_and_a_divergence(mesh, cutoff, dtype, tolerance):
    generator, threads = np.random.default_rng(0), Threads()
    threads.count = 2
    grid = Grid(LATTICE, mesh, cutoff or 1.0, threads)
    values, wanted = generator.normal(size=(3, *mesh)).astype(dtype), grid.sphere if cutoff else 1
    waves = (generator.normal(size=(3, *grid.sphere.shape, 2)) @ [1, 1j]).astype(np.result_type(dtype, np.complex64))
    vectors, transforms = np.array([grid.wavevector(xyz) for xyz in range(3)]), grid.transforms(dtype, bool(cutoff))

    def check(found, expected):
        assert found.real.dtype == dtype
        assert abs(found - expected).max() <= tolerance * abs(expected).max()

    with threads.running():
        expected = np.fft.rfftn(values.astype(float), axes=AXES, norm="forward") * wanted
        check(grid.to_fourier(values, bool(cutoff)), expected)
        check(grid.to_real(waves, bool(cutoff)), np.fft.irfftn(waves * wanted, mesh, AXES, "forward"))
        if not cutoff:
            return
        halfway, gradient, sums = transforms.halfway(3), np.empty_like(values), waves[:1].copy()
        transforms.from_waves(waves[:1], halfway, is_gradient=True)
        for planes in slice(0, 1), slice(1, mesh[0]):
            transforms.to_values(gradient[:, planes], halfway, planes)
            transforms.from_values(values[:, planes], halfway, planes)
        transforms.add_to_waves(sums, halfway, is_gradient=True)
    check(gradient, np.fft.irfftn(1j * vectors * waves[0] * wanted, mesh, AXES, "forward"))
    check(sums, waves[0] - np.sum(1j * vectors * expected, axis=0))
