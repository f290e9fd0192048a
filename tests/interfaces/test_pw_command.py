"""ksafbb-pw without Quantum ESPRESSO: its flags, its text as ASE reads it, its failures, and one job after another."""

import io
import json
import os
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import ase.io
import numpy as np
import pytest
from ase import units
from pw_jobs import PATH, SAVES, copy_of_pw_x, energies, figures, in_xml, levels, run, silicon
from save_references import TETRAHEDRA, nscf_input

import ksafbb
from ksafbb.interfaces.pw_command import main
from ksafbb.io.pw_save.reader import SavedJob
from ksafbb.workflows.relaxation import descent

pytestmark = [
    pytest.mark.usefixtures("beside_pseudos"),
    pytest.mark.filterwarnings("default::UserWarning"),  # the command prints them
]
# pw.x 7.5's, for silicon() and along PATH after it.
ENERGY = -18.70941540
BANDS = [-5.3830, 6.4654, 6.4654, 6.4654, -4.5788, 2.5258, 5.6554, 5.6554]
BANDS += [-3.0817, -0.5196, 5.1845, 5.1845, -1.2820, -1.2820, 3.4965, 3.4965]
ALONG_PATH = silicon("calculation='bands'", kpoints=PATH)
COBALT_OXIDE = """\
&control pseudo_dir='{folder}' /
&system
  ibrav=2, celldm(1)=8.3, nat=2, ntyp=2, ecutwfc=25, ecutrho=150
  nspin=2, starting_magnetization(1)=0.5, occupations='smearing', degauss=0.01
/
&electrons conv_thr=1e-5 /
ATOMIC_SPECIES
Co 59 Co_pbe_v1.2.uspp.F.UPF
O 16 O.pbe-n-kjpaw_psl.0.1.UPF
ATOMIC_POSITIONS alat
Co 0 0 0
O 0.5 0.5 0.5
K_POINTS automatic
2 2 2 0 0 0
HUBBARD ortho-atomic
U Co-3d 6
"""


def read(text):
    return ase.io.read(io.StringIO(text), ":", format="espresso-out")


def iterations(text):
    return figures(r"convergence has been achieved in +(\d+)", text)[-1]


def test_ase_reads_pw_xs_figures_from_the_text():
    text = run((SAVES / "sic.in").read_text(), flags=("-nk", "2", "--ntg=1", "-ndiag", "1", "-inp"))
    (atoms,), theirs = read(text), SavedJob.read(SAVES / "sic.save")
    assert atoms.positions / units.Bohr == pytest.approx(theirs.crystal.positions, abs=1e-5)
    assert atoms.get_potential_energy() / units.Hartree == pytest.approx(in_xml(theirs.path, "*/etot")[0], abs=2e-4)
    forces, stress = atoms.get_forces() * units.Bohr, atoms.get_stress(voigt=False) * units.Bohr**3
    assert forces.ravel() / units.Hartree == pytest.approx(in_xml(theirs.path, "forces"), abs=2e-4)
    assert -stress.ravel() / units.Hartree == pytest.approx(in_xml(theirs.path, "stress"), abs=1e-5)
    assert atoms.calc.get_eigenvalues(1, 1) == pytest.approx(theirs.levels[1, 1] * units.Hartree, abs=5e-3)
    assert atoms.get_magnetic_moments() == pytest.approx(in_xml(theirs.path, "*/*/SiteMagnetization"), abs=0.01)
    terms = figures(r"(?:contribution|contrib\..*|Hubbard energy) += +(\S+) Ry", text)
    assert terms.sum() == pytest.approx(energies(text)[0], abs=1e-7)
    assert text.count("estimated scf accuracy") == text.count("iteration #") == iterations(text)
    assert "This is ksafbb" in text[:200] and text.count("!") == 1 and "JOB DONE" in text[-100:]


def test_standard_input_and_the_default_names_carry_a_chain(monkeypatch, capsys):
    monkeypatch.setenv("ESPRESSO_TMPDIR", "scratch")
    for job in (silicon("title='a <b> & \"c\"! ATOMIC_POSITIONS'"), ALONG_PATH):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(job.encode())))
        assert main([]) == 0
        ElementTree.parse("scratch/pwscf.xml")
    scf, bands = capsys.readouterr().out.split("JOB DONE")[:2]
    assert len(read(scf)) == scf.count("!") == 1 and energies(scf) == pytest.approx([ENERGY], abs=2e-4)
    assert levels(bands) == pytest.approx(BANDS, abs=0.01)
    assert os.listdir() == ["scratch"] and sorted(os.listdir("scratch")) == ["pwscf.save", "pwscf.xml"]


