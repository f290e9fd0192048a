"""The transforms of exact exchange's pair densities, in C and in SciPy, against plain Fourier sums."""

import ctypes
import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from ksafbb.planewave.electrostatics.exchange_kernel import ExchangeKernel
from ksafbb.planewave.electrostatics.pair_mesh import PairMesh
from ksafbb.planewave.fields import pair_transforms
from ksafbb.planewave.fields.grid import sphere_indices
from ksafbb.planewave.fields.pair_transforms import CompiledPairTransforms, Pairs, PairTransforms
from ksafbb.xc.functional import ExactShare


@pytest.mark.parametrize("kind", [PairTransforms, CompiledPairTransforms])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("mesh", [(5, 18, 8), (12, 2, 25), (9, 14, 11)], ids=str)
def test_products_and_their_transforms(kind, dtype, real, mesh):
    if kind is CompiledPairTransforms and not pair_transforms.library():
        pytest.skip("the kernel has not been built")
    transforms, generator = kind(mesh, real), np.random.default_rng(0)
    miller = sphere_indices(np.diag(mesh), 3.5, np.zeros((1, 3)))[0] + (0 if real else (7, -2, 0))
    x = generator.standard_normal((len(miller), 6)).view(complex) / len(miller) ** 0.5
    x = (x + x[::-1].conj() if real else x).astype(dtype)
    waves = np.exp(2j * np.pi * np.indices(mesh).reshape(3, -1).T / mesh @ miller.T)  # (point, wave)
    i, j = np.indices((3, 3)).reshape(2, -1)
    values, weights = waves @ x, generator.random((9, 2))
    densities = waves.conj().T @ (values[:, i] * values[:, j].conj()) / len(waves)
    potentials = waves @ densities
    left = (weights[:, 0] * potentials * values[:, j]) @ np.eye(3)[i]
    right = (weights[:, 1] * potentials.conj() * values[:, i]) @ np.eye(3)[j]

    fields, margin = transforms.fields(miller, x), 500 * np.finfo(dtype).eps
    pairs, sums = Pairs(np.stack([i, j], axis=1), fields, fields), (np.zeros_like(fields), np.zeros_like(fields))
    transforms.add_products(miller, slots := transforms.to_waves(miller, pairs), pairs, weights, sums)
    assert abs(transforms.coefficients(miller, fields) - x).max() < margin
    assert abs(transforms.from_slots(slots, 9) - densities).max() < margin
    for found, expected in zip(sums, (left, right), strict=True):
        in_order = np.array([field.reshape(mesh)[transforms.points] for field in expected.T])
        assert abs(transforms.on_grid(found) - in_order).max() < margin * abs(expected).max()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("cutoff", [5.0, 12.0, 20.0])
@pytest.mark.parametrize("lattice", [np.diag([7.0, 8.0, 11.0]), 5.1 * (1 - np.eye(3))], ids=["rectangular", "fcc"])
def test_a_packed_mesh_gives_the_convolution_of_two_orbitals(lattice, cutoff, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(pair_transforms, "library", lambda: None)
    mesh = PairMesh(lattice, ExchangeKernel(ExactShare(1.0), "none", False, (1, 1, 1), 3.0), False, cutoff)
    assert np.prod(mesh.transforms.mesh) < 0.9 * mesh.grid.size
    kpoints, generator = np.array([[0.5, 0.25, 0.0], [-0.25, 0.5, 0.25]]), np.random.default_rng(0)
    millers = sphere_indices(lattice, 3.0, kpoints)
    left, right = (generator.standard_normal((len(miller), 2)).view(complex) for miller in millers)
    convolution, waves = np.zeros((64, 64, 64), complex), mesh.waves_around(kpoints[0] - kpoints[1])
    np.add.at(convolution, tuple((millers[0][:, None] - millers[1]).T), (left * right.conj().T).T)
    pairs = Pairs(np.zeros((1, 2), int), *map(mesh.transforms.fields, millers, (left, right)))
    assert mesh.transforms.to_waves(waves, pairs)[:, 0] == pytest.approx(convolution[tuple(waves.T)], abs=1e-11)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
@pytest.mark.parametrize("width", [16, 64])
def test_other_vector_widths_on_any_processor(width, tmp_path, monkeypatch):
    source, built = Path(pair_transforms.__file__).with_name("_pair_kernel.c"), tmp_path / "kernel.so"
    flags = f"-O1 -w -fno-strict-aliasing -shared -fPIC -DVECTOR_BYTES={width}"
    subprocess.run(["cc", *flags.split(), source, "-o", built, "-lm"], check=True)
    library = ctypes.CDLL(str(built))
    monkeypatch.setattr(pair_transforms, "library", lambda: library)
    for case in itertools.product([np.complex64, np.complex128], [False, True], [(5, 18, 8), (9, 14, 11)]):
        test_products_and_their_transforms(CompiledPairTransforms, *case)
