"""Writes tests/data/jobs/pw_x.json: pw.x's results for the small jobs beside it, or for those named."""

import gzip
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pw_x

DATA = Path(__file__).resolve().parent.parent / "tests" / "data"


def unpack(folder: Path) -> Path:
    """A copy of the jobs, beside their pseudopotentials as pw.x wants them. Returns the jobs' folder."""
    (folder / "pseudos").mkdir()
    for packed in (DATA / "pseudos").glob("*.gz"):
        content = gzip.decompress(packed.read_bytes())  # pw.x 7.5 would pass over ld1.x 6.7's spelling of this tag
        (folder / "pseudos" / packed.stem).write_bytes(content.replace(b"PP_AEWFC_rel", b"PP_AEWFC_REL"))
    return shutil.copytree(DATA / "jobs", folder / "jobs")


def reference(job: Path) -> dict:
    result = pw_x.run_job(job, ranks=1)
    kept = ("energy", "kpoints", "forces", "stress", "magnetic_moment", "gap")
    return {key: np.array(result[key]).tolist() for key in kept if key in result}


if __name__ == "__main__":
    results = json.loads((target := DATA / "jobs" / "pw_x.json").read_text())
    with tempfile.TemporaryDirectory() as scratch:
        for job in sorted(unpack(Path(scratch)).glob("*.in")):
            if job.stem in sys.argv[1:] or not sys.argv[1:]:
                results[job.stem] = reference(job)
                rows = [f' "{name}": {json.dumps(results[name])}' for name in sorted(results)]
                target.write_text("{\n" + ",\n".join(rows) + "\n}\n")
