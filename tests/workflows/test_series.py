"""`converge` and `phonons` go on after a stop, and never reuse a point of another calculation."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from systems import ROOT, silicon

import ksafbb
from ksafbb.workflows.vibrations import spectrum

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("default::UserWarning")]
SMALL = "si.xyz", "--ecut", 3, "--kmesh", 2, 1, 1, "--smearing", 0
TASKS = {
    "converge": ("converge", *SMALL, "--only", "ecut", "--energy-tol", 90),
    "phonons": ("phonons", *SMALL, "--supercell", 2, 1, 1, "--path", "GX", "--npoints", 3),
}
# The first process sends itself the signal argv[1] in the second iteration of the third point.
KILLED = """
import os, sys
from ksafbb.cli import console, main

points = []
console.Console.point = lambda _, point, record: points.append(point)

def iteration(self, envs):
    if len(points) == 2 and envs["cycle"] == 2 and os.environ.get("PMI_RANK", "0") == "0":
        os.kill(os.getpid(), int(sys.argv[1]))

console.Console.iteration = iteration
main(sys.argv[2:])
"""


@pytest.fixture(autouse=True)
def coarse_qmesh(monkeypatch):
    monkeypatch.setitem(spectrum._SPACINGS, 3, 0.3)


def assert_same_points(found, expected):
    assert [point["label"] for point in found["points"]] == [point["label"] for point in expected["points"]]
    for point, other in zip(found["points"], expected["points"], strict=True):
        assert point["energy"] == pytest.approx(other["energy"], abs=1e-6)
        assert np.array(point["forces"]) == pytest.approx(np.array(other["forces"]), abs=1e-3)


def interrupted(command, monkeypatch, *arguments):
    """Run a command that Ctrl-C ends after its second point."""

    def point(console, *_, heard=[]):  # noqa: B006
        heard.append(1)
        if len(heard) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("ksafbb.cli.console.Console.point", point)
        command(*arguments, status=130)


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_a_series_that_never_has_time_still_gets_to_its_end(task, command):
    whole, runs = command(*TASKS[task], "--name", "whole"), 0
    while not (found := command(*TASKS[task], "--max-seconds", 0, status=None))["converged"]:
        runs += 1
        assert command.status == 1 and "max_seconds" in command.log and runs < 150
    assert runs > 3 and not list(Path().glob("*.stopped.h5"))
    assert_same_points(found, whole)


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGKILL), (1, signal.SIGTERM), (2, signal.SIGTERM)])
def test_a_killed_series_goes_on(task, ranks, number, command):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] * (ranks > 1)
    words = [*launcher, sys.executable, "-c", KILLED, int(number), *TASKS[task]]
    assert subprocess.run(list(map(str, words)), capture_output=True, timeout=200, env=os.environ).returncode
    assert Path(f"si-{task}.stopped.h5").exists() == (number == signal.SIGTERM)
    found = command(*TASKS[task])
    assert command.log.count(f"from si-{task}.json") == 2 and not list(Path().glob("*.stopped.h5"))
    assert_same_points(found, command(*TASKS[task], "--name", "whole"))


def test_unfinished_work_is_kept_from_other_options_and_other_tasks(command, monkeypatch):
    arguments = *TASKS["phonons"], "--checkpoint", "run.h5"
    interrupted(command, monkeypatch, *arguments)
    record = Path("si-phonons.json").read_text()
    others = [(task, *SMALL, "--name", "si-phonons") for task in ("relax", "bands", "converge")]
    for changed in [*others, (*arguments, "--displacement", 0.02), (*arguments, "--supercell", 1, 1, 1)]:
        command(*changed, status=2)
        assert "unfinished" in command.log and Path("si-phonons.json").read_text() == record
    command(*arguments, "--max-seconds", 0, status=1)
    found = command(*arguments)
    assert command.log.count("from si-phonons.json") == 2 and "recorded energy" not in command.log
    assert_same_points(found, command(*TASKS["phonons"], "--name", "whole"))


def test_points_are_reused_only_by_the_same_calculation(command):
    first = command(*TASKS["converge"])
    command(*TASKS["converge"], "--energy-tol", 80)
    assert command.log.count("from si-converge.json") == len(first["points"])
    for flags in (("--conv-tol", 1e-6), ("--conv-tol", 1e-6, "--xc", "pbe"), ()):
        command(*TASKS["converge"], *flags)
        assert "from si-converge.json" not in command.log
    silicon(0.05).write("si.xyz")
    assert command(*TASKS["converge"])["points"][0]["fmax"] > 0.1 + first["points"][0]["fmax"]
    assert not list(Path().glob("*.1.json"))


@pytest.mark.parametrize("task", TASKS)
def test_an_unfinished_record_of_the_first_version_goes_on(task, command):
    stored = json.loads(Path(shutil.copy(ROOT / "tests" / "data" / "series_v1" / f"si-{task}.json", ".")).read_text())
    found = command(*TASKS[task])
    assert found["converged"] and command.log.count(f"from si-{task}.json") == 2
    assert found["points"][:2] == stored["points"] and len(found["points"]) > 2
    assert_same_points(found, command(*TASKS[task], "--name", "whole"))


def test_a_damaged_record_is_set_aside_and_a_later_version_is_refused(command):
    saved, path = command(*TASKS["converge"]), Path("si-converge.json")
    path.write_text(json.dumps(saved | {"version": 2}))
    command(*TASKS["converge"], status=2)
    assert "later release" in command.log
    path.write_text(json.dumps(saved | {"points": [saved["points"][0] | {"energy": None}]}))
    assert_same_points(command(*TASKS["converge"]), saved)
    assert Path("si-converge.1.json").exists()


def test_python_writes_nothing_unless_asked_and_goes_on_from_a_command(command):
    options = {"ecut": 3, "kmesh": (2, 1, 1), "smearing": 0, "only": "ecut", "energy_tol": 90}
    found = ksafbb.converge("si.xyz", **options)
    assert os.listdir() == ["si.xyz"] and found.flags == command(*TASKS["converge"])["flags"]
    assert ksafbb.converge("si.xyz", name="si-converge", callback=pytest.fail, **options).options == found.options
