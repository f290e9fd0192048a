import runpy

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import PropertyNotImplementedError, SCFError
from systems import ROOT, aluminium, silicon

import ksafbb
from ksafbb.ase import AFBB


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
