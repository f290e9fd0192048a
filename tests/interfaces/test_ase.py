import copy
import runpy

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import PropertyNotImplementedError, SCFError
from ase.dft.bandgap import bandgap
from ase.optimize import BFGS
from systems import PSEUDOS, ROOT, aluminium, silicon

import ksafbb
from ksafbb.ase import AFBB


@pytest.mark.slow
def test_relaxing_water_with_warm_starts(monkeypatch):
    visited, solve = [], AFBB._solve

    def recording(calculator, atoms, changes):
        solve(calculator, atoms, changes)
        visited.append((atoms.copy(), calculator.mean_field.evaluations))

    monkeypatch.setattr(AFBB, "_solve", recording)
    water = runpy.run_path(ROOT / "examples" / "relax_water.py")["water"]
    # The LDA has 0.970 Å and 104.9° in a complete basis. This cutoff lengthens the bond.
    assert water.get_distance(0, 1) == pytest.approx(0.970, abs=0.02) and water.get_angle(1, 0, 2) == pytest.approx(
        104.9, abs=1.5
    )
    del visited[0]  # which is a cold start
    warm, cold = (
        sum(count for _, count in visited),
        sum(ksafbb.solve(atoms, ecut=40).evaluations for atoms, _ in visited),
    )
    print(f"{len(visited)} geometries: {warm} evaluations warm and {cold} cold")
    assert warm <= 2 / 3 * cold


def test_silicons_lattice_constant():
    """The LDA gives 5.38 to 5.40 Å."""
    assert runpy.run_path(ROOT / "examples" / "silicon_lattice.py")["lattice_constant"] == pytest.approx(
        5.39, abs=0.015
    )


@pytest.mark.parametrize(
    ("atoms", "options"),
    [(silicon(0.1), {"ecut": 5, "kmesh": (2, 2, 2)}), (molecule("OH"), {"xc": "hf", "basis": "6-31g"})],
)
@pytest.mark.filterwarnings("ignore:the system looks metallic")  # the displaced atom closes the gap
def test_forces_are_in_ases_units(atoms, options):
    atoms.calc = AFBB(**options, conv_tol=1e-12)
    force, energies = atoms.get_forces()[0, 2], []
    for step in (1e-3, -2e-3):
        atoms.positions[0, 2] += step
        energies.append(atoms.get_potential_energy())
    assert force == pytest.approx((energies[1] - energies[0]) / 2e-3, abs=1e-4)


def test_stress_is_in_ases_units_and_order():
    atoms, energies = silicon(0.1), []
    atoms.calc = AFBB(ecut=5, conv_tol=1e-13)
    stress, cell = atoms.get_stress(), atoms.cell.copy()
    for step in (1e-5, -1e-5):
        atoms.set_cell(cell @ (np.eye(3) + step * np.eye(3, k=2)), scale_atoms=True)
        energies.append(atoms.get_potential_energy())
    assert stress[4] == pytest.approx((energies[0] - energies[1]) / 2e-5 / cell.volume, abs=1e-6)


def test_energies_follow_the_options_and_the_elements():
    atoms, options = aluminium(), {"ecut": 5, "kmesh": (2, 2, 2), "smearing": 0.02, "bands": 12}
    atoms.calc = AFBB(**options)
    for change in (lambda: None, lambda: atoms.calc.set(xc="pbe"), lambda: atoms.set_chemical_symbols("Si")):
        change()
        mf = ksafbb.solve(atoms, **atoms.calc.parameters)
        assert atoms.get_potential_energy() == pytest.approx((mf.e_tot + mf.e_free) / 2 * units.Hartree)
        assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(mf.e_free * units.Hartree)


@pytest.mark.filterwarnings("ignore:not converged")
def test_refusals():
    with pytest.raises(TypeError, match="did you mean 'ecut'"):
        AFBB(ecutwfc=3)
    with pytest.raises(SCFError):
        AFBB(ecut=5, max_cycle=1).get_potential_energy(silicon())
    with pytest.raises(PropertyNotImplementedError):
        AFBB(ecut=5).get_stress(Atoms("He"))


