"""ksafbb beside its peers, taking turns in one run. Keep the machine otherwise idle. It prints Markdown tables."""

import argparse
import compileall
import warnings
from pathlib import Path

import benchmark_dynamics
import benchmark_gaussian
import benchmark_jobs
import benchmark_planewave
import benchmark_ranks
import benchmark_relax
from measure import reporting_stolen_time

import ksafbb

SECTIONS = {
    "dojo": benchmark_jobs.dojo,
    "sssp": benchmark_jobs.sssp,
    "spinors": benchmark_jobs.spinors,
    "hybrids": benchmark_jobs.hybrids,
    "large": benchmark_jobs.large,
    "nonlocal": benchmark_jobs.nonlocal_correlation,
    "relax": benchmark_relax.relax,
    "md-drift": benchmark_dynamics.drift,
    "md-step": benchmark_dynamics.step,
    "kpoints": benchmark_jobs.kpoints,
    "ranks": benchmark_jobs.ranks,
    "rank-memory": benchmark_ranks.memory,
    "rank-model": benchmark_ranks.model,
    "gamma": benchmark_planewave.gamma,
    "materials": benchmark_planewave.materials,
    "cutoff": benchmark_planewave.cutoff,
    "limit": benchmark_planewave.limit,
    "size": benchmark_planewave.size,
    "memory": benchmark_planewave.memory,
    "mpi": benchmark_planewave.mpi,
    "checkpoint": benchmark_planewave.checkpoint,
    "gaussian": benchmark_gaussian.ordinary,
    "hard": benchmark_gaussian.hard,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--repeats", type=int, default=3, help="turns for each side, of which the fastest counts")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}")
    compileall.compile_dir(Path(ksafbb.__file__).parent, quiet=1)  # as pip does on installing
    warnings.filterwarnings("ignore", "the system looks metallic")
    for name in arguments.sections or SECTIONS:
        with reporting_stolen_time():
            SECTIONS[name](arguments.repeats)
