"""The transforms of exact exchange's pair densities, in C and in SciPy, against plain Fourier sums."""

import numpy as np
import pytest

from ksafbb.planewave.fields import pair_transforms
from ksafbb.planewave.fields.grid import sphere_indices
from ksafbb.planewave.fields.pair_transforms import CompiledPairTransforms, Pairs, PairTransforms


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