@pytest.mark.parametrize("calculation", ["relax", "vc-relax"])
def test_ase_reads_every_step_of_a_relaxation(calculation):
    text = run(silicon(f"calculation='{calculation}'", kpoints="automatic\n2 2 2 1 1 1", x=0.26))
    frames, saved = read(text), SavedJob.read(Path("pwscf.save")).crystal
    (count,) = figures(r"bfgs converged in +(\d+)", text)
    steps = ElementTree.parse("pwscf.xml").findall("step/total_energy/etot")
    assert len(steps) == count > 2 and len(frames) == count + (calculation == "vc-relax")
    assert [2 * float(step.text) for step in steps] == pytest.approx(energies(text)[: len(steps)], abs=1e-8)
    assert frames[0].get_volume() == pytest.approx((10.3 * units.Bohr) ** 3 / 4)
    assert frames[-1].cell.array / units.Bohr == pytest.approx(saved.cell, abs=1e-5)
    assert frames[-1].get_scaled_positions()[1] == pytest.approx(0.25, abs=1e-3)
    assert (abs(frames[-1].get_volume() - frames[0].get_volume()) > 0.1) == (calculation == "vc-relax")
    assert re.search(r"Begin final coordinates.*\nSi( +0\.0+){3}( +0){3}\n.*End final coordinates", text, re.DOTALL)
    assert sorted(os.listdir()) == ["job.in", "pwscf.save", "pwscf.xml"]


@pytest.mark.parametrize(
    "job, cause",
    [
        (silicon().replace("si_nc", "nowhere"), "file nowhere.upf not found"),
        (silicon("calculation='vc-md'"), "calculation='vc-md' is not supported"),
        (silicon("disk_io='some'"), "disk_io='some' is none of"),
        (silicon(system="lspinorb=.true., noncolin=.true."), "fully relativistic"),
        (silicon().replace("ecutwfc=8", ""), "ecutwfc is not set"),
        (ALONG_PATH, "no ground state to start from"),
        (silicon("calculation='nscf'", "input_dft='pbe0'"), "no ground state to start from"),
        ("&control /", "&system is missing"),
    ],
    ids=range(8),
)
def test_an_error_has_pw_xs_block_and_status(job, cause):
    text = run(job, status=1)
    assert re.search(rf"%{{78}}\n +Error in routine .*\n.*{cause}.*\n %{{78}}", text) and "JOB DONE" not in text
    assert cause in Path("CRASH").read_text() and not os.path.exists("pwscf.save")


@pytest.mark.parametrize("words", [["job.in"], ["-nk"], ["-nk", "two"], ["-ipi", "x"], ["-in", "nowhere.in"]], ids=str)
def test_bad_flags_are_errors(words, capsys):
    assert main(words) == 1 and words[-1 if "-in" in words else 0] in capsys.readouterr().out


def test_a_run_that_has_not_converged_stops_a_script():
    text = run(silicon(electrons="electron_maxstep=1"), status=2)
    assert "convergence NOT achieved after   1 iterations" in text and "!" not in text
    assert "has not converged" in run(ALONG_PATH)
    assert len(energies(run(silicon(electrons="electron_maxstep=1, scf_must_converge=.false.")))) == 1
    run(silicon("calculation='relax'", electrons="electron_maxstep=1", x=0.27), status=2)
    text = run(silicon("calculation='relax', nstep=1", x=0.27), status=3)
    assert "The maximum number of steps has been reached" in text and "final coordinates" not in text


@pytest.mark.parametrize("cause", ["Maximum CPU time exceeded", "Program stopped by user request"], ids=len)
def test_a_stopped_job_goes_on(cause):
    if "user" in cause:
        Path("pwscf.EXIT").touch()
    assert cause in (text := run(silicon("max_seconds=1e-9" * ("time" in cause)), status=255))
    assert sorted(os.listdir()) == ["job.in", "pwscf.ksafbb.h5"]
    assert "restart_mode='restart' goes on" in " ".join(text.split())
    assert "holds no converged ground state" in run(ALONG_PATH, status=1)
    assert energies(run(silicon("restart_mode='restart'"))) == pytest.approx([ENERGY], abs=2e-4)
    before = Path("pwscf.save/data-file-schema.xml").read_text()
    if "user" in cause:
        Path("pwscf.EXIT").touch()
    assert cause in run(ALONG_PATH.replace("'bands'", "'bands' " + "max_seconds=1e-9" * ("time" in cause)), status=255)
    assert Path("pwscf.save/data-file-schema.xml").read_text() == before and not [*Path().glob(".*")]


