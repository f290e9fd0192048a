"""What a later system, a copy or a changed option states is never lost to what came before it."""

import copy

import numpy as np
import pytest
from ase import Atoms, units
from pyscf import gto, scf

import ksafbb
from ksafbb.ase import AFBB
from ksafbb.cli import main

pytestmark = pytest.mark.usefixtures("small_grids")

MINIMAL = {"xc": "hf", "basis": "sto-3g"}
H2 = "H 0 0 0; H 0 0 0.74"


def h2(length=0.74, **details):
    return Atoms("H2", [(0, 0, 0), (0, 0, length)], **details)


def crystal(side=3.0, **details):
    return h2(cell=[side] * 3, pbc=True, **details)


def test_initial_charges_give_the_net_charge():
    cation = h2(charges=[0.5, 0.5], magmoms=[0.5, 0.5])
    expected = scf.UHF(gto.M(atom=H2, charge=1, spin=1, verbose=0)).kernel()
    assert ksafbb.solve(cation, **MINIMAL).e_tot == pytest.approx(expected, abs=1e-8)
    assert ksafbb.solve(h2(charges=[0.5, 0.5]), charge=0, **MINIMAL).mol.nelectron == 2
    scanner = ksafbb.solve(crystal(charges=[0.5, 0.5], magmoms=[0.5, 0.5]), ecut=3).as_scanner()
    assert np.concatenate(scanner.mo_occ).sum() == 1
    scanner(crystal(charges=[0.2, -0.2]))
    assert scanner.mo_occ.sum() == 2
    with pytest.warns(UserWarning, match="initial charges sum to 0.5"):
        ksafbb.solve(h2(charges=[0.5, 0]), **MINIMAL)


def test_a_stated_count_keeps_its_charge_under_a_pseudopotential():
    hydroxide = gto.M(atom="O 0 0 0; H 0 0 1", spin=1, verbose=0).set(nelectron=10, spin=0)
    assert ksafbb.solve(hydroxide, xc="hf", basis="gth-szv", pseudo="gth-pade").mol.nelectron == 6 + 1 + 1


def test_a_scanner_reads_a_mole_that_is_not_built():
    scanner = ksafbb.solve(gto.M(atom=H2, verbose=0), ecut=3).as_scanner()
    scanner(gto.Mole(atom=H2, spin=1).set(nelectron=1))
    assert np.concatenate(scanner.mo_occ).sum() == 1
    with pytest.raises(ValueError, match="ecp"):
        scanner(gto.Mole(atom="Na 0 0 0; H 0 0 2", ecp={"Na": "lanl2dz"}))


@pytest.mark.filterwarnings("ignore:only .* of vacuum")
def test_a_scanner_follows_periodicity_unless_an_option_fixes_it():
    for first, options in ((h2(cell=[3] * 3), {}), (crystal(), {"isolated": True})):
        scanner = ksafbb.solve(first, ecut=3, **options).as_scanner()
        scanner(crystal())
        assert scanner.isolated == bool(options)


def test_kspacing_holds_for_each_cell():
    atoms = crystal(4.0, calculator=AFBB(ecut=3, kspacing=0.9))
    atoms.get_potential_energy()
    atoms.set_cell([2.5] * 3)  # 2 pi / (4.72 bohr) = 1.33 needs two steps
    expected = ksafbb.solve(atoms, ecut=3, kmesh=(2, 2, 2)).e_tot * units.Hartree
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_calculators_copy_is_its_own(duplicate):
    steps = []
    first = h2(calculator=AFBB(xc="hf", basis="6-31g", callback=lambda envs: steps.append(envs["cycle"])))
    first.get_potential_energy()
    steps.clear()
    second = h2(1.0, calculator=duplicate(first.calc))
    second.get_potential_energy()
    second.calc.set(xc="pbe")
    gradient = scf.RHF(gto.M(atom=H2, basis="6-31g", verbose=0)).run().nuc_grad_method().kernel()
    assert first.get_forces() == pytest.approx(-gradient * units.Hartree / units.Bohr, abs=1e-3)
    assert steps and first.calc.parameters["xc"] == "hf"


def test_set_sees_changes_within_a_ragged_list():
    basis = {"H": [[0, [1.0, 1.0]], [0, [0.3, 0.5], [2.0, 0.5]]]}
    atoms = h2(calculator=AFBB(xc="hf", basis=basis))
    atoms.get_potential_energy()
    assert not atoms.calc.set(basis=basis)
    basis["H"][0][1][0] = 0.1
    assert atoms.calc.set(basis=basis)
    expected = scf.RHF(gto.M(atom=H2, basis=basis, verbose=0)).kernel() * units.Hartree
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=1e-6)


def test_a_calculator_keeps_its_checkpoint_in_its_directory_through_a_change_of_basis(tmp_path):
    atoms = h2(calculator=AFBB(directory=tmp_path / "job", checkpoint="run.h5"))
    for options in ({"basis": "sto-3g"}, {"basis": None, "ecut": 3}, {"basis": "6-31g", "ecut": None}):
        atoms.calc.set(**options)
        energy = atoms.get_potential_energy() / units.Hartree
        assert ksafbb.restart(tmp_path / "job" / "run.h5").e_tot == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize("solver", ["afbb", "afbb-plain", "scf"])
def test_no_cycles_leave_a_plane_wave_checkpoint_alone(solver, tmp_path):
    path = tmp_path / "run.h5"
    ksafbb.solve(crystal(), ecut=3, solver=solver, checkpoint=path)
    before = path.read_bytes()
    mf = ksafbb.restart(path, max_cycle=0, conv_tol=1e-2)
    assert mf.converged and path.read_bytes() == before
    assert mf.run(max_cycle=50).converged and path.read_bytes() != before


def test_a_run_of_no_steps_reports_no_residual(tmp_path, capsys):
    h2().write(tmp_path / "h2.xyz")
    checkpoint = str(tmp_path / "run.h5")
    for command in (["run", str(tmp_path / "h2.xyz"), "--checkpoint", checkpoint], ["restart", checkpoint]):
        assert main([*command, "--max-cycle", "0"]) == 1
        report = capsys.readouterr().out
        assert report.strip() and "residual" not in report


@pytest.mark.parametrize("pseudo", ["gth-pade", {"Na": "gth-pade"}])
def test_pseudo_takes_the_place_of_an_ecp(pseudo):
    mol = gto.M(atom="Na 0 0 0; H 0 0 2", basis="lanl2dz", ecp={"Na": "lanl2dz"}, verbose=0)
    expected = scf.RHF(gto.M(atom=mol.atom, basis="def2-svp", pseudo=pseudo, verbose=0)).kernel()
    assert ksafbb.solve(mol, xc="hf", basis="def2-svp", pseudo=pseudo).e_tot == pytest.approx(expected, abs=1e-7)
    assert mol.nelectron == 2 and mol.has_ecp()


def test_a_smeared_scanner_keeps_a_later_moles_spin():
    scanner = ksafbb.solve(gto.M(atom="H 0 0 0; H 0 0 2", magmom=[1, -1], verbose=0), smearing=0.01).as_scanner()
    scanner(gto.M(atom=H2, basis="6-31g", spin=2, verbose=0))
    assert np.sum(scanner.mo_occ, axis=1) == pytest.approx([2, 0], abs=1e-6)
