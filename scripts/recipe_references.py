"""Runs the recipes of docs/recipes.md in a small form with pw.x as the calculator, for tests/data/recipes.json.

QE_BIN names the folder of pw.x 7.5.
"""

import contextlib
import gzip
import json
import os
import re
import tempfile
from pathlib import Path

from ase.calculators.espresso import Espresso, EspressoProfile

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "tests" / "data"
PSEUDOS = {"Si": "si_nc.upf", "Al": "al_nc.upf"}
RESULTS = "lattice_constant", "bulk_modulus", "c11", "c12", "c44", "formation", "barrier"
_SMALLER = {
    "from ksafbb.ase import AFBB\n": "",
    "ecut=15, kmesh=(6, 6, 6)": "ecut=6, kmesh=(3, 3, 3), mesh=(20, 20, 20)",  # the two programs choose other meshes
    "5.25, 5.55": "5.3, 5.7",
    '"ecut": 6, "kmesh": (4, 4, 4)': '"ecut": 3, "kmesh": (2, 2, 2)',
    "vacancy.copy(), vacancy.copy(), vacancy.copy()": "vacancy.copy()",
}


def run_recipes(calculator, sections=slice(None)):
    """Run the page's code with this in place of AFBB, and return its results by name."""
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "recipes.md").read_text(), re.MULTILINE | re.DOTALL)
    code = "\n".join([blocks[0].partition("calculator =")[0], *blocks[sections]])
    for costly, cheap in _SMALLER.items():
        code = code.replace(costly, cheap)
    names = {"AFBB": calculator}
    exec(code, names)
    return {name: float(names[name]) for name in RESULTS if name in names}


def pw_x(ecut, kmesh, mesh=(), smearing=None, smearing_method=None):
    """Build ASE's calculator for pw.x from ksafbb's options."""
    keywords = {"ecutwfc": 2 * ecut, "conv_thr": 1e-10, "tprnfor": True, "tstress": True, "disk_io": "none"}
    keywords |= {f"nr{axis}": count for axis, count in enumerate(mesh, 1)}
    if smearing:
        keywords |= {"occupations": "smearing", "smearing": smearing_method, "degauss": 2 * smearing}
    profile = EspressoProfile(str(Path(os.environ["QE_BIN"], "pw.x")), os.getcwd())
    return Espresso(profile=profile, pseudopotentials=PSEUDOS, input_data=keywords, kpts=kmesh)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in PSEUDOS.values():
            Path(name).write_bytes(gzip.decompress((DATA / "pseudos" / f"{name}.gz").read_bytes()))
        found = run_recipes(pw_x)
    (DATA / "recipes.json").write_text(json.dumps({name: round(x, 5) for name, x in found.items()}, indent=1) + "\n")