def stopped_after_two_steps(job, monkeypatch):
    write = ksafbb.interfaces.pw_command._write

    def stopping(text):
        if "number of scf cycles    =   2" in text:
            Path("pwscf.EXIT").touch()
        write(text)

    with monkeypatch.context() as patch:
        patch.setattr(ksafbb.interfaces.pw_command, "_write", stopping)
        return run(job, status=255)


@pytest.mark.parametrize("is_killed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_stopped_relaxation_goes_on_from_its_last_step(is_killed, monkeypatch):
    job = silicon("calculation='relax' MODE", x=0.27)
    first = stopped_after_two_steps(job.replace("MODE", ""), monkeypatch)
    if is_killed:  # which leaves the steps alone
        os.remove("pwscf.ksafbb.h5")
    second = run(job.replace("MODE", "restart_mode='restart'"))
    assert len(energies(first)) == 2 and energies(second)[0] < energies(first)[-1] + 1e-5
    assert figures(r"bfgs converged in +(\d+)", second) > len(energies(second))
    assert read(second)[-1].get_scaled_positions()[1] == pytest.approx(0.25, abs=1e-3)


def test_a_collapsed_cell_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(descent, "_LEAST_VOLUME", 100.0)
    text = run(silicon("calculation='vc-relax'", kpoints="gamma"), status=3)
    assert "the cell has collapsed" in text and "maximum number of steps" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "control, electrons, x, goes_on",
    [
        ("restart_mode='restart'", "", 0.28, True),
        ("", "startingpot='file'", 0.28, False),
        ("", "startingpot='file'", 0.27, False),
    ],
    ids=range(3),
)
def test_an_edited_input_takes_a_stopped_relaxations_place(control, electrons, x, goes_on, monkeypatch):
    first = stopped_after_two_steps(silicon("calculation='relax'", x=0.27), monkeypatch)
    second = run(
        silicon(f"calculation='relax', nstep=0, {control}", electrons=electrons, x=x), status=0 if goes_on else 3
    )
    assert (energies(second)[0] < energies(first)[0] - 1e-3) == goes_on


def test_a_job_that_has_ended_is_run_again_from_the_atoms():
    assert iterations(run(silicon("prefix='si'"))) > 2
    run(silicon("prefix='si'", electrons="electron_maxstep=1"), status=2)


@pytest.mark.parametrize("earlier", ["pwscf.save", "pwscf.ksafbb.h5"])
def test_a_restart_keeps_its_cell_in_a_loop_over_lattice_constants(earlier):
    run(silicon("prefix='pwscf'").replace("10.3", "10.0"))
    os.utime("pwscf.ksafbb.h5", 2 * (0 if earlier == "pwscf.save" else 2**32,))
    text = run(silicon("restart_mode='restart'", x=0.27))
    assert energies(text) == pytest.approx([ENERGY], abs=2e-4) and "keeps this input's cell" in text


def test_a_stated_pseudo_dir_has_no_substitute(monkeypatch):
    monkeypatch.setenv("ESPRESSO_PSEUDO", "../pseudos")
    assert "si_nc.upf not found" in run(silicon().replace("../pseudos", "mistyped"), status=1)
    run(silicon(kpoints="gamma").replace("pseudo_dir='../pseudos'", ""))


@pytest.mark.slow
def test_an_orbital_order_has_its_own_kpoints_in_the_text(tables):
    text = run(COBALT_OXIDE.format(folder=tables / "pseudos" / "sssp"))
    first, last = figures(r"(\d+) Sym. Ops", text)
    assert first == 48 > last == in_xml("pwscf.save", "symmetries/nsym")[0]
    calculator, saved = read(text)[0].calc, SavedJob.read(Path("pwscf.save")).levels
    assert len(calculator.get_k_point_weights()) == saved.shape[1] > 3
    assert calculator.get_eigenvalues(3, 1) == pytest.approx(saved[1, 3] * units.Hartree, abs=1e-3)


