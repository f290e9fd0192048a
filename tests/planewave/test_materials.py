import ase.build
import numpy as np
import pytest
from ase import Atoms
from ase.io.cube import read_cube_data
from pyscf.data.nist import BOHR
from systems import aluminium, boxed_water, path_of, reference, silicon, upf_files, water

import ksafbb
from ksafbb.planewave.energy.hamiltonian import Hamiltonian
from ksafbb.planewave.guess.choice import _bands_in_use
from ksafbb.workflows.solve import prepare

TIGHT = {"conv_tol": 1e-12}


def test_kmesh_equals_the_supercell():
    cell = ksafbb.solve(silicon(0.05), ecut=3, kmesh=(3, 2, 1), mesh=(12, 12, 12), **TIGHT)
    supercell = ksafbb.solve(silicon(0.05).repeat((3, 2, 1)), ecut=3, mesh=(36, 24, 12), **TIGHT)
    assert supercell.e_tot / 6 == pytest.approx(cell.e_tot, abs=1e-9)


def test_moment_relaxes_from_initial_moments():
    atoms = Atoms("O2", [[0, 0, 0], [0, 0, 1.25]], cell=[4, 4, 5], pbc=True, magmoms=[0.4, 0.4])
    free = ksafbb.solve(atoms, ecut=12, smearing=0.002)
    atoms.set_initial_magnetic_moments(None)
    assert free.magnetic_moment == pytest.approx(2, abs=1e-3)
    assert free.e_free == pytest.approx(ksafbb.solve(atoms, ecut=12, spin=2).e_tot, abs=1e-5)


def test_opposite_moments_break_the_spin_symmetry():
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 3.0]], cell=[5, 5, 8], pbc=True, magmoms=[1, -1])
    atom = ksafbb.solve(Atoms("H", cell=[5, 5, 8], pbc=True), ecut=10, spin=1)
    assert atom.mo_coeff[1].shape[1] == 0
    assert ksafbb.solve(atoms, ecut=10).e_tot == pytest.approx(2 * atom.e_tot, abs=3e-3)


def test_warnings_for_a_metal_and_for_too_few_bands():
    with pytest.warns(UserWarning, match="looks metallic"):
        ksafbb.solve(ase.build.bulk("Mg"), ecut=4, pseudo="gth-pade-q2", kmesh=(3, 3, 2))
    with pytest.warns(UserWarning, match="top band"):
        ksafbb.solve(aluminium(), ecut=3, kmesh=(3, 3, 3), smearing=0.05, bands=2)


@pytest.mark.parametrize(("crowded", "expected"), [(9, 5), (4, 4), (1, 2)])
def test_empty_levels_near_the_fermi_level_count_up_to_a_limit(crowded, expected):
    model = prepare(aluminium(), {"ecut": 5, "smearing": 0.001}).discretise()
    levels = np.array([[-0.3, 0.0, 0.03, 0.04, 0.05, 0.2, 0.3]])  # three electrons half fill the second
    assert _bands_in_use(model, [levels], crowded) == expected


@pytest.mark.slow
def test_a_slab_with_a_crowd_of_empty_d_bands_converges_quickly(tables):
    atoms = ase.build.hcp0001("Ti", (1, 1, 5), vacuum=4, periodic=True)
    options = {"ecut": 15, "ecut_density": 140, "kmesh": (3, 3, 1), "smearing": 0.004, "smearing_method": "gaussian"}
    mf = ksafbb.solve(atoms, pseudo=str(tables / "pseudos" / "sssp"), **options)
    assert mf.converged and mf.evaluations < 45


