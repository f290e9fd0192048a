"""Write tests/data/low_cutoffs.json: pw.x's results for the costly systems of planewave.json at a low cutoff."""

import json
from pathlib import Path

import ase.io
import pw_x
from measure import MOLECULES

TARGET = Path(__file__).resolve().parent.parent / "tests" / "data" / "low_cutoffs.json"
CASES = [
    ("o2", {"xc": "lda,vwn", "spin": 2, "ecut": 6, "mesh": [30, 30, 30]}),
    ("o2", {"xc": "pbe", "spin": 2, "ecut": 6, "mesh": [30, 30, 30]}),
    ("hydronium", {"xc": "lda,vwn", "isolated": True, "charge": 1, "ecut": 7, "mesh": [45, 45, 45]}),
    ("al", {"xc": "lda,vwn", "smearing": 0.005, "bands": 28, "ecut": 3, "mesh": [32, 32, 32]}),
]


def reference(system: str, options: dict) -> dict:
    found = pw_x.run(ase.io.read(MOLECULES / f"{system}.xyz"), options, ranks=1, tolerance=1e-12, derivatives=True)
    energy = {"e_free" if "smearing" in options else "e_tot": found["energy"]}
    return {"system": system, "options": options, **energy, "forces": found["forces"].tolist()}


if __name__ == "__main__":
    TARGET.write_text("[\n" + ",\n".join(f" {json.dumps(reference(*case))}" for case in CASES) + "\n]\n")
