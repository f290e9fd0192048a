"""Random sequences of jobs in one folder, with changed inputs, changed flags and kills.

Every result must be that of the same jobs in a fresh folder, unless a message names the cause.
"""

import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from systems import silicon_job

from ksafbb.cli.console import Console

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("default::UserWarning")]
MESHES = "automatic\n1 1 1 1 1 1", "automatic\n2 1 1 0 0 0"
PATH = "crystal_b\n2\n0 0 0 1\n0.5 0 0.5 1"
FLAGS = [], [], [], ["--checkpoint", "run.h5"], ["--init-guess", "random"], ["--max-seconds", "0"], ["--starts", "1"]


class Job(NamedTuple):
    calculation: str
    prefix: str
    x: float
    ecutwfc: int
    points: str

    def write(self):
        control, name = f"prefix='{self.prefix}', outdir='out'", f"{self.calculation}.in"
        return silicon_job(self.calculation, name, control, self.x, 10.2, self.ecutwfc, self.points)


class Kill(BaseException):
    pass


class Killer:
    """Ends a run at its nth iteration or renaming of a file, and leaves the folder as it was at that moment."""

    def __init__(self, monkeypatch):
        self.countdown, replace = None, os.replace
        monkeypatch.setattr(Console, "iteration", lambda *_: self.tick())
        monkeypatch.setattr(os, "replace", lambda *names: (self.tick(), replace(*names), self.tick()))

    def tick(self):
        if self.countdown is not None:
            self.countdown -= 1
            if not self.countdown:
                shutil.copytree(".", "../frozen")
                raise Kill

    def run(self, countdown, action):
        """Returns the action's result, or None if it was killed."""
        self.countdown, folder = countdown, Path.cwd()
        try:
            return action()
        except Kill:
            shutil.rmtree(folder)
            os.chdir((folder.parent / "frozen").rename(folder))
            return None
        finally:
            self.countdown = None


@pytest.fixture(scope="module")
def known():
    return {}


@pytest.fixture
def fresh(command, known, tmp_path_factory):
    """Gives the result of the last of some jobs, which are run to their ends in an empty folder."""

    def fresh(*jobs):
        key = tuple(job._replace(prefix="any") for job in jobs)
        if key not in known:
            used = Path.cwd()
            os.chdir(tmp_path_factory.mktemp("fresh"))
            known[key] = [command("run", job.write()) for job in jobs][-1]
            os.chdir(used)
        return known[key]

    return fresh


def next_job(random, last):
    """Mostly the last job again or with one change, as people work."""
    choices = {
        "calculation": ["scf", "relax", "bands", "bands"],
        "prefix": ["a", "b"],
        "x": [0.252, 0.254],
        "ecutwfc": [4, 5],
        "points": MESHES,
    }
    changed = random.choice([*choices, "calculation", "calculation", "nothing"], random.integers(1, 3))
    return last._replace(
        **{name: choices[name][random.integers(len(choices[name]))] for name in changed if name in choices}
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 60))])
def test_a_used_folder_gives_the_results_of_a_fresh_one(seed, command, fresh, monkeypatch):
    random, killer = np.random.default_rng(seed), Killer(monkeypatch)
    Path("work").mkdir()
    monkeypatch.chdir("work")
    job, begun, compared = Job(["relax", "scf"][seed % 2], "a", 0.252, 4, MESHES[0]), {}, 0
    while compared < 6:
        is_bands = job.calculation == "bands"
        asked, flags = (job._replace(points=PATH), []) if is_bands else (job, FLAGS[random.integers(len(FLAGS))])
        countdown = random.integers(1, 40 if job.calculation == "relax" else 12) if random.random() < 0.35 else None
        found = killer.run(countdown, lambda: command("run", asked.write(), *flags, status=None))  # noqa: B023
        ground, is_finished = begun.get(job.prefix, (None, False))
        if found is not None and command.status == 2:  # the message names what is in the way, and the user moves that
            message = command.log.splitlines()[-1]
            if is_bands:
                assert f"out/{job.prefix}.ksafbb.h5" in message
                assert not is_finished or (ground.ecutwfc != job.ecutwfc and "ecutwfc" in message)
            else:
                os.remove(
                    re.search(r"(run\.h5) is the checkpoint of another|(relax\.json) holds an unfinished", message)[
                        0
                    ].split()[0]
                )
        elif not is_bands:
            begun[job.prefix] = job, found is not None and command.status == 0
            if begun[job.prefix][1]:
                assert found["e_tot"] == pytest.approx(fresh(job)["e_tot"], abs=5e-6)
                compared += 1
            else:
                assert found is None or "max_seconds" in command.log
        elif found is not None and (is_finished or "relaxation that has not converged" not in command.log):
            expected = fresh(ground, asked._replace(x=ground.x))
            assert found["e_tot"] == pytest.approx(expected["e_tot"], abs=5e-6)
            assert found["gap"] == pytest.approx(expected["gap"], abs=0.02)
            compared += 1
        job = next_job(random, job)
