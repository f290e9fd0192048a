"""The sections of benchmark.py on everyday jobs: whole commands on unchanged pw.x inputs.

KSAFBB_TEST_DATA names a folder with jobs/dojo, jobs/sssp, jobs/spinors and their pseudopotentials.
KSAFBB_JOBS may pick some by name. In the section `large`, KSAFBB_PEER_LIMIT stops pw.x after that multiple of our time.
"""

import json
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import ase.build
import numpy as np
import pw_x
from benchmark_planewave import bare_products
from measure import alternately, geometric_mean, heading, row, run_with_peak_memory

from ksafbb.workflows.solve import prepare

TOLERANCES = {"dojo": (1e-5, 1e-4, 3e-6), "sssp": (5e-5, 2e-4, 5e-6)}  # energy of an atom, force, stress
TOLERANCES["spinors"] = TOLERANCES["sssp"]
LONG = 10.0  # seconds: a job that takes pw.x longer runs once


def folder_of(table: str) -> Path:
    if not (data := os.environ.get("KSAFBB_TEST_DATA")):
        raise SystemExit("set KSAFBB_TEST_DATA to the folder that holds jobs/ and pseudos/")
    return Path(data).resolve() / "jobs" / table


def is_picked(name: str) -> bool:
    return re.fullmatch(os.environ.get("KSAFBB_JOBS", ".*"), name) is not None


