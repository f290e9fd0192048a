"""`ksafbb.relax`, `bands`, `dos`, `run` and `compare` beside their commands."""

import os
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.constraints import FixBondLengths, FixCom, Hookean
from pyscf import gto
from pyscf.pbc import gto as pbc
from systems import ROOT, silicon, silicon_job

import ksafbb

pytestmark = pytest.mark.usefixtures("folder")
CIF = ROOT / "examples" / "silicon.cif"
SMALL = {"ecut": 4, "kmesh": (2, 2, 2)}


def files():
    return sorted(set(os.listdir()) - {"si.xyz"})


def test_python_and_the_command_choose_alike_and_find_the_same_gap(command):
    bands = ksafbb.bands(CIF, primitive=True, ecut=2.5, npoints=12)
    assert not files() and len(bands.mean_field.kpts) == 35  # of a 9 x 9 x 9 mesh
    found = command("bands", CIF, "--primitive", "--ecut", 2.5, "--npoints", 12)
    assert bands.gap == pytest.approx(found["gap"], abs=1e-6) and bands.gap > 0.3
    assert bands.energies - bands.reference == pytest.approx(np.array(found["energies"]), abs=1e-5)


def test_python_and_the_command_relax_to_the_same_structure(command):
    relaxed = ksafbb.relax(CIF, primitive=True, cell=True, smax=0.5, **SMALL)
    assert relaxed.converged and not files() and len(relaxed.steps) > 1
    found = command("relax", CIF, "--primitive", "--cell", "--smax", 0.5, "--ecut", 4, "--kmesh", 2, 2, 2)
    assert relaxed.atoms.cell.array == pytest.approx(np.array(found["cell"]), abs=1e-6)
    assert relaxed.atoms.get_potential_energy() == pytest.approx(relaxed.mean_field.e_free * units.Hartree)
    assert abs(relaxed.atoms.get_stress()).max() < 0.5 * units.GPa


@pytest.mark.filterwarnings("ignore:the relaxation has not")
@pytest.mark.filterwarnings("ignore:the system looks metallic")  # the displaced atom closes the gap
def test_the_command_goes_on_from_a_relaxation_that_python_began(command):
    silicon(0.1).write("si.xyz")
    begun = ksafbb.relax("si.xyz", max_steps=1, smearing=0, name="si-relax", **SMALL)
    assert not begun.converged and len(begun.steps) == 2
    command("relax", "si.xyz", "--ecut", 4, "--kmesh", 2, 2, 2, "--smearing", 0, "--max-steps", 0, status=1)
    assert "Going on from step 1" in command.log


def test_only_the_files_that_are_asked_for_are_written_and_the_atoms_stay():
    atoms = silicon(0.02)
    relaxed = ksafbb.relax(atoms, fmax=0.1, output=Path("end.xyz"), smearing=0, **SMALL)
    assert files() == ["end.xyz"] and atoms == silicon(0.02) and relaxed.atoms != atoms
    ksafbb.dos(relaxed.mean_field, dos_kmesh=(2, 2, 2), csv="d.csv")
    assert files() == ["d.csv", "end.xyz"]
    ksafbb.bands(relaxed.mean_field, path="GX", npoints=2, name="b")
    assert files() == ["b.csv", "b.json", "b.png", "d.csv", "end.xyz"]


def test_a_result_and_its_checkpoint_give_the_spectra_of_the_structure():
    mf = ksafbb.solve(silicon(), checkpoint="run.h5", **SMALL)
    saved, path = Path("run.h5").read_bytes(), {"path": "GA", "point": {"A": (0.5, 0, 0.5)}, "npoints": 3}
    expected = ksafbb.bands(silicon(), smearing=0, **SMALL, **path)
    for source in (mf, "run.h5"):
        assert ksafbb.bands(source, **path).energies == pytest.approx(expected.energies, abs=2e-3)
        dos = ksafbb.dos(source, kmesh=(2, 2, 2), width=0.05)
        assert dos.total().get_weights()[dos.get_energies() < dos.gap / 2].sum() * 0.01 == pytest.approx(8, abs=1e-3)
        with pytest.raises(ValueError, match="fixes ecut"):
            ksafbb.bands(source, ecut=5)
    assert Path("run.h5").read_bytes() == saved


@pytest.mark.filterwarnings("ignore:not converged")
def test_no_spectrum_comes_from_a_ground_state_that_has_not_converged():
    with pytest.raises(RuntimeError, match="no converged ground state"):
        ksafbb.dos(silicon(), max_cycle=1, name="dos", **SMALL)
    assert not files()


