"""`ksafbb relax`, `bands` and `dos`, and pw.x's inputs for them, beside pw.x's results."""

import csv
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.constraints import FixAtoms, FixScaled
from systems import ROOT, path_of, silicon, silicon_job
from task_references import TASKS, differences

import ksafbb
from ksafbb.cli import main
from ksafbb.io.job import task_of
from ksafbb.workflows.relaxation.strains import free_strains

SILICON = ["si.xyz", "--ecut", "5", "--kmesh", "2", "2", "2"]
SLOW = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture
def job(request, monkeypatch):
    """The input, and pw.x's result."""
    path = TASKS / f"{request.param}.in"
    if path.parent.name != "small":
        monkeypatch.setenv("ESPRESSO_PSEUDO", str(request.getfixturevalue("tables") / "pseudos" / path.parent.name))
    return path, json.loads(path.with_name("pw_x.json").read_text())[path.stem]


def edited(name, *changes, to="job.in"):
    text = (TASKS / "small" / f"{name}.in").read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    Path(to).write_text(text)
    return to


def hydrogen(calculation, lattice, cards=""):
    Path("job.in").write_text(
        f"&control calculation='{calculation}', prefix='h' /\n"
        f"&system a=4, ibrav={lattice}, nat=2, ntyp=1, ecutwfc=8, ecutrho=100 /\n{cards}\n"
        "ATOMIC_SPECIES\nH 1 h_us.upf\nATOMIC_POSITIONS angstrom\nH 0 0 0\nH 0.75 0 0\n"
    )
    return "job.in"


@pytest.mark.parametrize(
    "job",
    [
        *(f"small/{name}.bands" for name in ("sic", "al", "oxygen")),
        *(pytest.param(f"{name}.bands", marks=SLOW) for name in ("dojo/si", "dojo/fe", "sssp/al")),
    ],
    indirect=True,
)
def test_a_bands_job_after_its_scf_job(job, command):
    path, expected = job
    command("run", str(path).replace(".bands", ""))
    saved = {file: file.read_bytes() for file in Path("out").iterdir()}
    found, theirs = command("run", path), np.array(expected["energies"])
    errors = abs(np.array(found["energies"]) + found["reference"] - theirs)
    assert errors[theirs < expected["top"] + 5].max() < 0.005 and "warning" not in command.log
    assert found["reference"] == pytest.approx(expected["top"], abs=0.005)
    assert "G" in found["labels"] and {file: file.read_bytes() for file in Path("out").iterdir()} == saved


@pytest.mark.parametrize(
    "job",
    [
        *("small/water", "small/si_cell"),
        *(pytest.param(f"dojo/{name}", marks=SLOW) for name in ("ethylene", "h_on_al", "alp_triclinic")),
    ],
    indirect=True,
)
def test_a_relaxation_ends_where_pw_x_does(job, command):
    path, expected = job
    found, start = command("run", path), ksafbb.read(path)
    energy, length = differences(found, expected)
    assert energy < 1e-4 and length < 0.01 and len(found["steps"]) < expected["steps"]
    end = ksafbb.read(f"{path.stem}-relaxed.xyz")
    assert (
        end.positions == pytest.approx(np.array(found["positions"]), abs=1e-7)
        and end.info["ecut"] == start.info["ecut"]
    )
    for fixed in start.constraints:
        assert end.positions[fixed.index] == pytest.approx(start.positions[fixed.index], abs=1e-7) and end.constraints


@SLOW
def test_the_gap_of_silicon(tables, command):
    bulk("Si", a=5.47).write("si.cif")
    found = command("bands", "si.cif", "--pseudo", tables / "pseudos" / "dojo", "--kmesh", 7, 7, 7)
    assert found["gap"] == pytest.approx(0.608, abs=0.01) and not found["direct"]


