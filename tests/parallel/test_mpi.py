"""Two and three processes give the serial results."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi_cases import results
from systems import path_of

import ksafbb

MPIEXEC = Path(sys.executable).with_name("mpiexec")  # from the mpich wheel, which the `test` extra installs
pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="no mpich wheel"),
    pytest.mark.filterwarnings("ignore:not converged"),
]


def launch(ranks, *arguments, cwd=None):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    paths = [str(Path(__file__).parent.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    return subprocess.run(command, capture_output=True, text=True, timeout=200, env=environment, cwd=cwd)


@pytest.fixture(scope="module")
def serial():
    return results()


@pytest.mark.parametrize("ranks", [2, 3])
def test_results_equal_the_serial_ones(ranks, serial):
    done = launch(ranks, Path(__file__).with_name("mpi_cases.py"))
    assert done.returncode == 0, done.stderr
    parallel = json.loads(done.stdout)
    assert parallel.keys() == serial.keys()
    for name, found in parallel.items():
        assert found.pop("energy") == pytest.approx(serial[name]["energy"], abs=1e-9), name
        for quantity, values in found.items():
            assert np.array(values) == pytest.approx(np.array(serial[name][quantity]), abs=1e-5), (name, quantity)


@pytest.mark.parametrize(
    ("system", "options"), [("water_box", {"ecut": 6}), ("al_fcc", {"ecut": 5, "kmesh": (2, 2, 2), "smearing": 0.02})]
)
def test_a_checkpoint_moves_between_any_numbers_of_ranks(system, options, tmp_path):
    path = tmp_path / "run.h5"
    ksafbb.solve(path_of(system), **options, max_cycle=2, checkpoint=path)
    for ranks in (3, 2):
        done = launch(ranks, "-m", "ksafbb", "restart", path, "--max-cycle", 1, "--json")
        assert (
            done.returncode == 1 and json.loads(done.stdout)["converged"] is False and done.stderr.count("warning") == 1
        )
    resumed, whole = ksafbb.restart(path), ksafbb.solve(path_of(system), **options)
    assert resumed.e_free == pytest.approx(whole.e_free, abs=1e-8) and resumed.evaluations <= whole.evaluations + 4


def test_bad_input_is_said_once():
    done = launch(2, "-m", "ksafbb", "run", path_of("water_box"), "--init-guess", "none")
    assert done.returncode == 2 and done.stderr.count("error") == 1


def test_an_error_on_one_rank_ends_all():
    fails_on_second = "lambda _: 1 / (1 - int(os.environ['PMI_RANK']))"
    program = f"import os, ksafbb; ksafbb.solve({str(path_of('water_box'))!r}, ecut=6, callback={fails_on_second})"
    done = launch(2, "-c", program)
    assert done.returncode and "ZeroDivisionError" in done.stderr


HEAD = "import ksafbb, os\nfrom ase.build import bulk\nrank, atoms = int(os.environ['PMI_RANK']), bulk('Si')\n"


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("atoms.positions[1, 0] += 0.1 * rank; ksafbb.solve(atoms, ecut=4)", "different structures or options"),
        ("ksafbb.solve(atoms, ecut=4, conv_tol=1e-6 / (1 + rank))", "different structures or options"),
        ("ksafbb.solve(atoms, ecut=4, max_memory=1 + 1000 * rank)", "MemoryError"),
        ("ksafbb.solve(atoms, ecut=4 - 5 * rank)", "ecut must be"),
        ("ksafbb.solve(atoms, ecut=4).write_density('/missing/rho.cube')", "FileNotFoundError"),
        ("mf = ksafbb.solve(atoms, ecut=4); 1 / rank; mf.stress()", "ZeroDivisionError"),
        ("mf = ksafbb.solve(atoms, ecut=4); rank or mf.stress()", "another has ended"),
        ("mf = ksafbb.solve(atoms, ecut=4); rank and exit(3); mf.kernel()", "another has ended"),
        ("atoms.calc = ksafbb.ase.AFBB(ecut=4 - 5 * rank); atoms.get_forces()", "ecut must be"),
    ],
)
def test_no_failure_hangs_the_job(program, cause):
    done = launch(2, "-c", HEAD + program)
    assert done.returncode and cause in done.stderr


@pytest.mark.parametrize("failing", [0, 1])
def test_a_command_that_fails_on_one_rank_says_one_line(failing):
    files = [str(path_of("water_box"))] * 2
    files[failing] = "missing.xyz"
    done = launch(2, "-c", HEAD + f"import ksafbb.cli; exit(ksafbb.cli.main(['run', {files}[rank], '--ecut', '4']))")
    ours = [line for line in done.stderr.splitlines() if line.startswith("ksafbb")]
    assert done.returncode == 2 and "Traceback" not in done.stderr and len(ours) == 1 and "missing.xyz" in ours[0]


def test_compare_does_not_make_a_row_of_one_ranks_error():
    fault = "from ksafbb.planewave.solvers import scf\nif rank: scf.iterate = lambda *_: 1 / 0\n"
    command = f"import ksafbb.cli; exit(ksafbb.cli.main(['compare', {str(path_of('water_box'))!r}, '--ecut', '4']))"
    done = launch(2, "-c", HEAD + fault + command)
    assert done.returncode == 2 and "ZeroDivisionError" in done.stderr


def test_a_calculator_makes_its_directory_on_all_ranks(tmp_path):
    options = f"ecut=4, directory={str(tmp_path / 'new')!r}, checkpoint='run.h5'"
    done = launch(2, "-c", HEAD + f"atoms.calc = ksafbb.ase.AFBB({options}); atoms.get_forces()")
    assert (done.returncode, done.stderr) == (0, "") and (tmp_path / "new" / "run.h5").exists()


def test_a_relaxation_prints_no_warning_of_ases(tmp_path):
    (path := tmp_path / "h2.xyz").write_text('2\nLattice="3 0 0 0 3 0 0 0 3"\nH 0 0 0\nH 0 0 0.9\n')
    done = launch(2, "-m", "ksafbb", "relax", path, "--ecut", 6, "--kmesh", 1, 1, 1, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_rank_says_that_it_waits_for_one_that_has_not_started_mpi(tmp_path):
    """The second rank holds back until the first has spoken."""
    log = tmp_path / "log"
    log.touch()
    program = (
        f"import time, ksafbb.parallel.processes as p\np._PATIENCE, log = 0.1, {str(log)!r}\n"
        "if not rank: os.dup2(os.open(log, os.O_WRONLY), 2)\n"
        "while rank and not os.path.getsize(log): time.sleep(0.01)\np.world()"
    )
    assert launch(2, "-c", HEAD + program).returncode == 0 and "process 0 waits" in log.read_text()