@pytest.mark.parametrize("unit", ["angstrom", "bohr"])
def test_a_mole_keeps_its_basis_and_charge(unit, capsys):
    """HF/STO-3G gives H2+ a bond of 2.004 bohr (Szabo and Ostlund's minimal basis)."""
    mol = gto.M(atom="H 0 0 0; H 0 0 1.5", unit=unit, basis="sto-3g", charge=1, spin=1, verbose=2)
    relaxed = ksafbb.relax(mol, xc="hf", fmax=1e-3)
    assert relaxed.atoms.get_distance(0, 1) / units.Bohr == pytest.approx(2.004, abs=2e-3)
    assert mol.atom_coords(unit)[1, 2] == pytest.approx(1.5) and "unit" not in "".join(capsys.readouterr())


def test_a_cell_with_a_spin_must_state_its_mesh():
    cell = pbc.M(atom="H 0 0 0", a=3 * np.eye(3), spin=1, pseudo="gth-pade", basis="gth-szv", verbose=0)
    with pytest.raises(ValueError, match="give kmesh"):
        ksafbb.dos(cell, ecut=4)


def test_run_follows_a_chain_of_jobs():
    mf = ksafbb.run(silicon_job(control="prefix='si'"))
    bands = ksafbb.run(silicon_job("bands", control="prefix='si'", points="crystal_b\n2\n0 0 0 1\n.5 0 .5 1"))
    assert bands.mean_field.e_tot == pytest.approx(mf.e_tot, abs=1e-9) and files() == ["job.in", "si.ksafbb.h5"]
    assert mf.checkpoint is None and mf.callback is None


def test_compare_gives_the_rows_of_the_table():
    rows = ksafbb.compare(silicon(), ecut=3, csv="table.csv")
    assert [(row["system"], row["solver"]) for row in rows] == [("Si2", s) for s in ("scf", "afbb-plain", "afbb")]
    assert np.ptp([row["e_final"] for row in rows]) < 1e-6 and len(Path("table.csv").read_text().splitlines()) == 4


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: ksafbb.relax(silicon(), fmx=0.1, **SMALL), TypeError, "fmx"),
        (lambda: ksafbb.relax(silicon(), max_seconds=5, **SMALL), ValueError, "max_seconds needs a file"),
        (lambda: ksafbb.relax(silicon(), cell="yes", **SMALL), ValueError, "cell"),
        (lambda: ksafbb.relax([1, 2]), TypeError, "not list"),
        (lambda: ksafbb.bands(silicon(), window=(1,), **SMALL), ValueError, "two energies"),
        (lambda: ksafbb.compare(silicon(), solver="scf"), ValueError, "solver does not apply"),
    ],
)
def test_a_mistake_names_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()


@pytest.mark.parametrize("constraint", [FixBondLengths([[0, 1]]), FixCom(), Hookean(0, 1, 5.0, 0.5)])
def test_relax_refuses_a_constraint_that_it_cannot_apply(constraint):
    atoms = silicon()
    atoms.set_constraint(constraint)
    with pytest.raises(ValueError, match=type(constraint).__name__):
        ksafbb.relax(atoms, **SMALL)


@pytest.mark.slow
def test_atoms_with_different_bases_are_not_held_equivalent():
    basis = {"O": "sto-3g", "H1": "sto-3g", "H2": "6-31g"}
    mol = gto.M(atom="O 0 0 0; H1 0 0.76 0.62; H2 0 -0.76 0.62", basis=basis, verbose=0)
    relaxed = ksafbb.relax(mol, xc="hf")
    gradient = relaxed.mean_field.mol.RHF().run().nuc_grad_method().kernel()
    assert np.linalg.norm(gradient, axis=1).max() * units.Hartree / units.Bohr < 0.01


def test_bands_of_a_result_take_a_callback():
    result = ksafbb.solve(silicon(), ecut=2)
    assert ksafbb.bands(result, path="GX", npoints=2, callback=print).mean_field.e_tot == result.e_tot


@pytest.mark.slow
def test_a_step_that_overshoots_is_taken_half_back():
    """Four distant atoms fall together into two molecules, each of -1.1175 Ha in HF/STO-3G (Szabo and Ostlund)."""
    atoms = Atoms("H4", [[0, 0, 0], [0, 0, 2.5], [0, 2.6, 0], [0, 2.6, 2.9]])
    relaxed = ksafbb.relax(atoms, basis="sto-3g", xc="hf", starts=3, fmax=0.5, max_steps=40)
    assert relaxed.converged and relaxed.mean_field.e_tot == pytest.approx(2 * -1.1175, abs=3e-3)
