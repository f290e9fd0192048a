"""The sections of benchmark.py on many ranks: their memory, and a model of their speed.

As a program, it measures the parts of a step for that model.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import ase.build
import pw_x
from benchmark_jobs import folder_of, is_picked
from measure import heading, row, run_with_peak_memory

import ksafbb
from ksafbb.parallel.layout import SharedAlgebra
from ksafbb.parallel.processes import MpiGroup, world
from ksafbb.planewave.basis.projectors import Projectors
from ksafbb.planewave.transforms.compiled import CompiledRealSpace
from ksafbb.stiefel.multisecant import Multisecant

PROGRAMS = Path(sys.executable).parent
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
RANKS, LARGEST_SHARE = 8, 1 / 3  # of one rank's memory
BANDWIDTH, LATENCY = 2e9, 2e-6  # assumed: bytes a second for each rank, and seconds for a message
FIRST_STEP, LAST_STEP = 2, 4  # between which the parts are timed


def launcher(ranks: int) -> list[str]:
    return [str(PROGRAMS / "mpiexec"), "-n", str(ranks)]


def memory(repeats: int) -> None:
    """Measure the largest rank's peak. The ranks may share the cores, so there are no times."""
    ways = {
        "ksafbb run": "ksafbb run job.in",
        "six steps and a checkpoint": "ksafbb run job.in --max-cycle 6 --checkpoint run.h5",
        "ksafbb restart": "ksafbb restart run.h5",
        "ksafbb-pw, with prefix.save": "ksafbb-pw -in job.in",
    }
    heading(f"Memory on {RANKS} ranks", "Job", "Command", "1 rank / MB", f"The largest of {RANKS} / MB", "Share")
    for name in filter(is_picked, ("cu", "al32")):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "job.in").write_text(pw_x.relocated(folder_of("dojo") / f"{name}.in"))

            def peak(ranks: int, line: str, folder: str = folder) -> float:
                program, *words = line.split()
                command = [*launcher(ranks), str(PROGRAMS / program), *words]
                return run_with_peak_memory(command, int("--max-cycle" in words), env=ONE_THREAD, cwd=folder)[1]

            alone = peak(1, ways["ksafbb run"])
            for way, line in ways.items():
                share = (largest := peak(RANKS, line)) / alone
                row(name, way, round(alone), round(largest), f"{share:.2f}" + " TOO LARGE" * (share > LARGEST_SHARE))


class Tally(Counter):
    """Adds up the seconds in each part of a step, less those of any part within it, and what the ranks exchange."""

    def __init__(self) -> None:
        super().__init__()
        self._parts, self._since = ["repeated"], time.perf_counter()

    def book(self) -> None:
        now = time.perf_counter()
        self[self._parts[-1]] += now - self._since
        self._since = now

    def watch(self, part: str, owner: type, *names: str, counts_bytes: bool = False) -> None:
        """Book these methods to `part`, or all public ones if none is named."""

        def watched(method: Callable) -> Callable:
            def call(instance, *arguments, **keywords):
                self.book()
                self._parts.append(part)
                result = method(instance, *arguments, **keywords)
                self.book()
                self._parts.pop()
                if counts_bytes:
                    self.update({f"{part} calls": 1, f"{part} bytes": result.nbytes})
                return result

            return call

        for name in names or [name for name in dir(owner) if not name.startswith("_")]:
            if isinstance(method := getattr(owner, name), type(watched)):
                setattr(owner, name, watched(method))


class _Measured(Exception):
    pass


def parts_of_a_step(cells: int) -> dict[str, float]:
    """Run a few steps for rattled silicon at Gamma. Whatever is not known to be divided counts as repeated."""
    atoms = ase.build.bulk("Si", a=5.43, cubic=True).repeat(cells)
    atoms.rattle(0.03, seed=0)
    tally, marks = Tally(), {}
    tally.watch("algebra", SharedAlgebra)
    tally.watch("algebra", Multisecant)
    tally.watch("algebra", Projectors, "overlaps", "add")
    tally.watch("transforms", CompiledRealSpace, "density", "apply")
    tally.watch("exchanges", MpiGroup, "to_columns", "to_rows", counts_bytes=True)
    tally.watch("sums", MpiGroup, "sum", counts_bytes=True)

    def mark(envs: dict) -> None:
        tally.book()
        marks[envs["cycle"]] = dict(tally)
        if envs["cycle"] == LAST_STEP:
            raise _Measured

    with suppress(_Measured):
        ksafbb.solve(atoms, ecut=12.5, xc="pbe", pseudo="gth-pbe", callback=mark)
    first, last = marks[FIRST_STEP], marks[LAST_STEP]
    return {part: (last[part] - first.get(part, 0)) / (LAST_STEP - FIRST_STEP) for part in last}


def step_on(ranks: int, blocks: int, orbitals: int, pair: dict[str, float]) -> float:
    """Predict the seconds of a step from its parts on one rank of a `pair`, with a pool of ranks for each block."""
    pool = ranks // blocks
    work = 2 * pair["algebra"] / pool + 2 * pair["transforms"] * math.ceil(orbitals / pool) / orbitals
    volume = 2 * pair["exchanges bytes"] / pool + 2 * pair["sums bytes"]
    messages = pair["exchanges calls"] * pool + 2 * pair["sums calls"] * math.log2(ranks)
    return work + pair["repeated"] + volume / BANDWIDTH + messages * LATENCY


def model(repeats: int, cells: int = 3) -> None:
    """Measure a step on one rank and on two, and extrapolate."""

    def measured(ranks: int) -> dict[str, float]:
        command = [*launcher(ranks), sys.executable, __file__, str(cells)]
        return json.loads(subprocess.run(command, env=ONE_THREAD, check=True, stdout=subprocess.PIPE).stdout)

    alone, pair, orbitals = measured(1), measured(2), 16 * cells**3
    heading(f"One step for {orbitals // 2} atoms of silicon", "Part", "1 rank", "Sum over 2 ranks", "On R ranks")
    for title, part, law in (
        ("Algebra, split by plane waves", "algebra", "That sum / R"),
        ("Transforms, split by orbitals", "transforms", f"That sum times ⌈{orbitals} / R⌉ / {orbitals}"),
        ("The rest: meshes and small matrices", "repeated", "Half that sum"),
    ):
        row(title, f"{alone[part]:.2f} s", f"{2 * pair[part]:.2f} s", law)
    exchanges, sums = round(pair["exchanges calls"]), round(pair["sums calls"])
    moved, summed = (f"{2 * pair[f'{part} bytes'] / 1e6:.0f} MB" for part in ("exchanges", "sums"))
    row(f"{exchanges} all-to-all exchanges of the orbitals", "", moved, f"That sum / R, in {exchanges} R messages")
    row(f"{sums} sums of densities and small matrices", "", summed, f"That sum, in {2 * sums} log₂(ranks) messages")
    heading("A model for many ranks", "Blocks (k-points and spins)", "64 ranks", "1,000 ranks")
    for blocks in 1, 8:
        serial = blocks * (alone["algebra"] + alone["transforms"]) + alone["repeated"]
        steps = [step_on(ranks, blocks, orbitals, pair) for ranks in (64, 1000)]
        row(blocks, *(f"{step:.2f} s a step, {serial / step:.0f} times as fast as one rank" for step in steps))


if __name__ == "__main__":
    parts = parts_of_a_step(int(sys.argv[1]))
    if world().rank == 0:
        print(json.dumps(parts))
