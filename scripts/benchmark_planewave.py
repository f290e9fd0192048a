"""The plane-wave sections of benchmark.py. Both codes converge to 1e-8 Ha. Our time is the whole `solve` call."""

import json
import os
import sys
import tempfile
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pw_x
from measure import MOLECULES, alternately, geometric_mean, heading, row, run_with_peak_memory, timed

import ksafbb
from ksafbb.planewave.solvers.eigensolver import smooth_noise

GAPPED = ("benzene", "alanine", "c12h26", "ctube661", "glutamine", "pentacene", "si64", "c60")
ORBITAL_PRODUCTS = 6  # X*HX, the residual, two to project the direction, the curve, and two half-price Gram matrices
# Runs in a process of its own, for its peak memory or under mpirun.
SOLVE = """
import json, sys, time
from ksafbb import solve
from ksafbb.parallel.processes import world
world().sum(0.0)
start = time.perf_counter()
mf = solve(sys.argv[1], **json.loads(sys.argv[2]))
if world().rank == 0:
    print(json.dumps({"seconds": time.perf_counter() - start, "energy": mf.e_free, "evaluations": mf.evaluations}))
"""


def read(name: str):
    return ase.io.read(MOLECULES / f"{name}.xyz")


def in_own_process(atoms, options: dict, ranks: int | None = None) -> tuple[float, dict]:
    launcher = [] if ranks is None else [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)]
    environment = os.environ | ({} if ranks is None else {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(path := f"{folder}/input.xyz")
        output, megabytes = run_with_peak_memory(
            [*launcher, sys.executable, "-c", SOLVE, path, json.dumps(options)], env=environment
        )
    result = json.loads(output) | {"megabytes": megabytes}
    return result["seconds"], result


def peer(atoms, options: dict) -> tuple[float, dict]:
    """pw.x's own clock leaves out the start of MPI, as ours leaves out that of Python."""
    pools = 2 if "kmesh" in options or options.get("spin") else 1
    result = pw_x.run(atoms, {"ecut": atoms.info.get("ecut")} | options, pools=pools)
    return result["own_seconds"], result


def race(title: str, cases: dict, repeats: int) -> None:
    heading(
        title,
        "System",
        "k-points",
        "Evaluations",
        "ksafbb / s",
        "pw.x iterations",
        "pw.x / s",
        "Ratio",
        "E - E(pw.x) / Ha",
    )
    ratios = []
    for name, (atoms, options) in cases.items():
        (ours, mf), (theirs, other) = alternately(
            repeats, lambda a=atoms, o=options: timed(ksafbb.solve, a, **o), lambda a=atoms, o=options: peer(a, o)
        )
        assert mf.converged and len(mf.kpts) == other["kpoints"], (
            f"{name}: {len(mf.kpts)} and {other['kpoints']} k-points"
        )
        ratios.append(theirs / ours)
        row(
            name,
            len(mf.kpts),
            mf.evaluations,
            ours,
            other["iterations"],
            theirs,
            ratios[-1],
            f"{mf.e_free - other['energy']:.0e}",
        )
    if len(ratios) > 1:
        row("geometric mean", "", "", "", "", "", geometric_mean(ratios), "")


def gamma(repeats: int) -> None:
    race("Gapped systems at Gamma", {name: (read(name), {}) for name in GAPPED}, repeats)


def materials(repeats: int) -> None:
    cases = {}
    for entry in json.loads((MOLECULES / "reference" / "planewave.json").read_text()):
        if kinds := [kind for kind in ("kmesh", "spin", "smearing") if kind in entry["options"]]:
            cases[f"{entry['system']} ({entry['options']['xc']}; {', '.join(kinds)})"] = (
                read(entry["system"]),
                entry["options"],
            )
    race("k-points, spin and smearing", cases, repeats)


def cutoff(repeats: int) -> None:
    race("A production cutoff", {"benzene, ecut 50": (read("benzene"), {"ecut": 50})}, repeats)


def size(repeats: int) -> None:
    heading(
        "Silicon",
        "Atoms",
        "Evaluations",
        "ksafbb / s",
        "ksafbb / MB",
        "pw.x / s",
        "pw.x / MB",
        "Ratio",
        "E - E(pw.x) / Ha",
    )
    for cells in (1, 2, 3):
        atoms, options = ase.build.bulk("Si", a=5.43, cubic=True).repeat(cells), {"ecut": 12.5}
        (ours, result), (theirs, other) = alternately(
            repeats if cells < 3 else 1,
            lambda a=atoms, o=options: in_own_process(a, o),
            lambda a=atoms, o=options: peer(a, o),
        )
        difference = f"{result['energy'] - other['energy']:.0e}"
        row(
            len(atoms),
            result["evaluations"],
            ours,
            round(result["megabytes"]),
            theirs,
            round(other["megabytes"]),
            theirs / ours,
            difference,
        )


def memory(repeats: int) -> None:
    heading("c60 under a cap", "max_memory / MB", "Peak resident / MB", "Evaluations", "Time / s")
    for cap in (None, 1000, 750):
        seconds, result = in_own_process(read("c60"), {"max_memory": cap})
        row(cap or "none", round(result["megabytes"]), result["evaluations"], seconds)


def mpi(repeats: int) -> None:
    heading(
        "Single-thread ranks", "System", "1 rank / s", "2 ranks / s", "Speed-up", "1 rank / MB", "2 ranks, each / MB"
    )
    for name, options in (("si2", {"kmesh": (6, 6, 6), "ecut": 20}), ("si64", {})):
        (one, first), (two, second) = alternately(
            repeats, *(lambda n=name, o=options, r=ranks: in_own_process(read(n), o, r) for ranks in (1, 2))
        )
        assert abs(first["energy"] - second["energy"]) < 1e-7
        row(
            name + ", 6x6x6, ecut 20" * bool(options),
            one,
            two,
            one / two,
            round(first["megabytes"]),
            round(second["megabytes"]),
        )


def checkpoint(repeats: int) -> None:
    from ksafbb.io.checkpoint.saver import Saver

    heading("Time spent saving", "System", "Run / s", "Saves", "Share")
    original, costs = Saver.save, []
    Saver.save = lambda *arguments: costs.append(timed(original, *arguments)[0])
    for name, options in (
        ("benzene", {}),
        ("glutamine", {}),
        ("ptnio", {}),
        ("c60", {}),
        ("water", {"basis": "def2-qzvp"}),
    ):
        turns = []
        for _ in range(repeats):
            costs.clear()
            with tempfile.TemporaryDirectory() as folder:
                seconds = timed(ksafbb.solve, MOLECULES / f"{name}.xyz", checkpoint=f"{folder}/run.h5", **options)[0]
            turns.append((seconds, len(costs), f"{sum(costs) / seconds:.1%}"))
        row(", ".join([name, *options.values()]), *min(turns))
    Saver.save = original


def bare_products(ks) -> float:
    """Seconds for one evaluation's transforms and products alone, in single precision on all threads."""
    potential = ks.real_space.permuted(np.ones((ks.model.spin.components, *ks.basis.smooth_grid.mesh), np.float32))
    algebra, projectors = ks.basis.layout.algebra, ks.projectors

    def task(stack, x) -> None:
        ks.real_space.density(stack, x, np.ones(x.shape[::2]))
        image = ks.real_space.apply(stack, x, potential, reuse=True)
        projectors.add(stack.spheres, projectors.overlaps(stack.spheres, x), image)
        for _ in range(ORBITAL_PRODUCTS // 2):
            algebra.multiply(x, algebra.gram(x, image))

    with ks.working():
        orbitals = [smooth_noise(ks, stack, stack.bands, 0) for stack in ks.basis.stacks]
        return min(timed(ks.basis.schedule.map, task, ks.basis.stacks, orbitals)[0] for _ in range(3))


def limit(repeats: int) -> None:
    heading("One step against its limit", "System", "Products alone / ms", "A step / ms", "Ratio")
    for name in GAPPED:
        mf = ksafbb.solve(read(name))
        step, bare = (
            float(np.median(np.diff([entry["seconds"] for entry in mf.history[:-3]]))),
            bare_products(mf._ks),
        )
        row(name, f"{1e3 * bare:.1f}", f"{1e3 * step:.1f}", step / bare)
