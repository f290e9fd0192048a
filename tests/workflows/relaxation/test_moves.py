"""The first Hessian and the allowed moves, which need no electrons."""

import numpy as np
import pytest
from ase.build import bulk, fcc111, molecule
from ase.constraints import FixAtoms, FixCartesian, FixScaled

from ksafbb.workflows.relaxation.freedom import Freedom, _point_group
from ksafbb.workflows.relaxation.optimiser import Optimiser
from ksafbb.workflows.relaxation.step import Step
from ksafbb.workflows.relaxation.stiffness import model_hessian
from ksafbb.workflows.relaxation.strains import free_strains

NOISE = np.random.default_rng(0).standard_normal((20, 3))


@pytest.mark.parametrize(("name", "order"), [("H2O", 4), ("NH3", 6), ("CH4", 24), ("C6H6", 24), ("CO2", 8), ("CO", 4)])
def test_point_groups_in_any_orientation(name, order):
    atoms = molecule(name)
    atoms.rotate(37, (1, 2, 3))
    assert len(_point_group(atoms.positions, atoms.numbers)[0]) == order


@pytest.mark.parametrize(
    "atoms", [molecule("CO2"), molecule("CH3OH"), bulk("Cu"), bulk("ZnO", "wurtzite", 3.25, c=5.2)]
)
def test_the_hessian_is_positive_and_soft_along_translations(atoms):
    hessian, size = model_hessian(atoms), 3 * len(atoms)
    kept = len(hessian) if atoms.pbc.any() else size
    assert hessian == pytest.approx(hessian.T) and np.linalg.eigvalsh(hessian[:kept, :kept]).min() > 0
    assert abs(hessian[:, :size] @ np.tile([1.0, 0, 0], len(atoms))).max() < 1


@pytest.mark.parametrize(("name", "measured"), [("C", 443), ("Si", 99), ("Cu", 140), ("Al", 76)])
def test_the_hessian_gives_bulk_moduli_within_a_factor_of_two(name, measured):
    atoms, strain = bulk(name), np.eye(3).ravel()
    assert 0.5 < strain @ model_hessian(atoms)[-9:, -9:] @ strain / (9 * atoms.get_volume()) * 160.2 / measured < 2


def test_a_fixed_atom_lowers_the_symmetry_that_is_kept():
    atoms = molecule("H2O")
    forces = Freedom(atoms, None, True, True, None).forces(NOISE[:3], atoms)
    assert forces[1] == pytest.approx(forces[2] * [1, -1, 1]) and abs(forces[1, 1]) > 0.01
    atoms.set_constraint([FixAtoms([1]), FixCartesian([0], [False, False, True])])
    forces = Freedom(atoms, None, True, True, None).forces(NOISE[:3], atoms)
    assert (abs(forces) > 1e-9).tolist() == [[False, True, False], [False] * 3, [False, True, True]]


@pytest.mark.parametrize("strains", [None, "all"])
def test_selective_dynamics_goes_along_an_oblique_lattice_vector(strains):
    atoms = bulk("Si")
    atoms.set_constraint([FixAtoms([0]), FixScaled([1], [True, False, True])])
    forces, along = Freedom(atoms, None, False, False, None).forces(NOISE[:2], atoms), atoms.cell[1]
    assert forces[1] == pytest.approx(along * (NOISE[1] @ along) / (along @ along))
    stress = strains and 0.02 * (NOISE[2:5] + NOISE[2:5].T)
    step = Step(atoms.get_positions(), atoms.cell.array.copy(), 0.0, 0.0, forces, stress, stress, 0.0, 0, False)
    positions, cell = Optimiser(atoms, strains and free_strains(atoms, strains)).propose([step])
    moves = positions @ np.linalg.inv(cell) - atoms.get_scaled_positions()
    assert (abs(moves) > 1e-6).tolist() == [[False] * 3, [False, True, False]]


def test_a_stretch_of_a_cubic_cell_is_not_averaged_away():
    atoms, stress = bulk("Cu", cubic=True), np.diag([1.0, 2.0, 6.0])
    along_z, every = (Freedom(atoms, free_strains(atoms, kind), True, True, None) for kind in ("z", "all"))
    assert along_z.stress(stress) == pytest.approx(np.diag([0, 0, 6])) and every.stress(stress) == pytest.approx(
        3 * np.eye(3)
    )


def test_a_slab_keeps_its_vacuum():
    slab = fcc111("Al", (1, 1, 2), vacuum=5.0, periodic=True)
    assert (free_strains(slab, "periodic") @ np.ones(9)).reshape(3, 3) == pytest.approx(np.outer([1, 1, 0], [1, 1, 0]))
