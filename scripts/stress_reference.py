"""Write pw.x's stress by differences of its energy into molecules/reference/planewave.json.

Each strain is the largest that leaves the set of plane waves as it is. molecules/README.md says why this is needed.
"""

import json

import ase.io
import numpy as np
import pw_x
from measure import MOLECULES
from pyscf.data.nist import BOHR

from ksafbb.planewave.fields.grid import sphere_indices


def strained(atoms, strain):
    copy = atoms.copy()
    copy.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
    return copy


def plane_waves(atoms, options):
    kpoints = [np.divide(k, options["kmesh"]) for k in np.ndindex(*options["kmesh"])]
    return [miller.tobytes() for miller in sphere_indices(atoms.cell.array / BOHR, options["ecut"], np.array(kpoints))]


def component(atoms, options, a, b):
    unit = (np.outer(*np.eye(3)[[a, b]]) + np.outer(*np.eye(3)[[b, a]])) / 2
    waves, step = plane_waves(atoms, options), 1e-3
    while any(plane_waves(strained(atoms, sign * step * unit), options) != waves for sign in (1, -1)):
        step *= 0.9
    ahead, behind = (
        pw_x.run(strained(atoms, sign * step * unit), options, pools=2, tolerance=1e-13)["energy"] for sign in (1, -1)
    )
    volume = atoms.get_volume() / BOHR**3
    print(f"component {a}{b}: strain {step:.1e}, rounding error up to {5e-9 / (2 * step * volume):.0e}")
    return round((ahead - behind) / (2 * step * volume), 8)


if __name__ == "__main__":
    path = MOLECULES / "reference" / "planewave.json"
    entries = json.loads(path.read_text())
    for entry in entries:
        if entry["system"] in ("si2", "alas"):
            atoms = ase.io.read(MOLECULES / f"{entry['system']}.xyz")
            options = entry["options"] | {"ecut": atoms.info["ecut"], "symmetry": False}
            upper = {(a, b): component(atoms, options, a, b) for a in range(3) for b in range(a, 3)}
            entry["stress_by_differences"] = [[upper[min(a, b), max(a, b)] for b in range(3)] for a in range(3)]
    path.write_text("[\n" + ",\n".join(map(json.dumps, entries)) + "\n]\n")