def test_a_molecule_in_a_gaussian_basis_keeps_its_symmetry(command, real_plots):
    """HF/STO-3G ammonia has bonds of 1.033 Å and angles of 104.2 degrees (Hehre, Radom, Schleyer and Pople, 1986)."""
    start = molecule("NH3")
    start.rotate(25, (1, 2, 3))
    start.write("nh3.xyz")
    command("relax", "nh3.xyz", "--basis", "sto-3g", "--xc", "hf", "--fmax", 0.002)
    end = ksafbb.read("nh3-relaxed.xyz")
    bonds = end.get_distances(0, [1, 2, 3])
    assert bonds == pytest.approx(1.033, abs=1e-3) and np.ptp(bonds) < 1e-5
    assert end.get_angle(1, 0, 2) == pytest.approx(104.2, abs=0.15)
    assert len(ase.io.read("nh3-relax.traj", ":")) == len(Path("nh3-relax.csv").read_text().splitlines()) - 1


@pytest.mark.filterwarnings("default:the electrons break", "default:the relaxation has not")
def test_a_jahn_teller_molecule_leaves_its_symmetry(command):
    """An equilateral H3 has one electron in a pair of degenerate orbitals."""
    Atoms("H3", [[0, 0, 0], [1, 0, 0], [0.5, 0.75**0.5, 0]]).write("h3.xyz")
    for _ in range(2):
        command("relax", "h3.xyz", "--basis", "sto-3g", "--xc", "hf", "--spin", 1, "--max-steps", 1, status=1)
    sides = ksafbb.read("h3-relaxed.xyz").get_all_distances()[np.triu_indices(3, 1)]
    assert np.ptp(sides) > 0.1 and len(ase.io.read("h3-relax.traj", ":")) == 3


@pytest.mark.filterwarnings("default:the relaxation has not")
def test_a_poscar_s_flags_reach_the_relaxed_structure(command):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.8]], cell=[3, 3, 4, 90, 90, 120], pbc=True)
    atoms.set_constraint([FixAtoms([0]), FixScaled([1], [True, True, False])])
    atoms.write("POSCAR")
    command("relax", "POSCAR", "--ecut", 4, "--kmesh", 1, 1, 1, "--smearing", 0, "--max-steps", 0, status=1)
    assert ksafbb.read("POSCAR-relaxed.xyz").constraints[0].mask.tolist() == [True, True, False]


@pytest.mark.parametrize(("lattice", "count"), [("1", 1), ("6, c=4", 2), ("8, b=4, c=4", 3), ("0", 6)])
def test_a_kept_ibrav_has_its_own_parameters_though_the_cell_is_cubic(lattice, count):
    cell = "CELL_PARAMETERS alat\n1 0 0\n0 1 0\n0 0 1" * (lattice == "0")
    atoms = ksafbb.read(hydrogen("vc-relax", lattice, f"&cell cell_dofree='ibrav' /\n{cell}"))
    assert np.trace(free_strains(atoms, task_of(atoms.info)["strains"])) == pytest.approx(count)


def test_a_path_has_pw_x_s_letters_and_may_be_an_nscf_job_s(command):
    """The points are those that pw.x 6.7 prints."""
    lattice, path = "8, b=3, c=3.5", "K_POINTS tpiba_b\n3\nX 1\nT 1\nZ 1"
    command("run", hydrogen("scf", lattice))
    found = command("run", hydrogen("nscf", lattice, path))
    assert found["kpoints"] == [[0.5, 0, 0], [0, 0.5, 0.5], [0, 0, 0.5]] and found["path"] == "XTZ"
    for flag, value in (("--smearing", 0.01), ("--checkpoint", "h.h5")):
        assert not command("run", "job.in", flag, value, status=2) and flag[2:] in command.log
    command("run", hydrogen("scf", "10, b=6, c=5"))
    assert not command("run", hydrogen("bands", "10, b=6, c=5", path), status=2) and "letters" in command.log


def test_a_fixed_moment_has_two_fermi_levels(command, real_plots):
    Atoms("H", cell=[1.6] * 3, pbc=True).write("h.xyz")
    found = command("dos", "h.xyz", "--ecut", 6, "--kmesh", 2, 2, 2, "--spin", 0.4, "--dos-kmesh", 4, 4, 4)
    counts = np.cumsum(found["dos"], axis=1) * 0.01
    filled = [np.interp(end, found["energies"], row) for end, row in zip(found["fermi_levels"], counts, strict=True)]
    assert filled == pytest.approx([0.7, 0.3], abs=0.01) and max(found["fermi_levels"]) == 0


