"""max_seconds and SIGTERM save and stop, and the same command goes on."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from systems import silicon, silicon_job

import ksafbb
from ksafbb.cli.console import Console

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("default::UserWarning")]
# Sends itself SIGTERM in the second iteration of the geometry that argv[1] counts.
TERMINATED = """
import os, signal, sys
from ksafbb.cli import console, main

steps, listen = [], console.Console.iteration
console.Console.step = lambda _, done, mean_field: steps.append(done)

def iteration(self, envs):
    listen(self, envs)
    if len(steps) == int(sys.argv[1]) and envs["cycle"] == 2 and os.environ.get("PMI_RANK", "1") == "1":
        os.kill(os.getpid(), signal.SIGTERM)

console.Console.iteration = iteration
main(sys.argv[2:])
"""


def until_done(command, *arguments):
    """Repeat a command that runs out of time. Returns its result, and how often it ran."""
    for runs in range(1, 100):
        found = command(*arguments, status=None)
        if command.status == 0:
            return found, runs
        assert command.status == 1 and "max_seconds" in command.log and not found["converged"]
    raise AssertionError("the runs make no progress")


@pytest.mark.parametrize(
    ("calculation", "control", "flags"),
    [
        ("scf", "outdir='out', max_seconds=1e-9", []),
        pytest.param("relax", "max_seconds=1e-9", [], marks=pytest.mark.slow),
        ("relax", "", ["--max-seconds", 0]),
    ],
)
def test_a_job_that_never_has_time_still_gets_to_its_end(calculation, control, flags, command):
    whole = command("run", silicon_job(calculation, "whole.in", x=0.252, ecutwfc=4))
    found, runs = until_done(command, "run", silicon_job(calculation, control=control, x=0.252, ecutwfc=4), *flags)
    assert runs > 3 and found["e_tot"] == pytest.approx(whole["e_tot"], abs=2e-6)
    assert not list(Path().glob("*.stopped.h5"))


def test_a_molecule_in_a_gaussian_basis_stops_and_goes_on(command):
    Atoms("LiH", [[0, 0, 0], [0, 0, 1.6]]).write("lih.xyz")
    arguments = "run", "lih.xyz", "--basis", "sto-3g", "--xc", "hf"
    found, runs = until_done(command, *arguments, "--max-seconds", 0)
    assert runs > 1 and found["e_tot"] == pytest.approx(command(*arguments)["e_tot"], abs=1e-7)


def test_python_raises_timeout_error_and_restart_goes_on():
    with pytest.raises(TimeoutError, match=r"run\.h5"):
        ksafbb.run(silicon(), ecut=3, checkpoint="run.h5", max_seconds=0)
    with pytest.raises(TimeoutError):
        ksafbb.restart("run.h5", max_seconds=0)
    assert ksafbb.restart("run.h5").e_tot == pytest.approx(ksafbb.solve(silicon(), ecut=3).e_tot, abs=1e-7)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize(
    ("calculation", "geometry", "ranks"),
    [("scf", 0, 1), *(pytest.param("relax", 1, ranks, marks=pytest.mark.slow) for ranks in (1, 2))],
)
def test_sigterm_saves_a_run_that_had_no_checkpoint(calculation, geometry, ranks, command):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2"] if ranks == 2 else []
    job = silicon_job(calculation)
    arguments = [*launcher, sys.executable, "-c", TERMINATED, str(geometry), "run", job]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert ranks == 2 or (done.returncode == -signal.SIGTERM and "SIGTERM has come" in done.stderr)
    (saved,) = Path().glob("*.stopped.h5")
    with pytest.warns(UserWarning, match="not converged after 2 cycles"):
        ksafbb.restart(saved, max_cycle=0)
    resumed, whole = command("run", job), command("run", silicon_job(calculation, "whole.in"))
    assert resumed["e_tot"] == pytest.approx(whole["e_tot"], abs=1e-6) and not os.path.exists(saved)
    if calculation == "relax":
        assert resumed["positions"] == pytest.approx(np.array(whole["positions"]), abs=1e-3)


def stretched_hydrogen():
    """Writes a molecule whose third start is an antiferromagnet below its first. Returns the arguments."""
    Atoms("H2", [[0, 0, 0], [2.3, 0, 0]], cell=[5, 3.5, 3.5], pbc=True).write("h2.xyz")
    return "h2.xyz", "--ecut", 4, "--xc", "lda", "--kmesh", 1, 1, 1, "--smearing", 0.01


@pytest.mark.slow
@pytest.mark.parametrize("task", [["run"], ["relax", "--fmax", 1]], ids=["run", "relax"])
def test_a_search_that_never_has_time_still_gets_to_its_end(task, command):
    arguments = *task, *stretched_hydrogen(), "--starts", 3
    found, _ = until_done(command, *arguments, "--max-seconds", 0)
    Path("h2-relax.json").unlink(missing_ok=True)
    assert found["e_free"] == pytest.approx(command(*arguments)["e_free"], abs=1e-6)
    assert found["magnetic_moments"][0] * found["magnetic_moments"][1] < -0.01


def test_a_stop_within_a_further_start_saves_the_first(monkeypatch, command):
    arguments, monotonic, begun = stretched_hydrogen(), time.monotonic, []
    monkeypatch.setattr(Console, "iteration", lambda _, envs: begun.append(envs["cycle"] == 0))
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 1e6 * (sum(begun) > 1))
    command("run", *arguments, "--starts", 2, "--max-seconds", 1e5, status=1)
    with pytest.warns(UserWarning, match="has not tried all its starts"):
        saved = ksafbb.bands("h2.stopped.h5", path=[[0, 0, 0], [0.5, 0, 0]]).mean_field
    assert saved.e_free == pytest.approx(command("run", *arguments)["e_free"], abs=1e-6)


@pytest.mark.slow
def test_a_relaxation_without_a_checkpoint_goes_on_in_the_minimum_of_its_first_geometry(command):
    arguments = "relax", *stretched_hydrogen()
    whole = command(*arguments, "--starts", 3, "--max-steps", 2, "--name", "whole", status=1)
    command(*arguments, "--starts", 3, "--max-steps", 1, status=1)
    resumed = command(*arguments, "--max-steps", 1, status=1)
    assert "began with another starts" in command.log
    energies = [[step["energy"] for step in found["steps"]] for found in (resumed, whole)]
    assert energies[0] == pytest.approx(energies[1], abs=2e-3)


@pytest.mark.slow
def test_a_relaxation_in_a_gaussian_basis_resumes_within_its_geometry(command):
    Atoms("LiH", [[0, 0, 0], [0, 0, 1.6]]).write("lih.xyz")
    arguments = "relax", "lih.xyz", "--basis", "sto-3g", "--xc", "hf"
    found, runs = until_done(command, *arguments, "--max-seconds", 0)
    assert runs > 2 and found["e_tot"] == pytest.approx(command(*arguments, "--name", "whole")["e_tot"], abs=1e-6)


def test_a_time_limit_is_refused_if_the_run_could_not_be_saved():
    with pytest.raises(ValueError, match=r"missing/si\.stopped\.h5 cannot be written"):
        ksafbb.run(silicon(), ecut=3, name="missing/si", max_seconds=1e6)


@pytest.mark.slow
def test_a_hybrid_that_never_has_time_still_gets_to_its_end(command):
    arguments = "run", "si.xyz", "--ecut", 2.5, "--xc", "pbe0"
    found, _ = until_done(command, *arguments, "--max-seconds", 0)
    assert found["e_tot"] == pytest.approx(command(*arguments)["e_tot"], abs=1e-7)


def test_a_search_in_a_gaussian_basis_stops_between_its_starts():
    atoms, options = Atoms("H2", [[0, 0, 0], [0, 0, 0.7]]), {"basis": "sto-3g", "xc": "hf", "checkpoint": "h2.h5"}
    ksafbb.run(atoms, **options)
    with pytest.raises(TimeoutError):
        ksafbb.run(atoms, starts=3, max_seconds=0, **options)
    assert ksafbb.restart("h2.h5", max_cycle=0).starts_tried == 2
    assert ksafbb.restart("h2.h5").starts_tried == 3