def ours(job: Path, *flags: str, ranks: int | None = None) -> tuple[float, dict]:
    """With `ranks`, each has one thread."""
    programs = Path(sys.executable).parent
    launcher = [] if ranks is None else [str(programs / "mpiexec"), "-n", str(ranks)]
    environment = os.environ | ({} if ranks is None else {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    start = time.perf_counter()
    command = [*launcher, str(programs / "ksafbb"), "run", str(job), "--json", *flags]
    output, megabytes = run_with_peak_memory(command, env=environment)
    return time.perf_counter() - start, json.loads(output) | {"megabytes": megabytes}


def theirs(job: Path, max_seconds: float | None = None) -> tuple[float, dict]:
    result = pw_x.run_job(job, max_seconds=max_seconds)
    return result["seconds"], result


def our_megabytes(found: dict, peer: dict) -> str:
    """Format our peak memory, and flag one above twice pw.x's and 150 MB."""
    limit = 2 * peer["megabytes"] + 150
    return f"{found['megabytes']:.0f}" + f" TOO LARGE for {limit:.0f}" * (found["megabytes"] > limit)


def efforts(mine: float, found: dict, other: float, peer: dict) -> tuple:
    """List the steps, the seconds and the megabytes of our run, and then those of pw.x's."""
    return found["evaluations"], mine, our_megabytes(found, peer), peer["iterations"], other, round(peer["megabytes"])


def race(table: str, repeats: int) -> None:
    columns = "Evaluations", "ksafbb / s", "MB", "pw.x iterations", "pw.x / s", "MB", "Times as fast", "Over the limit"
    heading(f"Everyday jobs: {table}", "Job", *columns, "Error in energy, force and stress")
    references, ratios = json.loads((folder_of(table) / "pw_x.json").read_text()), []
    for name, reference in references.items():
        if not is_picked(name):
            continue
        job = folder_of(table) / f"{name}.in"
        turns = 1 if reference["seconds"] > LONG else repeats
        (mine, found), (other, peer) = alternately(turns, lambda job=job: ours(job), lambda job=job: theirs(job))
        errors = np.abs(pw_x.differences(found, reference | {"energy": reference["e_free"]}))
        moment_error = np.abs(np.subtract(found["magnetic_moment"], reference.get("magnetic_moment", 0))).max()
        within = (errors < TOLERANCES[table]).all() and moment_error < 0.02
        limit = found["evaluations"] * bare_products(prepare(job, {}).discretise())
        ratios.append(other / mine)
        row(
            name,
            *efforts(mine, found, other, peer),
            ratios[-1],
            mine / limit,
            ", ".join(f"{error:.0e}" for error in errors) + " TOO LARGE" * (not within),
        )
    row("geometric mean", *[""] * 6, geometric_mean(ratios), "", "")


def dojo(repeats: int) -> None:
    race("dojo", repeats)


def sssp(repeats: int) -> None:
    race("sssp", repeats)


def spinors(repeats: int) -> None:
    race("spinors", repeats)


def silicon_cell(folder: Path) -> Path:
    """PBE0 on 32 rattled atoms at Gamma."""
    atoms = ase.build.bulk("Si", a=5.43, cubic=True).repeat((2, 2, 1))
    atoms.rattle(0.03, seed=0)
    keywords = {"pseudo_dir": str(folder_of("dojo").parents[1] / "pseudos" / "dojo"), "tprnfor": True}
    keywords |= {"ecutwfc": 36, "input_dft": "pbe0", "conv_thr": 2e-8}
    atoms.write(path := folder / "si32_pbe0.in", "espresso-in", input_data=keywords, pseudopotentials={"Si": "Si.upf"})
    return path


def hybrids(repeats: int) -> None:
    heading("Hybrids", "Job", "ksafbb / s", "MB", "pw.x / s", "MB", "Times as fast", "Difference in energy and force")
    with tempfile.TemporaryDirectory() as scratch:
        ratios, more = [], folder_of("more")
        for job in (more / "water_pbe0.in", more / "si_hse.in", silicon_cell(Path(scratch))):
            if not is_picked(job.stem):
                continue
            turns = repeats if job.stem == "water_pbe0" else 1
            (mine, found), (other, peer) = alternately(turns, lambda job=job: ours(job), lambda job=job: theirs(job))
            errors = ", ".join(f"{abs(error):.0e}" for error in pw_x.differences(found, peer)[:2])
            ratios.append(other / mine)
            row(job.stem, mine, our_megabytes(found, peer), other, round(peer["megabytes"]), ratios[-1], errors)
    row("geometric mean", *[""] * 4, geometric_mean(ratios), "")


def rattled_silicon(folder: Path, repeats: int) -> Path:
    """Write a job like large/si64.in, with this many cubic cells along each axis."""
    atoms = ase.build.bulk("Si", a=5.47, cubic=True).repeat(repeats)
    atoms.rattle(0.04, seed=0)
    keywords = {"pseudo_dir": str(folder_of("dojo").parents[1] / "pseudos" / "dojo"), "tprnfor": True, "tstress": True}
    keywords |= {"ecutwfc": 36, "conv_thr": 2e-8}
    path = folder / f"si{len(atoms)}.in"
    atoms.write(path, "espresso-in", input_data=keywords, pseudopotentials={"Si": "Si.upf"})
    return path


def race_once(job: Path, limit: float | None) -> None:
    """Print the row of a large job. pw.x is stopped once it has taken `limit` times as long."""
    mine, found = ours(job)
    other, peer = theirs(job, limit and limit * mine)
    ratio, errors = f"more than {other / mine:.2f}", "pw.x was stopped"
    if "energy" in peer:
        differences = np.abs(pw_x.differences(found, peer))
        ratio, errors = f"{other / mine:.2f}", ", ".join(f"{error:.0e}" for error in differences)
        errors += " TOO LARGE" * (not (differences < TOLERANCES["dojo"]).all())
    row(job.stem, *efforts(mine, found, other, peer), ratio, errors)


def large(repeats: int) -> None:
    columns = "Evaluations", "ksafbb / s", "MB", "pw.x iterations", "pw.x / s", "MB", "Times as fast"
    heading("Large cells", "Job", *columns, "Difference in energy, force and stress")
    with tempfile.TemporaryDirectory() as scratch:
        if is_picked("si64"):
            race_once(folder_of("large") / "si64.in", None)
        if is_picked("si216"):
            race_once(rattled_silicon(Path(scratch), 3), float(os.environ.get("KSAFBB_PEER_LIMIT", 0)) or None)


def nonlocal_correlation(repeats: int) -> None:
    """Each job beside the same job with PBE, which it should exceed by half at most."""
    columns = "Functional", "Evaluations", "Time / s", "MB", "PBE: evaluations", "Time / s", "MB", "Ratio"
    heading("Nonlocal correlation", "Job", *columns)
    for name in filter(is_picked, ("graphite_vdw_df2", "hbn_rvv10", "o2_vdw_df")):
        job = folder_of("physics") / f"{name}.in"
        turns = alternately(repeats, partial(ours, job), partial(ours, job, "--xc", "pbe"))
        figures = [(found["evaluations"], seconds, round(found["megabytes"])) for seconds, found in turns]
        row(name, turns[0][1]["xc"], *figures[0], *figures[1], turns[0][0] / turns[1][0])


def kpoints(repeats: int) -> None:
    heading("Copper on more k-points", "Mesh", "k-points", "Evaluations", "Time / s", "MB")
    for side in ("6", "14"):
        flags = "--kmesh", side, side, side, "--kshift", "1", "1", "1"
        ((seconds, found),) = alternately(1, lambda flags=flags: ours(folder_of("dojo") / "cu.in", *flags))
        row(side, len(found["mo_occ"]), found["evaluations"], seconds, round(found["megabytes"]))


def twice_at_once(job: Path) -> tuple[float, dict]:
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: ours(job, ranks=1), range(2)), key=lambda turn: turn[0])


def ranks(repeats: int) -> None:
    """Two cores share a cache and the memory's bandwidth. Two separate runs at once show what that leaves to gain."""
    columns = "1 rank / s", "2 ranks / s", "Speed-up", "Two runs at once / s", "The machine's speed-up"
    heading("Single-thread ranks, as whole commands", "Job", *columns)
    for name in filter(is_picked, ("cu", "al32")):
        job = folder_of("dojo") / f"{name}.in"
        contestants = partial(ours, job, ranks=1), partial(ours, job, ranks=2), partial(twice_at_once, job)
        (one, first), (two, second), (both, _) = alternately(repeats, *contestants)
        assert abs(first["e_free"] - second["e_free"]) < 1e-7
        row(name, one, two, one / two, both, 2 * one / both)