def test_a_hybrid_s_checkpoint_has_a_dos(command):
    Atoms("O", cell=[4, 4, 4], pbc=True).write("o.xyz")
    command("run", "o.xyz", "--ecut", 6, "--xc", "pbe0", "--spin", 2, "--checkpoint", "o.h5", "--conv-tol", 1e-5)
    saved, found = Path("o.h5").read_bytes(), command("dos", "o.h5")
    assert found["electrons"] == pytest.approx(6, abs=1e-4) and found["cbm"] and Path("o.h5").read_bytes() == saved


def test_the_relaxed_structure_has_the_moments_that_a_search_found(command):
    """A lone hydrogen atom is a doublet."""
    Atoms("H", cell=[4, 4, 4], pbc=True).write("h.xyz")
    found = command("relax", "h.xyz", "--ecut", 4, "--kmesh", 1, 1, 1, "--smearing", 0.002, "--starts", 2)
    assert found["magnetic_moment"] == pytest.approx(1, abs=0.01)
    assert ksafbb.read("h-relaxed.xyz").get_initial_magnetic_moments().any()


@pytest.mark.filterwarnings("ignore:the system looks metallic")  # the displaced atom closes the gap
def test_a_killed_relaxation_goes_on_to_the_same_structure(command):
    silicon(0.08).write("si.xyz")
    arguments = ["relax", *SILICON, "--smearing", "0", "--fmax", "0.0005", "--checkpoint", "si.h5"]
    with subprocess.Popen([sys.executable, "-m", "ksafbb", *arguments], stdout=subprocess.PIPE, text=True) as run:
        next(line for line in run.stdout if line.startswith("    1 "))
        run.send_signal(signal.SIGKILL)
    resumed = command(*arguments)
    assert "Going on from step" in command.log
    whole = command(*arguments[:-2], "--name", "whole")
    assert resumed["positions"] == pytest.approx(np.array(whole["positions"]), abs=1e-3)
    assert command("bands", "si.h5", "--path", "GX", "--npoints", 2)["e_tot"] == pytest.approx(whole["e_tot"], abs=1e-6)


@pytest.mark.filterwarnings("default:the relaxation has not")
def test_a_relaxation_that_does_not_converge_keeps_its_best_structure(command):
    silicon(0.2).write("si.xyz")
    found = command("relax", *SILICON, "--max-steps", 1, "--output", "best.vasp", "--checkpoint", "si.h5", status=1)
    assert ksafbb.restart("si.h5", verbose=0).conv_tol < 1e-7
    assert "has not converged" in command.log and found["energy"] == min(step["energy"] for step in found["steps"])
    assert ksafbb.read("best.vasp").positions == pytest.approx(np.array(found["positions"]), abs=1e-6)
    assert not command("relax", *SILICON, "--xc", "pbe", status=2) and "unfinished relaxation" in command.log


def test_later_jobs_find_the_relaxed_structure_and_a_new_job_takes_the_prefix(command):
    small = ("'vc-relax'", "'relax', prefix='si'"), ("ecutwfc = 30", "ecutwfc = 10"), ("3 3 3", "2 2 2")
    relaxed = command("run", edited("si_cell", *small))
    nscf = edited(
        "si_cell",
        *small,
        ("'relax'", "'nscf'"),
        ("nat =", "occupations='tetrahedra', nbnd=6, nat ="),
        ("2 2 2 0 0 0", "3 3 3 1 1 1"),
        to="nscf.in",
    )
    with pytest.warns(UserWarning, match="positions and the cell are those in"):
        ksafbb.run(nscf, name="nscf-dos")
    found = json.loads(Path("nscf-dos.json").read_text())
    assert found["e_tot"] == pytest.approx(relaxed["e_tot"], abs=1e-7) and found["kmesh"] == [3, 3, 3]
    assert found["electrons"] == pytest.approx(8) and found["width"] is None and np.shape(found["levels"])[2] == 6


def test_a_bands_job_needs_its_own_ground_state(command):
    assert not command("run", edited("al.bands"), status=2) and "al.ksafbb.h5 is missing" in command.log
    for cutoff in ("8", "10"):
        command("run", edited("al", ("ecutwfc = 14", f"ecutwfc = {cutoff}"), ("6 6 6", "2 2 2"), to="scf.in"))
    assert not command("run", "job.in", status=2) and "differs from this job in ecutwfc" in command.log
    text = (
        Path("job.in").read_text().partition("K_POINTS")[0] + "K_POINTS tpiba_b\n4\ngG 2\nX 0\n.5 .5 .5 3\n.1 .2 .3 1"
    )
    Path("job.in").write_text(text)
    assert command("run", "job.in", "--ecut", 5)["labels"][:6] == ["G", "", "X", "Kpt2", "", ""]


