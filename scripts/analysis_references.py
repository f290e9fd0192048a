"""Writes tests/data/analysis/pw_x.json: what pp.x and projwfc.x find after pw.x, for the jobs that are named.

QE_BIN names the programs' folder. The jobs in sssp/ need KSAFBB_TEST_DATA.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.io.cube import read_cube_data
from job_references import DATA, unpack

JOBS = DATA / "analysis"


def launch(program: str, text: str, folder: Path) -> str:
    command = [Path(os.environ["QE_BIN"], program)]
    return subprocess.run(command, input=text, cwd=folder, capture_output=True, text=True, check=True).stdout


def field(number: int, folder: Path) -> np.ndarray:
    """What pp.x gives for this plot_num."""
    launch("pp.x", f"&inputpp\n plot_num={number}\n/\n&plot\n iflag=3, output_format=6, fileout='f.cube'\n/\n", folder)
    return read_cube_data(folder / "f.cube")[0]


def slab(output: str, folder: Path) -> dict:
    """The Fermi level in eV, the planar average of the potential in hartree, and the last lines on the dipole."""
    potential = field(11, folder) / 2
    planes = np.moveaxis(potential, np.argmax(potential.shape), 0).mean(axis=(1, 2))
    fermi_level = float(re.findall(r"Fermi energy is\s+(\S+)", output)[-1])
    lines = re.findall(r" +Adding external electric field.*?Total length.*?\n", output, re.DOTALL)[-1:]
    return {"fermi_level": fermi_level, "potential": planes.round(6).tolist(), "dipole": "".join(lines)}


def crystal(folder: Path) -> dict:
    """projwfc.x's Löwdin charges by "atom spin orbital", and its spilling."""
    output = launch("projwfc.x", "&projwfc\n DeltaE=1\n/\n", folder).partition("Lowdin Charges")[2]
    populations: dict[str, float] = {}
    for atom, block in re.findall(r"Atom #\s*(\d+):(.*?)(?=Atom #|Spilling)", output, re.DOTALL):
        for line in block.splitlines():
            spin = re.match(r"\s*(spin up|spin down|total charge)", line)
            for name, value in re.findall(r"([\w-]+)\s*=\s*(-?\d\S*?),", line) if spin else ():
                populations[f"{int(atom) - 1} {spin[1].split()[0 if 'total' in spin[1] else 1]} {name}"] = float(value)
    return {"populations": populations, "spilling": float(re.findall(r"Spilling Parameter:\s+(\S+)", output)[0])}


def all_electron(folder: Path) -> dict:
    """The density with the cores, on the mesh's diagonal and along its first axis."""
    density = field(21, folder)
    return {"mesh": density.shape, "diagonal": np.einsum("iii->i", density).tolist(), "edge": density[:, 0, 0].tolist()}


def reference(job: Path) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        folder, text = unpack(Path(scratch)), job.read_text()
        output = launch("pw.x", text.replace("'pseudos/", f"'{os.environ.get('KSAFBB_TEST_DATA')}/pseudos/"), folder)
        found = slab(output, folder) if job.stem.endswith("slab") else crystal(folder)
        return found | ({"all_electron": all_electron(folder)} if job.stem in ("diamond", "iron") else {})


if __name__ == "__main__":
    target = JOBS / "pw_x.json"
    results = json.loads(target.read_text()) if target.exists() else {}
    for name in sys.argv[1:]:
        results[name] = reference(JOBS / f"{name}.in")
        target.write_text(
            "{\n" + ",\n".join(f' "{key}": {json.dumps(results[key])}' for key in sorted(results)) + "\n}\n"
        )
