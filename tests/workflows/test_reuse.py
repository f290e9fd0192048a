"""What a job does with the work of earlier ones, as docs/reuse.md tells it."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase import Atoms
from systems import silicon_job

import ksafbb

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("default::UserWarning")]
OUTDIR = "prefix='si', outdir='out'"
PATH = "crystal_b\n2\n0 0 0 1\n0.5 0 0.5 1"
FROM_FILE = "&ions ion_positions='from_file' /"


def bands_job(control=OUTDIR, **changes):
    return silicon_job("bands", "bands.in", control, points=PATH, **changes)


def hydrogen_chain(labels):
    """Four atoms so far apart that their magnetic orders are distinct minima."""
    rows = "\n".join(f"{label} {index / 4} 0 0" for index, label in enumerate(labels))
    Path("job.in").write_text(
        "&control outdir='out' /\n&system ibrav=8, celldm(1)=18, celldm(2)=0.4, celldm(3)=0.4, nat=4, ntyp=2\n"
        "ecutwfc=6, ecutrho=60, occupations='smearing', degauss=0.01, nspin=2\n"
        "starting_magnetization(1)=0.5, starting_magnetization(2)=-0.5 /\n"
        f"ATOMIC_SPECIES\nH1 1 h_us.upf\nH2 1 h_us.upf\nATOMIC_POSITIONS crystal\n{rows}\nK_POINTS gamma\n"
    )
    return "job.in"


def test_bands_follow_the_last_scf_job_though_it_had_a_checkpoint_of_its_own(command):
    first = command("run", silicon_job(control=OUTDIR))
    last = command("run", silicon_job(control=OUTDIR, points="automatic\n2 1 1 0 0 0"), "--checkpoint", "run.h5")
    assert abs(first["e_tot"] - last["e_tot"]) > 1e-3
    assert command("run", bands_job())["e_tot"] == pytest.approx(last["e_tot"], abs=1e-8)


@pytest.mark.parametrize(
    ("labels", "before", "after"),
    [(["H1"] * 4, [], ["--init-guess", "random"]), (["H1", "H1", "H2", "H2"], ["--starts", 2], ["--starts", 4])],
    ids=["init_guess", "starts"],
)
def test_a_second_run_honours_another_start(labels, before, after, command):
    job = hydrogen_chain(labels)
    higher, used = command("run", job, *before), command("run", job, *after)
    shutil.rmtree("out")
    assert used["e_free"] == pytest.approx(command("run", job, *after)["e_free"], abs=1e-6)
    assert used["e_free"] < higher["e_free"] - 1e-4


@pytest.mark.parametrize("options", [{"ecut": 3}, {"basis": "sto-3g", "xc": "hf"}], ids=["plane waves", "gaussian"])
def test_a_named_checkpoint_says_that_it_wins_over_another_guess(options):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.75]])
    ksafbb.solve(atoms, checkpoint="run.h5", **options)
    with pytest.warns(UserWarning, match="run.h5 goes on, though it began with another init_guess"):
        ksafbb.solve(atoms, checkpoint="run.h5", init_guess="random", **options)


@pytest.mark.parametrize("has_checksums", [True, False], ids=["new", "release 0.1.0"])
def test_a_flipped_bit_in_the_positions_is_noticed(has_checksums, command):
    command("run", silicon_job(), "--checkpoint", "run.h5")
    with h5py.File("run.h5", "r+") as opened:
        positions = opened["system/positions"][()].tobytes()
        if not has_checksums:
            del opened["origin"], opened["system"].attrs["crc"]
    command("restart", "run.h5", "--max-cycle", 0)
    data = bytearray(Path("run.h5").read_bytes())
    data[data.index(positions) + 46] ^= 1
    Path("run.h5").write_bytes(data)
    assert not command("restart", "run.h5", status=2) and "damaged" in command.log


def test_a_damaged_outdir_is_refused_before_the_first_step(command):
    command("run", silicon_job(control=OUTDIR))
    os.truncate("out/si.ksafbb.h5", 3000)
    assert not command("run", silicon_job("relax", control=OUTDIR), status=2) and "si.ksafbb.h5" in command.log
    assert not list(Path().glob("job-*"))


def test_jobs_agree_on_an_outdir_in_the_home_folder(command, monkeypatch, folder):
    monkeypatch.setenv("HOME", str(folder / "home"))
    scf = command("run", silicon_job(control="outdir='~/scratch'"))
    assert command("run", bands_job("outdir='~/scratch'"))["e_tot"] == pytest.approx(scf["e_tot"], abs=1e-8)
    assert not Path("~").exists()


@pytest.mark.parametrize(("control", "further"), [(OUTDIR, FROM_FILE), (f"{OUTDIR}, restart_mode='restart'", "")])
def test_an_scf_job_takes_the_relaxed_positions_when_it_asks(control, further, command):
    relaxed = command("run", silicon_job("relax", "relax.in", OUTDIR, x=0.27))
    for _ in range(2):
        found = command("run", silicon_job(control=control, x=0.27, further=further))
        assert found["e_tot"] == pytest.approx(relaxed["e_tot"], abs=1e-6) and "warning" not in command.log
    unrelaxed = relaxed["steps"][0]["e_tot"]
    assert command("run", silicon_job(control=OUTDIR, x=0.27))["e_tot"] == pytest.approx(unrelaxed, abs=1e-4)
    assert unrelaxed > relaxed["e_tot"] + 1e-3


def test_positions_from_a_missing_file_are_named(command):
    command("run", silicon_job(control=OUTDIR, further=FROM_FILE))
    assert "ion_positions='from_file' finds no earlier job in out/si.ksafbb.h5" in command.log


def test_solve_says_that_it_does_not_use_the_outdir():
    with pytest.warns(UserWarning, match="solve passes over max_seconds and ion_positions"):
        ksafbb.solve(silicon_job(control=f"{OUTDIR}, max_seconds=9", further=FROM_FILE))
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_relaxation_from_the_saved_positions_goes_on_from_its_own_steps(command):
    command("run", silicon_job(control=OUTDIR, x=0.27))
    job = silicon_job("relax", control=f"{OUTDIR}, nstep=1", x=0.25, further=FROM_FILE)
    first, second = command("run", job, status=1), command("run", job, status=None)
    assert first["steps"][0]["fmax"] > 0.5 and second["steps"][:2] == first["steps"] and len(second["steps"]) == 3


def test_inputs_whose_names_hold_a_number_keep_their_own_results(command):
    for alat in (10.2, 10.4):
        command("run", silicon_job("relax", f"si_{alat}", x=0.25, alat=alat))
    assert "warning" not in command.log
    assert sorted(path.name for path in Path().glob("*.json")) == ["si_10.2-relax.json", "si_10.4-relax.json"]


@pytest.mark.parametrize(
    ("task", "flags"), [("relax", []), ("bands", ["--path", "GX", "--npoints", 2]), ("dos", ["--dos-kmesh", 1, 1, 1])]
)
def test_results_are_replaced_by_their_own_input_and_set_aside_by_another(task, flags, command):
    for alat in (10.0, 10.2):
        command(task, silicon_job(to="a/job.in", x=0.25, alat=alat), *flags)
    before = {path.suffix: path.read_bytes() for path in Path().glob("job-*")}
    assert "warning" not in command.log and not list(Path().glob("job-*.1.*"))
    command(task, silicon_job(to="b/job.in", x=0.25, alat=10.4), *flags)
    assert f"job-{task}.1.json" in command.log
    assert {path.suffix: path.read_bytes() for path in Path().glob("job-*.1.*")} == before


def test_one_input_with_another_prefix_is_another_job(command):
    for alat in (10.2, 10.4):
        command("run", silicon_job("relax", control=f"prefix='si{alat}'", x=0.25, alat=alat))
    assert Path("job-relax.1.json").exists() and "job-relaxed.1.xyz" in command.log


def test_a_resumed_relaxation_leaves_another_calculation_s_checkpoint(command):
    command("run", silicon_job(alat=10.6), "--checkpoint", "run.h5")
    saved, job = Path("run.h5").read_bytes(), silicon_job("relax", x=0.27)
    command("relax", job, "--max-steps", 1, status=1)
    assert not command("relax", job, "--checkpoint", "run.h5", status=2) and "another calculation" in command.log
    assert Path("run.h5").read_bytes() == saved


def test_bands_after_an_unfinished_relaxation_say_so(command):
    command("run", silicon_job("relax", control=f"{OUTDIR}, nstep=1", x=0.27), status=1)
    command("run", bands_job())
    assert "relaxation that has not converged" in command.log


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "job.in", "--density-cube", "out.cube"],
        ["run", "job.in", "--orbital-cube", 0, "out.cube"],
        ["compare", "job.in", "--csv", "out.csv"],
        ["relax", "job.in", "--name", "out", "--max-steps", 0],
    ],
    ids=["density", "orbital", "compare", "relax"],
)
def test_a_failed_write_names_its_file_and_leaves_the_old_one(arguments, command, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    silicon_job(x=0.25, points="gamma", ecutwfc=4)
    for name in ("out.cube", "out.csv"):
        Path(name).write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "fsync", fail)
    command(*arguments, status=2)
    assert "error: out." in command.log and "No space left" in command.log
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
def test_ranks_with_disks_of_their_own_relax_and_go_on_without_a_warning():
    program = "import ksafbb.cli; exit(any(ksafbb.cli.main(['run', 'job.in']) for _ in range(2)))"
    parts = []
    for node in ("first", "second"):
        silicon_job("relax", f"{node}/job.in", OUTDIR, x=0.251)
        parts += [":", "-n", "1", "-wdir", os.path.abspath(node), sys.executable, "-c", program]
    done = subprocess.run([Path(sys.executable).with_name("mpiexec"), *parts[1:]], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "Going on from step" in done.stdout
    assert os.listdir("second") == ["job.in"] and np.isfinite(ksafbb.restart("first/out/si.ksafbb.h5").e_tot)


def test_a_job_with_a_checkpoint_of_its_own_starts_from_its_outdir(command):
    first = command("run", silicon_job(control=OUTDIR, ecutwfc=3))
    job = Path(silicon_job(control=OUTDIR, ecutwfc=3, x=0.2551))
    job.write_text(job.read_text().replace("&electrons", "&electrons startingwfc='file'"))
    second = command("run", job, "--checkpoint", "run.h5")
    assert second["history"][0]["residual"] < first["history"][0]["residual"] / 10
    command("run", job, "--checkpoint", "run.h5")
    assert "warning" not in command.log


def test_a_job_with_a_checkpoint_of_its_own_leaves_a_foreign_file_in_its_outdir(command):
    Path("si.ksafbb.h5").write_text("notes")
    command("run", silicon_job(control="prefix='si'"), "--checkpoint", "run.h5", status=2)
    assert Path("si.ksafbb.h5").read_text() == "notes"


@pytest.mark.slow
def test_tasks_that_share_a_name_keep_each_other_s_results(command):
    job = silicon_job(ecutwfc=3), "--name", "si"
    bands = "bands", *job, "--path", "GX", "--npoints", 2
    command("relax", *job, "--max-steps", 1, "--fmax", 1e-4, status=1)
    command(*bands, status=2)
    assert "si.json holds an unfinished relaxation" in command.log
    command("relax", *job, "--fmax", 10)
    command(*bands)
    command("relax", *job, "--fmax", 10)
    assert len(json.loads(Path("si.1.json").read_text())["steps"]) == 2
    assert json.loads(Path("si.2.json").read_text())["labels"] == ["G", "X"]


def test_the_input_is_not_set_aside_with_another_job_s_results(command):
    flags = "--ecut", 2, "--kmesh", 1, 1, 1, "--smearing", 0
    command("relax", "si.xyz", *flags)
    command("relax", "si-relaxed.xyz", *flags, "--xc", "lda", "--name", "si-relax", "--output", "again.xyz")
    assert Path("si-relaxed.xyz").exists() and Path("si-relax.1.json").exists()


@pytest.mark.parametrize("change", ["external", "labels"])
def test_a_relaxation_does_not_take_another_energy_from_its_checkpoint(change):
    atoms = Atoms("H2", [[1, 1, 1], [1.8, 1, 1]], cell=[3, 3, 3], pbc=True)
    atoms.new_array("species", np.array(["H1", "H2"]))
    options = {"ecut": 3, "kmesh": (1, 1, 1), "smearing": 0, "fmax": 100, "name": "h2", "checkpoint": "h2.h5"}
    ksafbb.relax(atoms, external=lambda r: 0.1 * np.cos(r[..., 0]), **options)
    height = 0.2 if change == "external" else 0.1
    if change == "labels":
        atoms.arrays["species"] = np.array(["H2", "H1"])
    with pytest.raises(ValueError, match="checkpoint of another calculation"):
        ksafbb.relax(atoms, external=lambda r: height * np.cos(r[..., 0]), **options)


def test_a_cube_file_does_not_replace_a_pseudopotential(command):
    pseudo = Path(shutil.copy(Path(os.environ["ESPRESSO_PSEUDO"], "si_nc.upf"), "."))
    command("run", silicon_job(control="pseudo_dir='.'"), "--density-cube", pseudo, status=2)
    assert "is an input" in command.log and "<UPF" in pseudo.read_text()


def test_a_name_must_be_more_than_a_folder(command):
    command("relax", "si.xyz", "--ecut", 2, "--name", "./", status=2)
    assert "names a folder" in command.log


def test_a_relaxation_warns_if_it_has_passed_a_lower_geometry(command):
    arguments = "relax", "si.xyz", "--ecut", 2, "--kmesh", 1, 1, 1, "--smearing", 0
    record = command(*arguments)
    assert "above its step" not in command.log
    record["steps"].insert(0, record["steps"][0] | {"energy": record["energy"] - 1})
    Path("si-relax.json").write_text(json.dumps(record))
    command(*arguments)
    assert "1.00 eV above its step 0" in command.log