def test_the_choices_are_printed_and_the_files_agree(command, monkeypatch, real_plots):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    found = command(
        "dos", ROOT / "examples" / "silicon.cif", "--primitive", "--ecut", 3, "--dos-kmesh", 4, 4, 4, "--plot", "a.svg"
    )
    assert (
        "9 x 9 x 9 (chosen" in command.log
        and "cold, 0.01 Ha (chosen" in command.log
        and "\rk-points: 8 of 8" in command.log
    )
    rows = list(csv.DictReader(Path("silicon-dos.csv").read_text().splitlines()))
    assert [float(row["total / eV^-1"]) for row in rows] == pytest.approx(found["dos"][0]) and "Si1 p / eV^-1" in rows[
        0
    ]
    assert json.loads(Path("silicon-dos.json").read_text()) == found and Path("a.svg").stat().st_size


def test_a_width_alone_means_fermi_dirac_and_the_log_says_so(command):
    command("run", *SILICON[:3], "--smearing", 0.01)
    assert "fermi, 0.01 Ha (--smearing alone means Fermi-Dirac: --smearing-method" in command.log
    command("run", *SILICON[:3], "--smearing", 0.01, "--smearing-method", "fermi")
    assert "--smearing-method" not in command.log


def test_a_cell_that_relaxes_keeps_its_kpoints(command):
    """The start's lattice unfolds this mesh to more points than a strained one would. pw.x 7.5 ends at 60.00°."""
    job = silicon_job("vc-relax", x=0.26, alat=10.3, ecutwfc=16, points="automatic\n2 2 2 1 1 1", further="&cell /")
    found = command("run", job, "--checkpoint", "si.h5")
    assert Atoms(cell=found["cell"]).cell.angles() == pytest.approx([60] * 3, abs=0.3)
    with pytest.warns(UserWarning, match="single point"):
        first = ksafbb.solve(job)
    assert sorted(ksafbb.restart("si.h5").kweights) == pytest.approx(sorted(first.kweights))


@pytest.mark.filterwarnings("default:the k-mesh has stayed")
def test_a_cell_that_relaxes_keeps_the_mesh_of_its_kspacing(command):
    bulk("Si", a=5.9).write("si.xyz")
    arguments = "--ecut", 5, "--kspacing", 0.49, "--smearing", 0, "--cell", "--smax", 2
    found = command("relax", "si.xyz", *arguments, "--checkpoint", "si.h5")
    assert found["cell"][0][1] < 5.8 / 2 and len(ksafbb.restart("si.h5").kpts) == 3  # of a 2 x 2 x 2 mesh
    assert "kspacing gives (3, 3, 3)" in command.log


@pytest.mark.filterwarnings("default:the relaxation has not")
def test_a_cell_that_collapses_ends_the_relaxation(command):
    Atoms("He", cell=[1.0] * 3, pbc=True).write("he.xyz")
    command("relax", "he.xyz", "--ecut", 1, "--kmesh", 1, 1, 1, "--smearing", 0, "--cell", status=1)
    assert "the cell has collapsed" in command.log


def test_a_relax_job_prints_the_forces_and_the_stress_on_request(capsys):
    assert main(["run", silicon_job("relax"), "--forces", "--stress"]) == 0
    printed = capsys.readouterr().out
    assert "\nForces" in printed and "\nStress" in printed


def test_no_symmetry_concerns_the_moves_in_a_gaussian_basis(command):
    """Hydrogen's GTH table has no projector, which PySCF's gradient does not expect."""
    molecules = [Atoms("H2", [[0, 0, 0], [0, 0, 0.8 + step]]) for step in (0, 1e-3, -1e-3)]
    molecules[0].write("h2.xyz")
    flags = "--pseudo", "gth-pbe", "--xc", "hf", "--no-symmetry", "--fmax", 5
    (step,) = command("relax", "h2.xyz", *flags)["steps"]
    longer, shorter = (ksafbb.solve(atoms, pseudo="gth-pbe", xc="hf").e_tot * units.Hartree for atoms in molecules[1:])
    assert not step["symmetric"] and step["forces"][1][2] == pytest.approx((shorter - longer) / 2e-3, abs=1e-3)


