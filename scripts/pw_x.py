"""Quantum ESPRESSO's pw.x on an input file, or on a structure with our GTH tables: our reference and peer.

It takes pw.x from the PATH. The benchmarks' peer is conda-forge's: `micromamba create -n qe -c conda-forge qe=7.5`.
"""

import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers
from measure import run_with_peak_memory
from pyscf.data.nist import BOHR
from pyscf.gto.basis import load_pseudo

FUNCTIONALS = {"lda,vwn": ("sla+vwn", "gth-pade"), "pbe": ("pbe", "gth-pbe")}


def program() -> str:
    path = shutil.which("pw.x")
    linked = subprocess.run(["ldd", path], capture_output=True, text=True).stdout.split() if path else []
    if not path or not any("openblas" in os.path.realpath(name) for name in linked):
        raise SystemExit("a fair peer needs pw.x on OpenBLAS: micromamba create -n qe -c conda-forge qe=7.5")
    return path


def numbers(*values) -> str:
    return " ".join(str(value) for value in values)


def pseudopotential_file(symbol: str, table: str) -> str:
    """In ABINIT's format 10. pw.x drops the channel l = lloc, so lloc is put above them all."""
    shells, radius, count, coefficients, _, *channels = load_pseudo(table, symbol)
    channels = channels or [(0.2, 0, [])]
    lines = [symbol, numbers(atomic_numbers[symbol], sum(shells), 0)]
    lines += [numbers(10, 1, len(channels) - 1, len(channels), 2001, 0), numbers(radius, count, *coefficients)]
    lines += [numbers(len(channels))]
    for l, (r, size, h) in enumerate(channels):
        triangle = [h[row][row:] for row in range(size)]
        lines += [numbers(r, size, *(triangle[0] if size else ())), *(numbers(*row) for row in triangle[1:])]
        lines += [numbers(*np.zeros(len(row))) for row in triangle if l]  # no spin-orbit coupling
    return "\n".join(lines) + "\n"


def input_file(atoms, options: dict, tolerance: float, derivatives: bool) -> str:
    """`options` are ksafbb's. pw.x counts in rydberg."""
    elements = sorted(set(atoms.symbols))
    system = {"ibrav": 0, "nat": len(atoms), "ntyp": len(elements), "ecutwfc": 2 * options["ecut"]}
    system["input_dft"] = repr(FUNCTIONALS[options.get("xc", "lda,vwn")][0])
    system["nosym"] = ".false." if "kmesh" in options and options.get("symmetry", True) else ".true."
    system["tot_charge"] = options.get("charge", 0)
    if "smearing" in options:
        system |= {"occupations": "'smearing'", "smearing": "'fermi-dirac'", "degauss": 2 * options["smearing"]}
    if "bands" in options:
        system["nbnd"] = options["bands"]
    if options.get("spin"):
        system |= {"nspin": 2, "tot_magnetization": options["spin"]}
    elif atoms.get_initial_magnetic_moments().any():
        system |= {"nspin": 2, "starting_magnetization(1)": 0.4}
    if options.get("isolated"):
        system["assume_isolated"] = "'martyna-tuckerman'"
    system |= {f"nr{axis}": size for axis, size in enumerate(options.get("mesh", ()), 1)}
    switch = ".true." if derivatives else ".false."
    namelists = {
        "control": {"pseudo_dir": "'.'", "outdir": "'.'", "disk_io": "'none'", "tprnfor": switch, "tstress": switch},
        "system": system,
        "electrons": {"conv_thr": 2 * tolerance, "electron_maxstep": 200},
    }
    lines = [
        line
        for name, entries in namelists.items()
        for line in (f"&{name}", *(f"{k}={v}" for k, v in entries.items()), "/")
    ]
    lines += ["ATOMIC_SPECIES", *(f"{symbol} 1.0 {symbol}.gth" for symbol in elements)]
    lines += ["CELL_PARAMETERS bohr", *(numbers(*vector) for vector in atoms.cell.array / BOHR)]
    lines += ["ATOMIC_POSITIONS bohr", *(numbers(atom.symbol, *atom.position / BOHR) for atom in atoms)]
    lines += ["K_POINTS automatic", numbers(*options["kmesh"], 0, 0, 0)] if "kmesh" in options else ["K_POINTS gamma"]
    return "\n".join(lines) + "\n"


