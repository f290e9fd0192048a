"""Each term against finite differences, at random orbitals in a skew cell, and against PySCF where it has the term."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf.pbc import gto
from pyscf.pbc.df import FFTDF
from pyscf.pbc.df.ft_ao import ft_ao
from systems import random_matrix

from ksafbb.common.structure import Structure
from ksafbb.planewave.guess.atomic import random_guess
from ksafbb.planewave.model import Model
from ksafbb.planewave.settings import Settings
from ksafbb.planewave.solvers.objective import make_objective
from ksafbb.planewave.space import transform
from ksafbb.planewave.space.basis import complex_from_real
from ksafbb.stiefel.curvature import moved, random_like

LATTICE = np.array([[6.0, 0.3, 0.0], [0.5, 6.5, 0.2], [-0.4, 0.1, 5.6]])
# Cerium has projectors from s to f.
STRUCTURE = Structure(
    ("Ce", "O", "H", "H"), np.array([[0.3, 0.2, 0.1], [2.9, 1.8, 1.5], [4, 4, 3], [1, 4.5, 2.2]]), LATTICE
)
CASES = {
    "real": {},
    "complex gga": {"orbitals": "complex", "xc": "pbe", "pseudo": "gth-pade"},
    "spin gga": {"spin": 2, "xc": "pbe", "pseudo": "gth-pade"},
    "spin kmesh": {"spin": 2, "kmesh": (3, 1, 1), "symmetry": False, "charge": 2},
    "isolated": {"isolated": True, "external": lambda r: np.sin(r[..., 0])},
}
pytestmark = pytest.mark.filterwarnings("ignore:only .* bohr of vacuum")


def prepared(case, **options):
    model = Model(STRUCTURE, Settings(ecut=5.0, **CASES[case], **options))
    return model, random_guess(model, 0).orbitals, [np.linspace(1, 0.5, c.bands) for c in model.channels]


def energies(model, orbitals, occupations, structure=None):
    return (Model(structure, model.settings) if structure else model).energy(orbitals, occupations)[0].terms


def differences(evaluate, step=1e-6):
    ahead, behind = evaluate(step), evaluate(-step)
    return {name: (ahead[name] - behind[name]) / (2 * step) for name in ahead}


def by_term(model, orbitals, occupations, method):
    density = model.density(orbitals, occupations)
    found = {term.name: getattr(term, method)(density) for term in model.density_terms}
    found |= {
        term.name: model.over_channels(getattr(term, method), orbitals, occupations) for term in model.orbital_terms
    }
    return found | {"ewald": getattr(model.ions, method)}


@pytest.mark.parametrize("case", CASES)
def test_operator_of_each_term(case):
    model, orbitals, occupations = prepared(case)
    change = [block / 30 for block in random_like(orbitals, np.random.default_rng(1))]
    measured = differences(
        lambda h: energies(model, [x + h * d for x, d in zip(orbitals, change, strict=True)], occupations)
    )
    images, density = {}, model.density(orbitals, occupations)
    for term in model.density_terms:
        term.evaluate(density, potential := np.zeros_like(density))
        images[term.name] = model.real_space.apply(model.channels, orbitals, potential)
    for term in model.orbital_terms:
        images[term.name] = [np.zeros_like(x) for x in orbitals]
        for channel, x, out in zip(model.channels, orbitals, images[term.name], strict=True):
            term.apply(channel.basis, x, out)
    for name, image in images.items():
        slope = model.over_channels(lambda _, d, hx, f: 2 * np.vdot(d, hx * f).real, change, image, occupations)
        assert slope == pytest.approx(measured[name], rel=1e-6, abs=1e-8), name


@pytest.mark.parametrize("case", CASES)
def test_forces_of_each_term(case):
    model, *electrons = prepared(case)
    shift = np.random.default_rng(2).standard_normal((4, 3))
    measured = differences(
        lambda h: energies(model, *electrons, replace(STRUCTURE, positions=STRUCTURE.positions + h * shift))
    )
    for name, forces in by_term(model, *electrons, "forces").items():
        assert -np.sum(forces * shift) == pytest.approx(measured[name], rel=1e-6, abs=1e-7), name


@pytest.mark.parametrize("case", [case for case in CASES if case != "isolated"])
def test_stress_of_each_term(case):
    model, *electrons = prepared(case)
    strain = np.random.default_rng(3).standard_normal((3, 3))

    def strained(h):
        matrix = np.eye(3) + h * strain
        return energies(
            model, *electrons, replace(STRUCTURE, positions=STRUCTURE.positions @ matrix, lattice=LATTICE @ matrix)
        )

    measured = differences(strained, 1e-7)
    for name, derivative in by_term(model, *electrons, "strain_derivative").items():
        assert np.sum(derivative * strain) == pytest.approx(measured[name], rel=1e-6, abs=1e-6), name


@pytest.mark.parametrize("case", ["real", "spin kmesh"])
def test_gradient_of_the_free_energy(case):
    model, orbitals, occupations = prepared(case, smearing=0.05)
    objective, generator = make_objective(model), np.random.default_rng(4)
    point = objective.point(orbitals, [1 - f for f in occupations])
    count, noise = len(orbitals), random_like(point, generator)
    point[count:] = [eta + (n + n.conj().T) / 50 for eta, n in zip(point[count:], noise[count:], strict=True)]
    for part in (slice(count), slice(count, None)):
        direction = [0 * block for block in point]
        direction[part] = objective.space.project(point, random_like(point, generator))[part]
        measured = differences(lambda h, d=direction: {0: objective(moved(objective.space, point, d, h)).value})[0]
        assert objective.space.inner(objective(point).gradient, direction) == pytest.approx(measured, rel=1e-6)


def test_pseudopotential_and_ewald_energy_match_pyscf():
    """Smooth Gaussians have few plane waves, and PySCF can integrate the pseudopotential between them."""
    basis = [[l, [0.6, 1.0]] for l in range(4)]
    atoms = list(zip(STRUCTURE.symbols[:2], STRUCTURE.positions[:2].tolist(), strict=True))
    cell = gto.M(atom=atoms, a=LATTICE, unit="bohr", basis={"default": basis}, pseudo="gth-pade", mesh=[45] * 3)
    model = Model(
        Structure(STRUCTURE.symbols[:2], STRUCTURE.positions[:2], LATTICE), Settings(ecut=28.0, orbitals="complex")
    )
    functions = np.ascontiguousarray(ft_ao(cell, model.channels[0].basis.vectors)) / np.sqrt(cell.vol)
    model.density_terms[0].evaluate(np.zeros((1, *model.mesh)), potential := np.zeros((1, *model.mesh)))
    (image,) = model.real_space.apply(model.channels, [functions], potential)
    model.orbital_terms[1].apply(model.channels[0].basis, functions, image)
    assert abs(functions.conj().T @ image - FFTDF(cell).get_pp()).max() < 1e-6
    assert model.ions.energy == pytest.approx(cell.energy_nuc(), abs=1e-7)


@pytest.mark.parametrize("longest_matrix_axis", [0, 1000])
@pytest.mark.parametrize("case", ["real", "spin kmesh"])
def test_transforms_match_numpys_fft(monkeypatch, case, longest_matrix_axis):
    monkeypatch.setattr(transform, "LONGEST_MATRIX_AXIS", longest_matrix_axis)
    model, orbitals, occupations = prepared(case)
    potential = random_matrix(np.random.default_rng(5), (model.electrons.spins, *model.mesh))
    expected = np.zeros_like(potential)
    images = model.real_space.apply(model.channels, orbitals, potential)
    for channel, x, f, image in zip(model.channels, orbitals, occupations, images, strict=True):
        x, image = (complex_from_real(a) if channel.basis.real else a for a in (x, image))
        box = np.zeros((*model.mesh, x.shape[1]), complex)
        box[tuple(channel.basis.miller.T)] = x
        values = np.fft.ifftn(box, axes=(0, 1, 2), norm="forward")
        expected[channel.spin] += channel.weight * abs(values) ** 2 @ f / model.grid.volume
        product = np.fft.fftn(values * potential[channel.spin, ..., None], axes=(0, 1, 2), norm="forward")
        assert abs(product[tuple(channel.basis.miller.T)] - image).max() < 1e-13
    assert abs(model.density(orbitals, occupations) - expected).max() < 1e-13


@pytest.mark.parametrize("case", CASES)
def test_single_precision_is_near_double(case):
    model, orbitals, _ = prepared(case)
    objective = make_objective(model)
    exact, rough = objective(orbitals), objective(objective.with_precision(orbitals, single=True))
    assert abs(rough.value - exact.value) < rough.noise
    assert max(abs(a - b).max() for a, b in zip(rough.gradient, exact.gradient, strict=True)) < 2e-5


def test_isolated_hartree_energy_of_a_gaussian_across_the_cell_edge():
    structure = Structure(("He",), np.array([[0.4, 11.5, 6.0]]), 12 * np.eye(3))
    model = Model(structure, Settings(ecut=10.0, isolated=True))
    squares = np.sum(((model.grid.points() - structure.positions[0] + 6) % 12 - 6) ** 2, axis=-1)
    density = (np.exp(-squares / (2 * 0.8**2)) / (2 * np.pi * 0.8**2) ** 1.5)[None]
    assert model.potential(density)[0]["hartree"] == pytest.approx(1 / (2 * 0.8 * np.sqrt(np.pi)), abs=1e-9)
