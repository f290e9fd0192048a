import ase.build
import numpy as np
import pytest
from systems import aluminium, random_matrix, silicon

from ksafbb.planewave.basis.long_waves import SmoothPart, long_waves
from ksafbb.workflows.solve import prepare


def waves_of(atoms, largest_g=1.0, most=12, **options):
    basis = prepare(atoms, {"ecut": 3, "smearing": 0.01} | options).discretise().basis
    return basis, long_waves(basis.model.structure.cell, basis.symmetry, largest_g, most)


def values_at(fractions, waves):
    return np.exp(2j * np.pi * fractions @ waves.miller.T) @ waves.amplitudes.T


def rattled_rod():
    atoms = aluminium().repeat((1, 2, 4))
    atoms.rattle(0.05, seed=0)
    return atoms


def test_the_functions_are_real_orthonormal_and_symmetric_under_a_screw():
    basis, waves = waves_of(ase.build.bulk("AlP", "wurtzite", a=3.9, c=6.3, u=0.36), 1.6, kmesh=(2, 2, 2))
    points = np.random.default_rng(0).random((5, 3))
    values = values_at(points, waves)
    assert len(waves.g_squared) > 3 and abs(values.imag).max() < 1e-12
    assert basis.grid.volume * waves.amplitudes @ waves.amplitudes.conj().T == pytest.approx(np.eye(values.shape[1]))
    for rotation, translation in zip(*basis.symmetry.operations, strict=True):
        assert values_at(points @ rotation.T + translation, waves) == pytest.approx(values, abs=1e-9)


def test_a_perfect_supercell_has_no_longer_waves_than_its_crystal():
    _, waves = waves_of(silicon().repeat(2), kmesh=(2, 2, 2))
    assert not len(waves.miller) and waves.next_g == 1.0


def test_shells_are_taken_whole_from_the_longest_on():
    atoms = ase.build.bulk("Al", a=4.05, cubic=True).repeat((1, 1, 6))
    atoms.rattle(0.05, seed=0)
    basis, waves = waves_of(atoms, most=7)
    step = np.linalg.norm(basis.grid.reciprocal[2])
    assert np.sqrt(waves.g_squared) == pytest.approx(step * np.array([1, 1, 2, 2, 3, 3]), abs=1e-6)
    assert waves.next_g == pytest.approx(4 * step, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"kpoints": [[0.1, 0.3, 2.2, 1], [-3.4, 0.0, 0.25, 1]], "symmetry": False}])
def test_products_equal_those_on_a_mesh(options):
    basis, waves = waves_of(rattled_rod(), **options)
    spheres, mesh = basis.stacks[0].spheres, (12, 20, 40)
    smooth = SmoothPart(spheres, waves, 40, slice(5, 33))
    orbitals = random_matrix(np.random.default_rng(1), (len(spheres.sizes), 40, 3), not spheres.real)
    found = smooth.products(orbitals.astype(spheres.dtype(single=True)), basis.layout.threads)
    points = np.indices(mesh).reshape(3, -1).T / mesh
    for miller, rows, x, products in zip(spheres.miller, smooth.rows, orbitals, found, strict=True):
        functions = np.exp(2j * np.pi * points @ miller[rows].T)
        functions = functions.real + functions.imag if spheres.real else functions
        expected = [functions.conj().T @ (wave[:, None] * functions @ x) for wave in values_at(points, waves).T]
        assert products == pytest.approx(np.array(expected)[:, 5:33] / len(points), abs=1e-6)
    left = random_matrix(np.random.default_rng(2), (len(spheres.sizes), 28, 2), not spheres.real)
    matrices = smooth.matrices(left, orbitals, basis.layout.threads)
    assert matrices == pytest.approx(left.conj().swapaxes(1, 2)[:, None] @ found, abs=1e-5)