@pytest.mark.parametrize("options", [{"ecut": 4}, {"xc": "hf", "basis": "sto-3g"}])
def test_a_refused_system_never_gets_the_last_energy(options):
    calculator, good = AFBB(**options), molecule("H2O")
    energy, bad = calculator.get_potential_energy(good), good.copy()
    bad.positions[1] = bad.positions[0]
    other = Atoms("H2", [[0, 0, 0], [0, 0, 1]], info={"spin": 1})
    for refused, cause in [(bad, "overlap")] * 2 + [(other, "spin")] * 2:
        with pytest.raises(ValueError, match=cause):
            calculator.get_potential_energy(refused)
    assert calculator.get_potential_energy(good) == pytest.approx(energy, abs=1e-5)


@pytest.mark.filterwarnings("ignore:the system looks metallic")  # SiC in silicon's cell, at Gamma
def test_trajectories_copies_and_its_own_checkpoint(tmp_path):
    atoms = silicon(0.1)
    options = {
        "callback": lambda _: None,
        "external": lambda r: 0.01 * np.cos(r[..., 0]),
        "pseudo": {"Si": PSEUDOS / "si_nc.upf.gz"},
    }
    atoms.calc = AFBB(ecut=4, checkpoint=tmp_path / "run.h5", **options)
    BFGS(atoms, trajectory=str(tmp_path / "run.traj"), logfile=None).run(steps=1)
    assert ase.io.read(tmp_path / "run.traj").get_forces() == pytest.approx(atoms.get_forces())
    assert copy.deepcopy(atoms).get_forces() == pytest.approx(atoms.get_forces())
    for change in (
        lambda: atoms.rattle(0.01),
        lambda: atoms.set_chemical_symbols("SiC"),
        lambda: atoms.calc.set(ecut=5),
    ):
        before = atoms.get_potential_energy()
        change()
        assert atoms.get_properties(["energy", "forces"])["energy"] != pytest.approx(before)


@pytest.mark.parametrize("options", [{"ecut": 6}, {"xc": "hf", "basis": "6-31g"}])
def test_moments_of_the_atoms(options):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 3.5]], magmoms=[1, -1], calculator=AFBB(**options))
    assert atoms.get_magnetic_moments() == pytest.approx([1, -1], abs=0.1)
    assert atoms.get_magnetic_moment() == pytest.approx(0, abs=1e-6)


def test_a_job_with_augmented_atoms_relaxes_from_warm_starts(jobs):
    atoms = ksafbb.read(jobs / "sic_paw.in")
    atoms.calc = AFBB()
    atoms.get_forces()
    cold = atoms.calc.mean_field.evaluations
    atoms.positions[1] -= 0.01
    assert atoms.get_potential_energy() == pytest.approx(ksafbb.solve(atoms).e_tot * units.Hartree, abs=1e-7)
    assert atoms.calc.mean_field.evaluations < cold


@pytest.mark.parametrize("options", [{"bands": 6}, {"smearing": 0.001, "spin": 0}])
def test_ase_finds_the_gap_from_the_calculator_s_levels(options):
    atoms = silicon()
    atoms.calc = calculator = AFBB(ecut=3, kmesh=(2, 2, 2), **options)
    atoms.get_potential_energy()
    assert bandgap(calculator)[0] == pytest.approx(calculator.mean_field.gap * units.Hartree)
    points, weights = calculator.get_ibz_k_points(), calculator.get_k_point_weights()
    assert 2 * points == pytest.approx((2 * points).round()) and sorted(8 * weights) == pytest.approx([1, 3, 4])
    spins = range(calculator.get_number_of_spins())
    electrons = sum(w * calculator.get_occupation_numbers(k, s).sum() for k, w in enumerate(weights) for s in spins)
    assert electrons == pytest.approx(8)
