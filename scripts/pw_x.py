"""Quantum ESPRESSO's pw.x on one of our structures, with the same GTH tables: the reference, and the rival for speed.

It needs `apt-get install quantum-espresso libopenblas0-pthread`.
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
    if not path or "openblas" not in subprocess.run(["ldd", path], capture_output=True, text=True).stdout:
        raise SystemExit("a fair peer needs pw.x on OpenBLAS: apt-get install quantum-espresso libopenblas0-pthread")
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


def run(
    atoms, options: dict, ranks: int = 2, pools: int = 1, tolerance: float = 1e-8, derivatives: bool = False
) -> dict:
    """The free energy and the rest, in atomic units. `seconds` is the whole command, and `own_seconds` pw.x's clock."""
    executable = program()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for symbol in set(atoms.symbols):
            table = options.get("pseudo", FUNCTIONALS[options.get("xc", "lda,vwn")][1])
            (folder / f"{symbol}.gth").write_text(pseudopotential_file(symbol, table))
        (folder / "input").write_text(input_file(atoms, options, tolerance, derivatives))
        launcher = [
            str(Path(executable).with_name("mpirun")),
            "-np",
            str(ranks),
            "--oversubscribe",
            "--mca",
            "btl",
            "self,vader",
        ]
        launcher += ["--allow-run-as-root"] * (os.geteuid() == 0)
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        start = time.perf_counter()
        output, megabytes = run_with_peak_memory(
            [*launcher, executable, "-nk", str(pools), "-in", "input"], cwd=folder, env=environment
        )
        seconds = time.perf_counter() - start
    if not (energy := re.search(r"^!\s+total energy\s+=\s+(\S+)", output, re.MULTILINE)):
        raise RuntimeError("pw.x has not converged:\n" + output[-1500:])
    minutes, own_seconds = re.search(r"PWSCF\s+:.*CPU\s+(?:(\d+)m)?\s*([\d.]+)s WALL", output).groups("0")
    result = {
        "energy": float(energy[1]) / 2,
        "iterations": output.count("iteration #"),
        "kpoints": int(re.search(r"number of k points=\s*(\d+)", output)[1]),
        "seconds": seconds,
        "own_seconds": 60 * int(minutes) + float(own_seconds),
        "megabytes": ranks * megabytes,
    }
    if derivatives:
        result["forces"] = np.array(re.findall(r"force = +(\S+) +(\S+) +(\S+)", output)[: len(atoms)], float) / 2
    return result