def test_every_start_keeps_the_added_bands(tmp_path):
    options = {"ecut": 3.5, "kmesh": (3, 3, 3), "smearing": 0.06}
    first = ksafbb.solve(aluminium(), checkpoint=tmp_path / "run.h5", **options)
    scanner = first.as_scanner()
    scanner.checkpoint = None  # or it would resume, and count the first run too
    scanner(aluminium())
    random, warm = (ksafbb.solve(aluminium(), init_guess=s, **options) for s in ("random", tmp_path / "run.h5"))
    assert len(first.mo_occ[0]) > 6 and max(scanner.evaluations, warm.evaluations) <= 5
    for mf in (scanner, random, warm):
        assert len(mf.mo_occ[0]) == len(first.mo_occ[0]) and mf.e_free == pytest.approx(first.e_free, abs=1e-7)


@pytest.mark.filterwarnings("ignore:the system looks metallic")
@pytest.mark.parametrize("seed", [1, 2, 3])  # test_references.py has seed 0
def test_descent_does_not_rest_on_graphenes_saddle(seed):
    (entry,) = (entry for entry in reference("gamma") if entry["system"] == "graphene16")
    assert ksafbb.solve(path_of("graphene16"), seed=seed).e_tot < entry["e_tot"] + 2e-6


def test_bands_are_eigenvalues_of_the_dense_hamiltonian():
    mf = ksafbb.solve(silicon(0.05), ecut=4, kmesh=(2, 1, 1), bands=9, **TIGHT)
    hamiltonian, dense = Hamiltonian(mf._ks, mf._ground.energy.potential), []
    for stack in mf._ks.basis.stacks:
        units = stack.spheres.present[..., None] * np.eye(stack.spheres.width, dtype=complex)
        dense += [
            h[:size, :size] for h, size in zip(hamiltonian.apply(stack, units)[0], stack.spheres.sizes, strict=True)
        ]
    assert mf.mo_energy == pytest.approx(np.array([np.linalg.eigvalsh(h)[:9] for h in dense]), abs=1e-6)
    assert mf.gap == pytest.approx(mf.mo_energy[:, 4].min() - mf.mo_energy[:, 3].max()) and mf.feasibility < 1e-13


def test_cube_files(tmp_path):
    mf = ksafbb.solve(water(), ecut=4)
    mf.write_density(tmp_path / "density.cube")
    density, atoms = read_cube_data(tmp_path / "density.cube")
    element = atoms.get_volume() / BOHR**3 / density.size
    assert density.sum() * element == pytest.approx(8, abs=1e-4)
    assert atoms.positions == pytest.approx(water().atom_coords() * BOHR, abs=1e-6)
    for index in range(4):
        mf.write_orbital(tmp_path / "orbital.cube", index)
        density -= 2 * read_cube_data(tmp_path / "orbital.cube")[0] ** 2
    assert abs(density).max() < 1e-4


def test_scanner_starts_warm_and_leaves_its_parent():
    first = ksafbb.solve(boxed_water(), ecut=7)
    scanner, moved, energy = first.as_scanner(), boxed_water(), first.e_tot
    moved.positions[0] += 0.004
    cold = ksafbb.solve(moved, ecut=7)
    assert scanner(moved) == pytest.approx(cold.e_tot, abs=2e-8)
    assert scanner.evaluations < cold.evaluations and first.e_tot == energy


def test_a_scanner_keeps_its_form_factors_only_while_the_cell_stays():
    options = {"ecut": 3, "kmesh": (1, 1, 1), "mesh": (15, 15, 15), "pseudo": upf_files(Si="si_nc")}
    scanner, strained = ksafbb.solve(silicon(), **options).as_scanner(), silicon(0.05)
    strained.set_cell(1.02 * strained.cell, scale_atoms=True)
    scanner(silicon(0.02))
    for atoms in silicon(0.05), strained:
        assert scanner(atoms) == pytest.approx(ksafbb.solve(atoms, **options).e_tot, abs=1e-7)


def test_nearly_as_many_bands_as_plane_waves():
    few, many = (ksafbb.solve(silicon(0.05), ecut=4, kmesh=(1, 1, 1), bands=bands) for bands in (8, 105))
    assert len(many.mo_energy) == 105 and many.mo_energy[:8] == pytest.approx(few.mo_energy, abs=1e-6)
