"""The sections of benchmark.py on molecular dynamics: the drift of the energy, and a step's time beside pw.x's.

Both codes run the same pw.x input. KSAFBB_TEST_DATA names a folder with pseudos/dojo, and pw.x 7.5 is on the PATH.
"""

import io
import re
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
import pw_x
from ase import Atoms, units
from ase.build import bulk
from benchmark_jobs import folder_of
from measure import heading, row

import ksafbb
from ksafbb.io.pw_input.dynamics import TIME_UNIT

THRESHOLD = 8e-8  # conv_thr of both codes, whose forces it leaves with like errors
DRIFT_STEPS = 200
TIMED_STEPS, WARM_UP = 10, 5  # both codes need a few steps before they extrapolate well


class Case(NamedTuple):
    atoms: Atoms
    temperature: float  # K, of the first velocities. About half of it goes into the potential energy
    timestep: float  # fs
    system: str  # keywords of &system


def cubic_ice() -> Atoms:
    """Eight molecules at 0.96 g/cm^3, each of which points its hydrogens at the two neighbours above it."""
    oxygens = bulk("O", "diamond", a=6.3, cubic=True)
    bonds = oxygens.get_all_distances(mic=True, vector=True)
    lengths = np.linalg.norm(bonds, axis=2)
    first, second = np.nonzero((lengths < 3) & (bonds[..., 2] > 0.1))
    hydrogens = oxygens.positions[first] + 0.99 * bonds[first, second] / lengths[first, second, None]
    return oxygens + Atoms("H16", hydrogens)


SMEARED = "occupations='smearing', smearing='fermi-dirac', degauss=0.01"
CASES = {
    "8 H₂O": Case(cubic_ice(), 600, 0.5, "ecutwfc=60"),
    "32 Al": Case(bulk("Al", a=4.05, cubic=True) * 2, 1500, 3.0, f"ecutwfc=16, {SMEARED}"),
}


def input_file(case: Case, steps: int, threshold: float = THRESHOLD, positions: np.ndarray | None = None) -> str:
    """The job, from displaced atoms with Maxwell's velocities, or else from these positions."""
    atoms, generator = case.atoms, np.random.default_rng(1)
    displaced, masses = atoms.positions + 0.03 * generator.normal(size=(len(atoms), 3)), atoms.get_masses()
    velocities = generator.normal(size=(len(atoms), 3)) * np.sqrt(units.kB * case.temperature / masses)[:, None]
    velocities = (velocities - masses @ velocities / masses.sum()) * units.fs * TIME_UNIT / units.Bohr
    species, pseudos = dict(zip(atoms.symbols, masses, strict=True)), folder_of("dojo").parents[1] / "pseudos" / "dojo"

    def rows(vectors: np.ndarray) -> list[str]:
        return [pw_x.numbers(symbol, *vector) for symbol, vector in zip(atoms.symbols, vectors, strict=True)]

    lines = [
        f"&control\ncalculation='md', nstep={steps + 1}, dt={case.timestep / TIME_UNIT}, pseudo_dir='{pseudos}'\n/",
        f"&system\nibrav=0, nat={len(atoms)}, ntyp={len(species)}, nosym=.true., {case.system}\n/",
        f"&electrons\nconv_thr={threshold}\n/",
        "&ions\npot_extrapolation='second_order', wfc_extrapolation='second_order', ion_velocities='from_input'\n/",
        *("ATOMIC_SPECIES", *(f"{symbol} {mass} {symbol}.upf" for symbol, mass in species.items())),
        *("CELL_PARAMETERS angstrom", *(pw_x.numbers(*vector) for vector in atoms.cell)),
        *("ATOMIC_POSITIONS angstrom", *rows(displaced if positions is None else positions)),
        *("ATOMIC_VELOCITIES a.u.", *rows(velocities), "K_POINTS gamma"),
    ]
    return "\n".join(lines) + "\n"


def ours(text: str, with_files: bool = True) -> tuple[object, list[float]]:
    """The result, and the clock at the first iteration of each geometry. Every step is written to the files."""
    clock = {}

    def note(envs: dict) -> None:
        clock.setdefault(envs["mf"].structure.positions.tobytes(), time.perf_counter())

    with tempfile.TemporaryDirectory() as folder:
        (job := Path(folder, "md.in")).write_text(text)
        result = ksafbb.run(job, name=Path(folder, "md") if with_files else None, callback=note)
    if not result.completed:
        raise RuntimeError("a step has not converged")
    return result, list(clock.values())


def force_error(case: Case, atoms: Atoms) -> float:
    """The root mean square error of these atoms' forces in meV/Å, against a tight run from the atomic guess."""
    exact = ours(input_file(case, 0, 1e-11, atoms.positions), with_files=False)[0].atoms.get_forces()
    return 1e3 * float(np.sqrt(np.mean((atoms.get_forces() - exact) ** 2)))


def drift(repeats: int) -> None:
    columns = "Time / fs", "Mean T / K", "Evaluations a step", "Seconds a step", "Range / meV an atom"
    heading("Dynamics at constant energy", "System", *columns, "Drift / meV an atom and ps")
    for name, case in CASES.items():
        result, clock = ours(input_file(case, DRIFT_STEPS))
        steps, mean = result.steps, result.summary["mean_temperature"]
        effort = float(np.mean([step["evaluations"] for step in steps[1:]])), float(np.mean(np.diff(clock[1:])))
        spread = 1e3 * float(np.ptp([step["conserved"] for step in steps])) / len(case.atoms)
        verdict = f"{result.drift:.2f}" + " TOO LARGE" * (abs(result.drift) >= 1)
        row(name, f"{steps[-1]['time']:.0f}", f"{mean:.0f}", *effort, spread, verdict)


def step(repeats: int) -> None:
    columns = "Evaluations", "ksafbb / s", "Force error / meV/Å", "pw.x iterations", "pw.x / s", "Its force error"
    heading("A step of dynamics", "System", *columns, "Share of pw.x's time")
    for name, case in CASES.items():
        result, clock = ours(input_file(case, TIMED_STEPS))
        with tempfile.TemporaryDirectory() as folder:
            output = pw_x.launch(input_file(case, TIMED_STEPS), folder, ranks=2, pools=1)[0]
        their_clock = re.findall(r"up to now is +(\S+) secs\s+End of self-consistent", output)
        own, theirs = (float(np.diff(np.array(times, float)[WARM_UP:]).mean()) for times in (clock, their_clock))
        evaluations = float(np.mean([step["evaluations"] for step in result.steps[WARM_UP + 1 :]]))
        iterations = float(np.mean([int(n) for n in re.findall(r"achieved in +(\d+)", output)[WARM_UP + 1 :]]))
        last = ase.io.read(io.StringIO(output), -1, "espresso-out")
        errors = force_error(case, result.atoms), force_error(case, last)
        row(name, evaluations, own, errors[0], iterations, theirs, errors[1], own / theirs)
