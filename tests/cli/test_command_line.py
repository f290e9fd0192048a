import csv
import json
import shutil
import subprocess
import sys

import pytest
from pyscf.scf import RHF
from systems import ROOT, path_of, water

import ksafbb
from ksafbb.cli import main
from ksafbb.planewave.solvers import scf

BOX, WATER = str(path_of("water_box")), str(path_of("water"))


def test_run_prints_each_iteration_and_the_summary(capsys):
    assert main(["run", BOX, "--ecut", "8", "--bands", "5"]) == 0
    output, mf = capsys.readouterr().out, ksafbb.solve(BOX, ecut=8)
    assert sum(line[:5].strip().isdigit() for line in output.splitlines()) == len(mf.history)
    for word in (*mf.scf_summary, f"{mf.e_tot:.10f}", "HOMO", "gap", "residual", "feasibility error"):
        assert word in output


@pytest.mark.parametrize("verbose", [[], ["--verbose", "5"]])
def test_json_is_all_that_is_on_standard_output(verbose):
    command = [
        sys.executable,
        "-m",
        "ksafbb",
        "run",
        WATER,
        "--basis",
        "6-31g",
        "--xc",
        "hf",
        "--json",
        "--forces",
        *verbose,
    ]
    found, expected = (
        json.loads(subprocess.run(command, capture_output=True, check=True).stdout),
        RHF(water()).run(),
    )
    assert found["converged"] is True and found["e_tot"] == pytest.approx(expected.e_tot, abs=1e-7)
    assert found["forces"] == pytest.approx(-expected.nuc_grad_method().kernel(), abs=1e-5)


@pytest.mark.filterwarnings("default:not converged")
def test_materials_options_and_restart(tmp_path, capsys):
    checkpoint, cube = str(tmp_path / "run.h5"), tmp_path / "density.cube"
    options = [
        "--ecut",
        "5",
        "--kmesh",
        "2",
        "2",
        "2",
        "--smearing",
        "0.02",
        "--no-symmetry",
        "--checkpoint",
        checkpoint,
    ]
    assert main(["run", str(path_of("al_fcc")), *options, "--max-cycle", "2"]) == 1
    assert "NOT converged" in capsys.readouterr().out
    assert main(["restart", checkpoint, "--json", "--stress", "--density-cube", str(cube)]) == 0
    found = json.loads(capsys.readouterr().out)
    mf = ksafbb.solve(path_of("al_fcc"), ecut=5, kmesh=(2, 2, 2), smearing=0.02)
    assert found["e_free"] == pytest.approx(mf.e_free, abs=1e-7) and found.pop("stress") == pytest.approx(
        mf.stress(), abs=1e-6
    )
    assert found.pop("pressure") == pytest.approx(-29421.0 * mf.stress().trace() / 3, abs=0.03)  # GPa
    assert all(hasattr(mf, key) for key in found) and cube.stat().st_size


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "missing.xyz"], "No such file"),
        (["run", "."], "directory"),
        (["run", WATER, "--ecutt", "5"], "did you mean --ecut"),
        (["run", WATER, "--ecut", "a"], "invalid float"),
        (["run", WATER, "--xc", "b3lip"], "did you mean 'b3lyp"),
        (["run", WATER, "--basis", "cc-pvdx"], "no basis"),
        (["run", WATER, "--spin", "1"], "does not fit"),
        (["run", WATER, "--stress"], "periodic"),
        (["run", BOX, "--max-memory", "10"], "needs"),
        (["run", BOX, "--density-cube", BOX], "not overwritten"),
        (["run", BOX, "--density-cube", "a.cube", "--orbital-cube", "0", "a.cube"], "not overwritten"),
        (["run", BOX, "--density-cube", str(ROOT / "tests/data/checkpoints/v1_planewave.h5"), "--ecut", "0"], "HDF5"),
        (["compare", BOX, "--init-guess", "atomc"], "did you mean 'atomic'"),
        (["restart", WATER], "not a ksafbb checkpoint"),
        (["compare", BOX, "--xc", "vv10"], "unsupported"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(arguments, cause, capsys):
    with pytest.raises(SystemExit) as raised:
        sys.exit(main(arguments))
    output, errors = capsys.readouterr()
    assert raised.value.code == 2 and not output and errors.count("\n") == 1 and cause in errors


def test_help_imports_nothing_heavy():
    program = "import sys, ksafbb.cli; ksafbb.cli.arguments.make_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("starts", [[], ["--starts", "2"]])
@pytest.mark.parametrize("system", [[BOX, "--ecut", "6"], [WATER, "--basis", "sto-3g", "--xc", "hf"]])
def test_compare_starts_every_solver_alike(system, starts, capsys):
    assert main(["compare", *system, *starts, "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [row["solver"] for row in rows] == ["scf", "afbb-plain", "afbb"]
    assert [row["e_initial"] for row in rows] == pytest.approx([rows[0]["e_initial"]] * 3, abs=1e-4)
    assert all(row["converged"] == row["starts"] and row["relative_error"] < 1e-8 for row in rows)


def test_compare_survives_a_failing_solver_and_writes_its_files(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(scf, "iterate", lambda *_: 1 / 0)
    structure = shutil.copy(BOX, tmp_path / "=$x^^$.xyz")
    assert (
        main(["compare", str(structure), "--ecut", "6", "--csv", f"{tmp_path}/t.csv", "--plot", f"{tmp_path}/t.png"])
        == 0
    )
    assert "failed: ZeroDivisionError" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["converged"] for row in rows] == ["0", "1", "1"] and rows[0]["system"] == "'=$x^^$"
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
