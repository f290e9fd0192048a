"""Writes pw_x.json in folders of tests/data/tasks: pw.x's bands and relaxed structures for the jobs beside it.

Name the folders as arguments. All but `small` need KSAFBB_TEST_DATA.
"""

import json
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pw_x
from ase import Atoms, units
from job_references import DATA, unpack

import ksafbb

TASKS = DATA / "tasks"


def _rows(output: str, heading: str, count: int, first: int) -> np.ndarray:
    lines = output.rpartition(heading)[2].splitlines()[1 : count + 1]
    return np.array([line.split()[first : first + 3] for line in lines], float)


def relaxed(job: Path, pseudos: Path, ranks: int) -> dict:
    """In eV and ångström. The energy of a changed cell is that in a fresh basis."""
    text, atoms = job.read_text().replace("&control", f"&control\n pseudo_dir='{pseudos}'"), ksafbb.read(job)
    with tempfile.TemporaryDirectory() as folder:
        output, seconds, _ = pw_x.launch(text, folder, ranks, 1 if "K_POINTS gamma" in text else ranks)
    if "bfgs converged" not in output:
        raise RuntimeError("pw.x has not converged:\n" + output[-1500:])
    cell = _rows(output, "CELL_PARAMETERS", 3, 0) if "CELL_PARAMETERS" in output else atoms.cell.array
    return {
        "energy": float(re.findall(r"^!\s+total energy\s+=\s+(\S+)", output, re.MULTILINE)[-1]) * units.Rydberg,
        "cell": cell.tolist(),
        "positions": (_rows(output, "ATOMIC_POSITIONS", len(atoms), 1) @ cell).round(6).tolist(),
        "steps": output.count("\n!"),
        "seconds": round(seconds, 1),
    }


def bands(job: Path, pseudos: Path) -> dict:
    """In eV, with axes (spin, k-point, band), after the ground state's job. `top` is its Fermi level or valence top."""
    with tempfile.TemporaryDirectory() as folder:
        ground, output = (
            pw_x.launch(path.read_text().replace("&control", f"&control\n pseudo_dir='{pseudos}'"), folder, 1, 1)[0]
            for path in (job.with_suffix("").with_suffix(".in"), job)
        )
    blocks = re.findall(r"bands \(ev\):\n\n(.*?)\n\n", output, re.DOTALL)
    levels = np.array([re.findall(r"-?\d+\.\d{4}", block) for block in blocks], float)
    return {
        "top": float(re.findall(r"(?:Fermi energy is|highest occupied level \(ev\):)\s+(\S+)", ground)[-1]),
        "energies": levels.reshape(1 + ("SPIN DOWN" in output), -1, levels.shape[1]).tolist(),
    }


def differences(ours: dict, theirs: dict) -> tuple[float, float]:
    """In the energy / Ha, and the largest / Å in the atoms' distances and the lattice's edges and diagonals."""

    def lengths(found: dict) -> np.ndarray:
        cell = np.array(found["cell"])
        distances = Atoms(positions=found["positions"]).get_all_distances()
        return np.append(distances, np.linalg.norm([*cell, *(cell - np.roll(cell, 1, axis=0))], axis=1))

    return abs(ours["energy"] - theirs["energy"]) / units.Hartree, float(abs(lengths(ours) - lengths(theirs)).max())


if __name__ == "__main__":
    for table in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            data = unpack(Path(scratch)).parent if table == "small" else Path(os.environ["KSAFBB_TEST_DATA"]).resolve()
            pseudos, rows = data / "pseudos" / ("" if table == "small" else table), []
            for job in sorted((TASKS / table).glob("*.in"), key=lambda job: ".bands" not in job.name):
                if (kind := re.search(r"calculation = '(.*?)'", job.read_text())[1]) != "scf":
                    result = bands(job, pseudos) if kind == "bands" else relaxed(job, pseudos, ranks=1)
                    rows.append(f' "{job.stem}": {json.dumps(result)}')
                    (TASKS / table / "pw_x.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
