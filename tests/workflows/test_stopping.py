"""max_seconds and SIGTERM save and stop, and the same command goes on."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from systems import silicon, silicon_job

import ksafbb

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
        ("relax", "max_seconds=1e-9", []),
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
    [("scf", 0, 1), ("relax", 1, 1), pytest.param("relax", 1, 2, marks=pytest.mark.slow)],
)
def test_sigterm_saves_a_run_that_had_no_checkpoint(calculation, geometry, ranks, command):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2"] if ranks == 2 else []
    job = silicon_job(calculation)
    arguments = [*launcher, sys.executable, "-c", TERMINATED, str(geometry), "run", job]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert ranks == 2 or (done.returncode == -signal.SIGTERM and "SIGTERM has come" in done.stderr)
    (saved,) = Path().glob("*.stopped.h5")
    assert ksafbb.restart(saved, max_cycle=0).cycles == 2
    resumed, whole = command("run", job), command("run", silicon_job(calculation, "whole.in"))
    assert resumed["e_tot"] == pytest.approx(whole["e_tot"], abs=1e-6) and not os.path.exists(saved)
    if calculation == "relax":
        assert resumed["positions"] == pytest.approx(np.array(whole["positions"]), abs=1e-3)
