"""Makes the folders in tests/data/saves with pw.x, and the Fermi levels that it finds by tetrahedra after one of them.

save_references.py PW_X_WITH_HDF5 PW_X_WITHOUT
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from job_references import DATA, unpack

SAVES = DATA / "saves"
TETRAHEDRA = ("tetrahedra", "tetrahedra_lin", "tetrahedra_opt")


def nscf_input(kind: str) -> str:
    """Return aluminium's job on a denser mesh, and at a higher cutoff."""
    text = (SAVES / "al.in").read_text().replace("prefix=", "calculation='nscf', prefix=")
    return text.replace("'smearing'", f"'{kind}'").replace("2 2 2 0", "4 4 3 0").replace("ecutwfc=8", "ecutwfc=9")


def run(program: str, text: str, folder: Path) -> str:
    return subprocess.run([program], input=text, cwd=folder, text=True, capture_output=True, check=True).stdout


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = unpack(Path(scratch))
        for name, program in {"sic": sys.argv[1], "spinors": sys.argv[1], "al": sys.argv[2]}.items():
            run(program, (SAVES / f"{name}.in").read_text(), folder)
            shutil.rmtree(SAVES / f"{name}.save", ignore_errors=True)
            left_out = shutil.ignore_patterns("*.upf", *["wfc[2-9]*"] * (name == "spinors"))
            shutil.copytree(folder / f"{name}.save", SAVES / f"{name}.save", ignore=left_out)
        outputs = {kind: run(sys.argv[2], nscf_input(kind), folder) for kind in TETRAHEDRA}
    levels = {kind: float(re.findall(r"Fermi energy is +(\S+)", text)[0]) for kind, text in outputs.items()}
    (SAVES / "fermi_levels.json").write_text(json.dumps(levels) + "\n")
