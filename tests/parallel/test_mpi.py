"""Two and three processes give the results of one process with two threads."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from frugal import two_threads
from mpi_cases import orbital_order, results
from systems import path_of, upf_files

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
    with two_threads():
        return results()


@pytest.fixture(scope="module", params=[2, pytest.param(3, marks=pytest.mark.slow)])
def parallel(request, tmp_path_factory):
    """Run all that ends normally in one launch, since starting the ranks costs more than most cases."""
    folder = tmp_path_factory.mktemp("ranks")
    done = launch(request.param, Path(__file__).with_name("mpi_cases.py"), cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"ranks": request.param, "folder": folder, "messages": done.stderr}


def test_results_equal_the_serial_ones(parallel, serial):
    assert parallel["results"].keys() == serial.keys()
    for name, found in parallel["results"].items():
        for quantity, values in found.items():
            expected = pytest.approx(np.array(serial[name][quantity]), abs=1e-9 if quantity == "energy" else 1e-5)
            assert np.array(values) == expected, (name, quantity)


def test_whole_arrays_reach_every_rank_and_the_file(tmp_path):
    done = launch(3, Path(__file__).with_name("gathering_cases.py"), cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_ranks_find_the_same_orbital_order():
    program = "import mpi_cases as cases; found = cases.orbital_order(); cases.is_first_process() and print(found)"
    done = launch(2, "-c", program, cwd=Path(__file__).parent)
    assert json.loads(done.stdout) == pytest.approx(orbital_order(), abs=1e-8)


def test_an_error_that_all_ranks_learn_of_is_raised_on_each(parallel):
    causes = dict.fromkeys(("structures", "options"), "different structures or options")
    for name, cause in (causes | {"memory": "MemoryError", "file": "FileNotFoundError"}).items():
        assert [cause in raised for raised in parallel["errors"][name]] == [True] * parallel["ranks"], name


def test_bad_input_is_said_once(parallel):
    command = parallel["commands"]["bad input"]
    assert set(command["statuses"]) == {2} and command["messages"].count("error") == 1


def test_a_trajectory_that_is_extended_is_that_of_one_process(parallel):
    assert parallel["commands"]["md"] == [{"statuses": [0] * parallel["ranks"], "messages": ""}] * 2
    molecule = Atoms("H2", [[0, 0, 0], [0, 0, 0.9]], cell=[3, 3, 3], pbc=True)
    expected = ksafbb.md(molecule, ecut=4, kmesh=(1, 1, 1), temperature=300, thermostat="langevin", steps=5)
    found = json.loads(parallel["commands"]["journal"].splitlines()[-1])
    assert np.array(found["positions"]) == pytest.approx(expected.atoms.positions, abs=1e-4)


def test_a_relaxation_prints_no_warning_of_ases(parallel):
    assert parallel["commands"]["relax"] == {"statuses": [0] * parallel["ranks"], "messages": ""}
    assert "ase.parallel" not in parallel["messages"]


def test_a_calculator_makes_its_directory_on_all_ranks(parallel):
    assert (parallel["folder"] / "new" / "run.h5").exists() and parallel["messages"] == ""


@pytest.mark.parametrize(
    ("system", "options"),
    [
        ("water_box", {"ecut": 6, "ecut_density": 90, "pseudo": upf_files(O="o_us", H="h_us")}),
        ("al_fcc", {"ecut": 5, "kmesh": (2, 2, 2), "smearing": 0.02}),
    ],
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


# Where one rank alone fails, the others never join it, so it need not wait for them. A UPF file spares PySCF's import.
HEAD = f"""import os, ase, ksafbb, ksafbb.parallel.processes as processes
processes._ERROR_GRACE, rank = 0.01, int(os.environ['PMI_RANK'])
atoms = ase.Atoms('Si', cell=[2.5, 2.5, 2.5], pbc=True)
options = {{'ecut': 4, 'smearing': 0.02, 'pseudo': {upf_files(Si="si_nc")!r}}}
bad = options | {{'ecut': 4 - 5 * rank}}
"""


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("ksafbb.solve(atoms, **options, callback=lambda _: 1 / (1 - rank))", "ZeroDivisionError"),
        ("ksafbb.solve(atoms, **bad)", "ecut must be"),
        ("mf = ksafbb.solve(atoms, **options); 1 / rank; mf.stress()", "ZeroDivisionError"),
        ("mf = ksafbb.solve(atoms, **options); rank or mf.stress()", "another has ended"),
        ("mf = ksafbb.solve(atoms, **options); rank and exit(3); mf.kernel()", "another has ended"),
        ("atoms.calc = ksafbb.ase.AFBB(**bad); atoms.get_forces()", "ecut must be"),
    ],
)
def test_a_failure_on_one_rank_ends_the_job(program, cause):
    done = launch(2, "-c", HEAD + program)
    assert done.returncode and cause in done.stderr


def command_line(command, file):
    """Return a program that runs a command on `file`, which is a Python expression."""
    options = ["--ecut", "3", "--pseudo", f"Si:{upf_files(Si='si_nc')['Si']}"]
    return f"import ksafbb.cli; exit(ksafbb.cli.main([{command!r}, {file}, *{options}]))"


@pytest.mark.parametrize("failing", [0, 1])
def test_a_command_that_fails_on_one_rank_says_one_line(failing):
    files = [str(path_of("si2"))] * 2
    files[failing] = "missing.xyz"
    done = launch(2, "-c", HEAD + command_line("run", f"{files}[rank]"))
    ours = [line for line in done.stderr.splitlines() if line.startswith("ksafbb")]
    assert done.returncode == 2 and "Traceback" not in done.stderr and len(ours) == 1 and "missing.xyz" in ours[0]


def test_compare_does_not_make_a_row_of_one_ranks_error():
    fault = "from ksafbb.planewave.solvers import scf\nif rank: scf.iterate = lambda *_: 1 / 0\n"
    done = launch(2, "-c", HEAD + fault + command_line("compare", repr(str(path_of("si2")))))
    assert done.returncode == 2 and "ZeroDivisionError" in done.stderr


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