def launch(text: str, folder: str | Path, ranks: int, pools: int) -> tuple[str, float, float]:
    """pw.x's output for an input, the seconds of the whole command, and the largest rank's megabytes."""
    executable = program()
    launcher = [str(Path(executable).with_name("mpirun")), "-np", str(ranks), "--oversubscribe", "--bind-to", "none"]
    launcher += ["--mca", "btl", "self,vader"] + ["--allow-run-as-root"] * (os.geteuid() == 0)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    Path(folder, "input").write_text(text)
    start = time.perf_counter()
    command = [*launcher, executable, "-nk", str(pools), "-in", "input"]
    status = (0, 2) if "max_seconds" in text else 0  # some builds report that stop
    output, megabytes = run_with_peak_memory(command, status, cwd=folder, env=environment)
    return output, time.perf_counter() - start, megabytes


def execute(text: str, files: dict[str, str], ranks: int = 2, pools: int = 1) -> dict:
    """pw.x on an input, in a scratch folder with these further files. The results are in atomic units.

    `seconds` is the whole command, `own_seconds` pw.x's clock, and `megabytes` the largest rank's times their number.
    A run that max_seconds has stopped has no energy.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_text(content)
        output, seconds, megabytes = launch(text, folder, ranks, pools)
    if "Maximum CPU time exceeded" in output:
        return {"iterations": output.count("iteration #"), "seconds": seconds, "megabytes": ranks * megabytes}
    if not (energies := re.findall(r"^!+\s+total energy\s+=\s+(\S+)", output, re.MULTILINE)):
        raise RuntimeError("pw.x has not converged:\n" + output[-1500:])
    minutes, own_seconds = re.search(r"PWSCF\s+:.*CPU\s+(?:(\d+)m)?\s*([\d.]+)s WALL", output).groups("0")
    atoms = int(re.search(r"number of atoms/cell\s+=\s+(\d+)", output)[1])
    result = {
        "energy": float(energies[-1]) / 2,
        "iterations": output.count("iteration #"),
        "kpoints": int(re.search(r"number of k points=\s*(\d+)", output)[1]),
        "seconds": seconds,
        "own_seconds": 60 * int(minutes) + float(own_seconds),
        "megabytes": ranks * megabytes,
    }
    if forces := re.findall(r"force = +(\S+) +(\S+) +(\S+)", output)[:atoms]:
        result["forces"] = np.array(forces, float) / 2
    if "total   stress" in output:  # pw.x prints minus dE/d(strain)
        rows = output.partition("total   stress")[2].splitlines()[1:4]
        result["stress"] = -np.array([row.split()[:3] for row in rows], float) / 2
    if edges := re.findall(r"lowest unoccupied level \(ev\): +(\S+) +(\S+)", output):
        result["gap"] = (float(edges[-1][1]) - float(edges[-1][0])) / 27.211386
    if moments := re.findall(r"total magnetization +=(.*)Bohr", output):
        result["magnetic_moment"] = np.array(moments[-1].split(), float).squeeze().tolist()
    return result


def run(
    atoms, options: dict, ranks: int = 2, pools: int = 1, tolerance: float = 1e-8, derivatives: bool = False
) -> dict:
    table = options.get("pseudo", FUNCTIONALS[options.get("xc", "lda,vwn")][1])
    files = {f"{symbol}.gth": pseudopotential_file(symbol, table) for symbol in set(atoms.symbols)}
    return execute(input_file(atoms, options, tolerance, derivatives), files, ranks, pools)


def relocated(path: Path, further: str = "") -> str:
    """Return an input that finds its pseudopotentials from any folder. `further` keywords join &control."""

    def absolute(match: re.Match) -> str:
        return f"pseudo_dir='{(path.parent / match[1]).resolve()}'{further}"

    return re.sub(r"pseudo_dir\s*=\s*'([^']*)'", absolute, path.read_text())


def run_job(path: Path, ranks: int = 2, max_seconds: float | None = None) -> dict:
    """An input file as it is, but that it writes no orbitals. There is a pool for each rank if it has k-points."""
    text = relocated(path, ", disk_io='none'" + (f", max_seconds={max_seconds:.1f}" if max_seconds else ""))
    return execute(text, {}, ranks, 1 if re.search(r"K_POINTS\W+gamma", text, re.IGNORECASE) else ranks)


def differences(ours: dict, theirs: dict) -> tuple[float, float, float]:
    """In the free energy of an atom, and the largest in the forces less their mean and in the stress."""
    if "forces" not in theirs:  # pw.x has none for a hybrid with ultrasoft or PAW files
        return (ours["e_free"] - theirs["energy"]) / len(ours["magnetic_moments"]), 0.0, 0.0
    forces = np.array(ours["forces"]) - np.mean(ours["forces"], axis=0)
    stress = abs(np.array(ours["stress"]) - theirs["stress"]).max() if "stress" in ours else 0.0
    return (ours["e_free"] - theirs["energy"]) / len(forces), abs(forces - theirs["forces"]).max(), stress
