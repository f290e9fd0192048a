"""What the benchmarks share: clocks, peak memory and tables."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

MOLECULES = Path(__file__).resolve().parent.parent / "molecules"


def timed(function: Callable, *args, **kwargs) -> tuple[float, object]:
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def alternately(repeats: int, *contestants: Callable[[], tuple[float, object]]) -> list[tuple[float, object]]:
    """For each contestant, the seconds and the result of its fastest turn."""
    turns = [[contestant() for contestant in contestants] for _ in range(repeats)]
    return [min(own, key=lambda turn: turn[0]) for own in zip(*turns, strict=True)]


def run_with_peak_memory(command: list[str], status: int | tuple[int, ...] = 0, **options) -> tuple[str, float]:
    """A command's output, and the peak resident megabytes of its largest process. It must end with such a `status`.

    A child begins with its parent's peak, so a small go-between starts the command and reports.
    """
    go_between = (
        "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"
    )
    done = subprocess.run(
        [sys.executable, "-I", "-S", "-c", go_between, *command], capture_output=True, text=True, **options
    )
    if done.returncode not in np.atleast_1d(status):
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-1500:]}{done.stderr[-1500:]}")
    output, _, kibibytes = done.stdout.rstrip().rpartition("\n")
    return output, int(kibibytes) * 1024 / 1e6


@contextmanager
def reporting_stolen_time() -> Iterator[None]:
    """A virtual machine can look idle while its host gives the cores to others. Linux counts that time."""

    def ticks() -> np.ndarray:
        stat = Path("/proc/stat")
        user, nice, system, *_, stolen = map(int, stat.read_text().split()[1:9]) if stat.exists() else [0] * 8
        return np.array([user + nice + system + stolen, stolen])

    before = ticks()
    yield
    wanted, stolen = ticks() - before
    if stolen > 0.01 * wanted:
        print(f"\nThe host withheld {stolen / wanted:.0%} of the processor time that this section asked for.")


def geometric_mean(ratios) -> float:
    return float(np.exp(np.mean(np.log(ratios))))


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells) -> None:
    """Of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
