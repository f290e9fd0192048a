"""How the time to read a CIF grows with its atoms, and how soon files past the limits are refused.

Run `python scripts/benchmark_files.py`. It exits with 1 if a bound is missed.
"""

import gzip
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ksafbb

MOST_GROWTH = 15  # from 2,000 atoms to 20,000
SLOWEST_REFUSAL = 2.0  # seconds


def write_cif(path: Path, atoms: int, group: str, order: int) -> Path:
    """General positions on a grid of 1.5 angstrom, in a corner of the cell where no images meet."""
    sites = -(-atoms // order)
    side = int(np.ceil(sites ** (1 / 3)))
    points = np.indices((side,) * 3).reshape(3, -1).T[:sites] + np.array([1, side + 2, 2 * side + 3])
    steps = 4 * (3 * side + 4) if order > 2 else 8 * side
    text = "data_x\n" + "".join(f"_cell_length_{axis} {1.5 * steps}\n" for axis in "abc")
    text += f"_symmetry_space_group_name_H-M '{group}'\nloop_\n_atom_site_label\n"
    text += "".join(f"_atom_site_fract_{axis}\n" for axis in "xyz")
    path.write_text(text + "".join(f"C{i} {x:.6f} {y:.6f} {z:.6f}\n" for i, (x, y, z) in enumerate(points / steps)))
    return path


def seconds_to_read(path: Path) -> float:
    """Of the processor, which other programs disturb less."""
    times = []
    for _ in range(3):
        start = time.process_time()
        ksafbb.read(path)
        times.append(time.process_time() - start)
    return min(times)


def seconds_to_refuse(path: Path) -> float:
    """In a new process, with the imports."""
    start = time.perf_counter()
    run = subprocess.run([sys.executable, "-c", f"import ksafbb; ksafbb.read({str(path)!r})"], capture_output=True)
    if b"limit" not in run.stderr.splitlines()[-1]:
        raise SystemExit(f"{path.name} was not refused for its size")
    return time.perf_counter() - start


def main(folder: Path) -> int:
    missed = False
    print("| Group | 2,000 atoms | 20,000 atoms | Ratio | Past the limit |\n|---|---|---|---|---|")
    for group, order in (("P 1", 1), ("P -1", 2), ("F m -3 m", 192)):
        small, large = (
            seconds_to_read(write_cif(folder / "a.cif", atoms // order * order, group, order))
            for atoms in (2000, 20000)
        )
        refusal = seconds_to_refuse(write_cif(folder / "a.cif", 20001, group, order))
        print(f"| {group} | {small:.3f} s | {large:.3f} s | {large / small:.1f} | {refusal:.2f} s |")
        missed |= large > MOST_GROWTH * small or refusal > SLOWEST_REFUSAL
    (folder / "a.cif.gz").write_bytes(gzip.compress(b" " * 10**7) * 500)
    for name, path in (
        ("500,000 atoms", write_cif(folder / "a.cif", 500_000, "P 1", 1)),
        ("5 GB in gzip", folder / "a.cif.gz"),
    ):
        print(f"{name}: refused in {(refusal := seconds_to_refuse(path)):.2f} s")
        missed |= refusal > SLOWEST_REFUSAL
    return int(missed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        sys.exit(main(Path(name)))
