"""How a run fits in its memory, decided before anything large is allocated. Sizes are bytes in one process."""

import ctypes
import math
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from .processes import Group

MEGABYTE = 1e6  # as in PySCF
BATCH_BYTES = 1 << 20  # of fields transformed together
_ORBITAL_COPIES = {"afbb": 7, "afbb-plain": 10, "scf": 20}  # alive at once, in double precision
_FEWEST_PAIRS, _MOST_PAIRS = 3, 16  # secant pairs
# Unless `max_memory` allows more, a run keeps fewer of the pairs that are large: (bytes, at first, at most).
_LEAN_PAIRS = ((20e6, 4, 12), (0.0, 8, _MOST_PAIRS))
_LEAN_FIELDS = 200 * MEGABYTE
_LARGEST_REUSED = 31 << 20
_OVERHEAD = 200 * MEGABYTE  # Python, the libraries and their buffers
_THREAD_ADDRESSES = 100 * MEGABYTE  # that a thread reserves, for its stack, its heap and BLAS's buffer


@cache
def keep_freed_memory() -> None:
    """Let work arrays reuse freed memory, where they would else fault in new pages at every step.

    glibc gives a block back to the system unless it has once freed a larger one, of up to 32 MiB. This one's pages
    are never touched.
    """
    bytes(_LARGEST_REUSED)


def return_free_memory() -> None:
    """Let glibc give the system back the pages that the run has freed."""
    with suppress(AttributeError, TypeError):  # other C libraries have no such call
        ctypes.CDLL(None).malloc_trim(0)


def _machine_limit() -> float:
    """Return the machine's memory, or the container's if that is less."""
    try:
        limit = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return math.inf
    try:
        return min(limit, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def _address_space_limit() -> float:
    """Return what `ulimit -v` and `ulimit -d` leave a run, beside the libraries that are mapped but not resident."""
    try:
        import resource  # Windows has none
    except ImportError:
        return math.inf
    try:
        mapped, resident, _, _, _, data, _ = (
            int(pages) * resource.getpagesize() for pages in Path("/proc/self/statm").read_text().split()
        )
    except (OSError, ValueError):
        mapped = resident = data = 0
    limits = [math.inf]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - max(used - resident, 0), 0))
    return min(limits)


@dataclass(frozen=True)
class Sizes:
    """One array of each kind, in double precision."""

    orbitals: float
    fields: float  # the orbitals on their mesh, if it helps to keep them
    projectors: float
    waves: float  # one number for each plane wave of each k-point
    mesh: float
    mesh_copies: float
    further: float  # what particular terms keep
    threads: int
    smeared: bool


@dataclass(frozen=True)
class MemoryPlan:
    pairs: int
    early_pairs: int  # in the first steps, which are all that most runs take
    soft_states: bool  # for the preconditioner, as many as there are orbitals, and their screening
    store_projectors: bool
    stored_fields: float  # room for real-space orbitals, over what all need in single precision


def plan_memory(sizes: Sizes, solver: str, max_memory: float | None, world: Group) -> MemoryPlan:
    limit = 0.8 * _machine_limit() / world.node.size if max_memory is None else max_memory * MEGABYTE
    ulimit = _address_space_limit() - sizes.threads * _THREAD_ADDRESSES
    is_ulimit = any(world.join([ulimit < limit]))
    limit = max(min(limit, ulimit), 0.0)
    pair = sizes.orbitals / 2 * (solver == "afbb")  # two vectors in 16 bits
    soft_states = solver == "afbb" and not sizes.smeared
    need = (
        _OVERHEAD
        + sizes.orbitals * (_ORBITAL_COPIES[solver] + 2 * sizes.smeared + soft_states)
        + pair * _FEWEST_PAIRS
        + sizes.waves * 40  # indices, vectors and the sparse maps
        + sizes.mesh * sizes.mesh_copies
        + sizes.further
        + sizes.threads * (4 * max(2 * sizes.mesh, BATCH_BYTES) + 8 * MEGABYTE)
    )
    need, limit = max(world.join([need])), min(world.join([limit]))  # so that all processes agree
    if need > limit:
        allowed = (
            f"this machine offers {limit / MEGABYTE:.0f} MB" if max_memory is None else f"max_memory is {max_memory:g}"
        )
        if is_ulimit:
            allowed = f"ulimit leaves it {limit / MEGABYTE:.0f} MB"
        raise MemoryError(
            f"this calculation needs {math.ceil(need / MEGABYTE)} MB, and {allowed}: "
            "allow more, lower ecut, or spread it over MPI processes"
        )
    spare = min(limit, 1e15) - need
    store_projectors = sizes.projectors <= spare / 2
    spare -= sizes.projectors * store_projectors
    whole_pair = float(world.sum(pair)) * (max_memory is None)  # so that more ranks do not keep more pairs
    early, most = next(counts for least, *counts in _LEAN_PAIRS if whole_pair >= least)
    extra_pairs = min(most - _FEWEST_PAIRS, int(spare / 2 // pair)) if pair else 0
    spare -= pair * extra_pairs
    stored = (min(spare, _LEAN_FIELDS) if max_memory is None else spare) / max(sizes.fields / 2, 1.0)
    pairs, early = (min(world.join([count])) for count in (_FEWEST_PAIRS + extra_pairs, early))
    return MemoryPlan(pairs, early, soft_states, store_projectors, min(2.0, stored))
