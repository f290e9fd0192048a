import numpy as np
import pytest
from numpy.polynomial import Legendre, Polynomial
from systems import random_matrix

from ksafbb.parallel.layout import Layout
from ksafbb.parallel.processes import world
from ksafbb.planewave.basis import factorised
from ksafbb.planewave.basis.atom_centred import AtomCentred, Group
from ksafbb.planewave.basis.spheres import Spheres, complex_from_real
from ksafbb.planewave.fields.grid import sphere_indices
from ksafbb.pseudo.radial import Gaussians
from ksafbb.stiefel.algebra import adjoint

pytestmark = pytest.mark.skipif(not factorised.library(), reason="the kernel has not been built")

CELL = np.array([[7.0, 0.3, 0.0], [1.1, 6.0, 0.4], [0.0, -0.8, 8.0]])
FRACTIONS = np.random.default_rng(0).random((5, 3))
# Each species' (l, width) and atoms. The fifth atom has no functions.
SPECIES = [([(0, 0.5), (1, 0.6), (2, 0.5), (3, 0.7), (0, 0.9)], [2, 0]), ([(1, 0.8)], [3]), ([(0, 0.4)], [1])]
GROUPS = [Group(Gaussians([(*shell, Polynomial([1.0])) for shell in own]), np.array(at)) for own, at in SPECIES]


def prepared(real):
    kpoints = np.zeros((1, 3)) if real else np.array([[0.1, 0.3, -0.2], [0.5, 0.0, 1.25]])
    millers, layout = sphere_indices(CELL, 4.0, kpoints), Layout(world(), 1)
    spheres = Spheres(CELL, kpoints, millers, real, slice(0, max(map(len, millers))))
    return spheres, factorised.Factorised(spheres, factorised.Batches(GROUPS, real), FRACTIONS, layout), layout


def by_the_addition_theorem(vectors):
    """Return sum_b <q|b><b|q'> over all the functions b."""
    lengths = np.linalg.norm(vectors, axis=1)
    directions, total = vectors / np.maximum(lengths, 1e-30)[:, None], 0
    for shells, atoms in SPECIES:
        phases = np.exp(-1j * vectors @ (FRACTIONS[atoms] @ CELL).T)
        for l, width in shells:
            radial = lengths**l * np.exp(-((lengths * width) ** 2) / 2)
            angular = (2 * l + 1) * Legendre.basis(l)(directions @ directions.T)
            total = total + np.outer(radial, radial) * angular * (phases @ adjoint(phases))
    return 4 * np.pi / np.linalg.det(CELL) * total


@pytest.mark.parametrize("real", [True, False])
def test_the_two_products_together_meet_the_addition_theorem(real):
    spheres, factors, _ = prepared(real)
    x = random_matrix(np.random.default_rng(1), (*spheres.kinetic.shape, 3), not real) * spheres.present[..., None]
    factors.add(factors.overlaps(x), image := np.zeros_like(x))
    waves = complex_from_real if real else np.asarray
    for vectors, own, found, size in zip(spheres.vectors(), x, image, spheres.sizes, strict=True):
        expected = by_the_addition_theorem(vectors[:size]) @ waves(own[:size])
        assert abs(waves(found[:size]) - expected).max() < 1e-12 * abs(expected).max()
        assert not found[size:].any()


@pytest.mark.parametrize("columns", [0, 1, 4, 9, 16, 37])
@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("real", [True, False])
def test_the_kernel_equals_products_with_the_whole_functions(monkeypatch, real, single, columns):
    spheres, factors, layout = prepared(real)
    monkeypatch.setattr(factorised, "_WORTH_THREADS", 0)
    layout.threads.count, generator, tolerance = 3, np.random.default_rng(2), 2e-5 if single else 1e-13
    bras = AtomCentred(spheres, GROUPS, FRACTIONS).bras(spheres.dtype())
    x = random_matrix(generator, (*spheres.kinetic.shape, columns + 1), not real).astype(spheres.dtype(single))[..., 1:]
    amounts = random_matrix(generator, (*bras.shape[:2], columns), not real)
    expected = x + adjoint(bras) @ amounts
    with layout.threads.running():
        assert np.allclose(factors.overlaps(x), bras @ x, rtol=0, atol=tolerance)
        factors.add(amounts, x)
    assert np.allclose(x, expected, rtol=0, atol=tolerance)
