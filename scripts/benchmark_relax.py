"""The section of benchmark.py on relaxations: whole commands on the same pw.x inputs, with pw.x on two ranks.

KSAFBB_TEST_DATA names a folder with pseudos/dojo. Each side runs once, since pw.x takes minutes.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import task_references
from benchmark_jobs import folder_of
from measure import geometric_mean, heading, row, timed

JOBS = ("ethylene", "h_on_al", "alp_triclinic")
TOLERANCES = 1e-4, 0.01  # hartree and ångström


def ours(job: Path, pseudos: Path) -> tuple[float, dict]:
    command = [str(Path(sys.executable).with_name("ksafbb")), "run", str(job), "--json"]
    environment = os.environ | {"ESPRESSO_PSEUDO": str(pseudos)}
    with tempfile.TemporaryDirectory() as folder:
        seconds, done = timed(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True)
    return seconds, json.loads(done.stdout)


def relax(repeats: int) -> None:
    columns = "Geometries", "Evaluations", "ksafbb / s", "pw.x geometries", "pw.x / s", "Times as fast"
    heading("Relaxations", "Job", *columns, "Difference / Ha", "Difference / Å")
    pseudos, ratios = folder_of("dojo").parents[1] / "pseudos" / "dojo", []
    for name in JOBS:
        job = task_references.TASKS / "dojo" / f"{name}.in"
        (seconds, found), peer = ours(job, pseudos), task_references.relaxed(job, pseudos, ranks=2)
        errors = zip(task_references.differences(found, peer), TOLERANCES, strict=True)
        ratios.append(peer["seconds"] / seconds)
        own = len(found["steps"]), sum(step["evaluations"] for step in found["steps"]), seconds
        shown = (f"{error:.0e}" + " TOO LARGE" * (error > most) for error, most in errors)
        row(name, *own, peer["steps"], peer["seconds"], ratios[-1], *shown)
    row("geometric mean", *[""] * 5, geometric_mean(ratios), "", "")
