"""Writes tests/data/jobs/pw_x.json: pw.x's results for the small jobs beside it."""

import gzip
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pw_x

DATA = Path(__file__).resolve().parent.parent / "tests" / "data"


def unpack(folder: Path) -> Path:
    """A copy of the jobs, beside their pseudopotentials as pw.x wants them. Returns the jobs' folder."""
    (folder / "pseudos").mkdir()
    for packed in (DATA / "pseudos").glob("*.gz"):
        (folder / "pseudos" / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    return shutil.copytree(DATA / "jobs", folder / "jobs")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        results = {job.stem: pw_x.run_job(job, ranks=1) for job in sorted(unpack(Path(scratch)).glob("*.in"))}
    kept = ("energy", "kpoints", "forces", "stress", "magnetic_moment")
    rows = [
        f' "{name}": ' + json.dumps({key: np.array(result[key]).tolist() for key in kept if key in result})
        for name, result in results.items()
    ]
    (DATA / "jobs" / "pw_x.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
