"""Runs the programs that follow a job with spinors, and records what they print after pw.x.

spinor_chains.py QE_BIN
"""

import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from job_references import DATA, unpack

CHAINS = DATA / "spinor_chains"
POINTS = [[0.1, 0.2, 0.35], [-0.1, -0.2, -0.35], [0.2, 0.1, 0.0]]
BANDS = 8  # that are compared
S_BANDS = {"magnet": ("As", 2, 3), "zincblende": ("Br", 2, 3), "selenium": ("Se", 6, 2)}  # element, count, mesh
_ONE_PROCESS = {"OMP_NUM_THREADS": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}

Solver = Callable[[str], str]  # from an input to pw.x's text


def program(folder: str, name: str, text: str = "", *arguments: str) -> str:
    command, environment = [Path(folder, name), *arguments], os.environ | _ONE_PROCESS
    return subprocess.run(command, input=text, text=True, capture_output=True, check=True, env=environment).stdout


def _figures(pattern: str, text: str) -> list[float]:
    return [float(word) for found in re.findall(pattern, text, re.MULTILINE) for word in found.split()]


def of_scf(text: str) -> dict[str, list[float]]:
    """Read a ground state's text. An atom's moment is that of the last iteration."""
    return {
        "energy": _figures(r"^! +total energy += +(\S+)", text),
        "operations": _figures(r"(\d+) Sym. Ops", text),
        "kpoints": _figures(r"k\( +\d+\) = \(([^)]*)", text) + _figures(r"wk = +(\S+)", text),
        "moment": _figures(r"total magnetization += (.*) Bohr", text)[-3:],
        "last_atom": _figures(r"^ +magnetization : (.*)", text)[-3:],
    }


def levels_in(text: str) -> list[float]:
    return _figures(r"bands \(ev\):\n\n(.*)", text)


def at_points(job: str, calculation: str = "bands", points: list = POINTS, keywords: str = "") -> str:
    """Turn an scf job into one at a fixed density."""
    rows = "".join(" ".join(f"{x:.10f}" for x in point) + " 1\n" for point in points)
    job = re.sub(r"K_POINTS automatic\n.*\n", f"K_POINTS crystal\n{len(points)}\n{rows}", job)
    return job.replace("&control", f"&control calculation='{calculation}'").replace("&system", f"&system {keywords}")


def _spins(folder: str) -> list:
    """Return bands.x's <sigma> / 2, with axes (xyz, k-point, band)."""
    program(folder, "bands.x", "&bands filband='b', lsigma=3*.true. /\n")
    tables = (np.array(Path(f"b.{axis}").read_text().split("/")[1].split(), float) for axis in "123")
    return [table.reshape(len(POINTS), -1)[:, 3 : 3 + BANDS].tolist() for table in tables]


def _shares_by_j(folder: str) -> dict[str, list]:
    """Return projwfc.x's shares by element, l and j, with axes (k-point, band)."""
    text = program(folder, "projwfc.x", "&projwfc lsym=.false. /\n")
    states = re.findall(r"state # *\d+: atom +\d+ \((\w+) *\), wfc +\d+ \(l=(\d) j=(\S+)", text)
    rows = ElementTree.parse("pwscf.save/atomic_proj.xml").iter("ATOMIC_WFC")
    squares = np.array([np.square(np.array(str(row.text).split(), float)).reshape(-1, 2).sum(axis=1) for row in rows])
    shares: dict[str, np.ndarray] = {}
    for place, (symbol, l, j) in enumerate(states):
        label = f"{symbol} {'spdf'[int(l)]}{round(2 * float(j))}/2"
        shares[label] = shares.get(label, 0.0) + squares[place :: len(states), :BANDS]
    return {label: own.round(5).tolist() for label, own in shares.items()}


def _spread(folder: str, solve: Solver, job: str, symbol: str, count: int, size: int) -> list[float]:
    """Return Wannier90's invariant spread of the lowest s bands."""
    points = [*itertools.product(np.arange(size) / size, repeat=3)]
    text = solve(at_points(job, "nscf", points, "nosym=.true., noinv=.true."))
    structure = ElementTree.parse("pwscf.xml").findall("output/atomic_structure")[0]
    blocks = {
        "projections": [f"{symbol}:s"],
        "unit_cell_cart": ["bohr", *(str(vector.text) for vector in structure.findall("cell/*"))],
        "atoms_cart": ["bohr", *(f"{atom.get('name')} {atom.text}" for atom in structure.iter("atom"))],
        "kpoints": ["{:.10f} {:.10f} {:.10f}".format(*point) for point in points],
    }
    bands = round(_figures(r"Kohn-Sham states= +(\d+)", text)[0])
    lines = [f"num_wann={count}", "spinors=true", f"exclude_bands={count + 1}-{bands}", f"mp_grid={size} {size} {size}"]
    for name, rows in blocks.items():
        lines += [f"begin {name}", *(" ".join(row.split()) for row in rows), f"end {name}"]
    Path("w.win").write_text("\n".join([*lines, ""]))
    program(folder, "wannier90.x", "", "-pp", "w")
    program(folder, "pw2wannier90.x", "&inputpp prefix='pwscf', seedname='w' /\n")
    program(folder, "wannier90.x", "", "w")
    return _figures(r"Omega I += +(\S+)", Path("w.wout").read_text())


def chain(folder: str, solve: Solver, name: str) -> dict:
    """Run scf, projwfc.x, bands, bands.x, projwfc.x again, nscf and Wannier90 in the working folder."""
    job = (CHAINS / f"{name}.in").read_text()
    found: dict = of_scf(solve(job))
    found["charges"] = _figures(r"total charge = +([\d.]+), s", program(folder, "projwfc.x", "&projwfc /\n"))
    found |= {"levels": levels_in(solve(at_points(job))), "spins": _spins(folder), "shares": _shares_by_j(folder)}
    return found | {"spread": _spread(folder, solve, job, *S_BANDS[name]) if name in S_BANDS else []}


if __name__ == "__main__":
    _, qe = sys.argv
    rows = []
    for path in sorted(CHAINS.glob("*.in")):
        with tempfile.TemporaryDirectory() as scratch, chdir(unpack(Path(scratch))):
            figures = chain(qe, lambda job: program(qe, "pw.x", job), path.stem)
        rows.append(f' "{path.stem}": {json.dumps(figures)}')
    (CHAINS / "pw_x.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