@pytest.mark.parametrize("kind", ["mv", "mp", "fd"])
def test_an_nscf_job_finds_the_fermi_level_with_its_own_smearing(kind, command):
    """On the same mesh the levels are the same, and so in pw.x is the Fermi level."""
    changes = ("6 6 6", "3 3 3"), ("ecutwfc = 14", "ecutwfc = 8, nbnd = 7"), ("'cold'", f"'{kind}'")
    scf = command("run", edited("al", *changes))
    nscf = command("run", edited("al", *changes, ("'scf'", "'nscf'")))
    assert nscf["reference"] == pytest.approx(scf["mu"] * units.Hartree, abs=2e-3)


def test_run_remarks_on_a_small_cell_at_gamma(command):
    command("run", *SILICON[:3])
    assert "Gamma alone" in command.log


@pytest.mark.parametrize(
    "sample", sorted(ROOT.glob("tests/data/checkpoints/*_planewave.h5")), ids=lambda path: path.name
)
def test_an_unfinished_checkpoint_is_refused_until_it_is_finished(sample, command):
    shutil.copy(sample, "old.h5")
    assert not command("dos", "old.h5", status=2) and "ksafbb restart" in command.log
    energy = command("restart", "old.h5")["e_tot"]
    assert command("dos", "old.h5", "--kmesh", 2, 2, 2)["e_tot"] == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["relax", *SILICON, "--output", "si.xyz"], "not overwritten"),
        (["relax", *SILICON, "--output", "si.what"], "cannot write"),
        (["relax", *SILICON, "--pressure", "1"], "needs --cell"),
        (["relax", *SILICON, "--fmax", "0"], "fmax"),
        (["relax", path_of("water"), "--cell"], "molecule"),
        (["relax", path_of("water"), "--output", "water.vasp"], "cannot write this structure"),
        (["bands", *SILICON, "--csv", "si.xyz"], "not overwritten"),
        (["bands", *SILICON, "--plot", "si.jpeg"], ".png"),
        (["bands", *SILICON, "--path", "GQ"], "no point 'Q'"),
        (["bands", "si.xyz"], "need ecut"),
        (["bands", path_of("water")], "plane waves"),
        (["dos", *SILICON, "--window", "3", "1"], "lower energy first"),
        (["dos", ROOT / "tests/data/checkpoints/v2_gaussian.h5"], "Gaussian basis"),
        (["dos", ROOT / "tests/data/checkpoints/v2_planewave.h5", "--ecut", "9"], "fixes ecut"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(arguments, cause, command):
    assert not command(*arguments, status=2) and command.log.count("\n") == 1 and cause in command.log
    assert [path.name for path in Path().iterdir()] == ["si.xyz"]


@pytest.mark.parametrize(
    "change",
    [
        *(("press = 30", f"cell_dofree='{kind}'") for kind in ("x", "2Dxy")),
        ("K_POINTS", "CONSTRAINTS\n1\n'distance' 1 2\nK_POINTS"),
    ],
)
def test_other_constraints_are_refused(change, command):
    assert not command("run", edited("si_cell", change), status=2) and "not supported" in command.log


@pytest.mark.parametrize(
    ("ranks", "task"),
    [(2, ["relax", "--cell", "--fmax", "0.3", "--smax", "3"]), (3, ["dos", "--dos-kmesh", "2", "1", "1"])],
)
@pytest.mark.filterwarnings("ignore:the system looks metallic")  # the displaced atom closes the gap
def test_ranks_give_the_serial_result(ranks, task, command):
    silicon(0.1).write("si.xyz")
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable, "-m", "ksafbb"]
    arguments = [task[0], *SILICON, *task[1:], "--smearing", "0"]
    shared = json.loads(subprocess.run([*launcher, *arguments, "--json"], capture_output=True, check=True).stdout)
    alone, key = command(*arguments, "--name", "alone"), "cell" if task[0] == "relax" else "levels"
    assert shared[key] == pytest.approx(np.array(alone[key]), abs=2e-3)