@pytest.mark.parametrize(
    "disk_io, files", [("none", None), ("minimal", 1), ("nowf", 5), ("low", 7)], ids=lambda value: str(value)
)
def test_disk_io_says_what_is_written(disk_io, files):
    run(silicon(f"disk_io='{disk_io}', outdir='out'", kpoints="gamma"))
    assert len(os.listdir("out/pwscf.save")) == files if files else not os.listdir("out")
    assert os.path.exists("out/pwscf.ksafbb.h5") == (disk_io == "low")


def test_a_second_job_leaves_nothing_of_the_first(monkeypatch):
    run(silicon(system="nspin=2, tot_magnetization=0"))
    monkeypatch.setenv("KSAFBB_SAVE_FORMAT", "dat")
    run(silicon(kpoints="gamma"))
    assert [name for name in os.listdir("pwscf.save") if "wfc" in name or "hdf5" in name] == ["wfc1.dat"]
    assert in_xml("pwscf.save", "*/*/npw") == [(113 + 1) // 2]  # pw.x keeps half of the sphere


def test_the_newer_of_the_folder_and_the_checkpoint_counts():
    run(silicon(x=0.27))
    Path("scf.in").write_text(silicon("prefix='pwscf'"))
    ksafbb.run("scf.in")
    for age, name in ((0, "pwscf.ksafbb.h5"), (2**32, "pwscf.ksafbb.h5")):
        os.utime(name, (age, age))
        text = run(ALONG_PATH)
        assert (levels(text) == pytest.approx(BANDS, abs=0.01)) == bool(age)
        assert ("the positions and the cell are those in pwscf.save" in text) != bool(age)


def test_levels_follow_from_pw_xs_density_with_paw_spin_and_u():
    text = copy_of_pw_x("sic").replace("prefix=", "calculation='nscf', prefix=")
    assert "spin up/dw Fermi energies" in run(text)
    mine, theirs = SavedJob.read(Path("sic.save")), SavedJob.read(SAVES / "sic.save")
    assert mine.levels == pytest.approx(theirs.levels, abs=2e-4)
    assert mine.fermi_levels == pytest.approx(theirs.fermi_levels, abs=2e-4)
    assert "holds 8.0000 electrons, and this job has 7" in run(text.replace("nat=2", "nat=2, tot_charge=1"), status=1)


@pytest.mark.parametrize("kind", TETRAHEDRA)
def test_tetrahedra_give_pw_xs_fermi_level_at_another_cutoff(kind):
    copy_of_pw_x("al")
    expected = json.loads((SAVES / "fermi_levels.json").read_text())[kind]
    assert figures(r"the Fermi energy is +(\S+)", run(nscf_input(kind))) == pytest.approx([expected], abs=2e-3)


@pytest.mark.parametrize("keyword", ["startingpot", "startingwfc"])
def test_pw_xs_folder_shortens_a_run(keyword):
    job = (SAVES / "sic.in").read_text().replace("1e-10", "1e-6").replace("ecutrho=80", "ecutrho=90")
    cold = run(job.replace("prefix='sic'", "prefix='cold'"))
    copy_of_pw_x("sic")
    warm = run(job.replace("conv_thr", f"{keyword}='file', conv_thr"))
    assert "from file" in warm.partition("Smooth grid")[2] and iterations(warm) <= iterations(cold) / 2
    assert energies(warm) == pytest.approx(energies(cold), abs=1e-5)


def test_a_spin_without_electrons_has_its_levels():
    job = silicon(system="nspin=2, tot_magnetization=8", kpoints="gamma")
    up, down = np.reshape(levels(run(job)), (2, 8))
    again = np.reshape(levels(run(job.replace("pseudo_dir", "calculation='bands', pseudo_dir"))), (2, 8))
    assert again == pytest.approx(np.array([up, down]), abs=5e-3) and down[0] > up[0] + 1


@pytest.mark.filterwarnings("ignore:the functionals are mixed")
def test_a_slabs_dipole_is_printed_as_by_pw_x(beside_pseudos):
    jobs = SAVES.parent / "analysis"
    theirs = json.loads((jobs / "pw_x.json").read_text())["polar_slab"]["dipole"]
    text, number = run((jobs / "polar_slab.in").read_text()), r"-?\d+\.\d+"
    ours = text[text.index("     Adding external") :][: len(theirs)]
    assert re.sub(r"\d", "0", ours) == re.sub(r"\d", "0", theirs)
    assert figures(number, ours) == pytest.approx(figures(number, theirs), abs=5e-4)
    assert in_xml("pwscf.save", "electric_field/dipoleInfo/dipole") == pytest.approx(-0.1048, abs=2e-4)
