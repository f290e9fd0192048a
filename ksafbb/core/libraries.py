"""Loads the compiled kernels, which installation builds if it finds a compiler."""

import ctypes
import importlib.util
import os
from typing import Any

from ..stiefel.algebra import Array

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")  # from the narrowest vectors to the widest, as in setup.py


def _open(module: str) -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(module)
    try:
        return ctypes.CDLL(spec.origin) if spec and spec.origin else None
    except OSError:  # built for another machine
        return None


def instruction_sets() -> tuple[str, ...]:
    """List the instruction sets that this processor runs, the widest first. KSAFBB_INSTRUCTIONS names a limit."""
    limit = os.environ.get("KSAFBB_INSTRUCTIONS") or INSTRUCTION_SETS[-1]
    if limit not in INSTRUCTION_SETS:
        raise ValueError(f"KSAFBB_INSTRUCTIONS must be one of {', '.join(INSTRUCTION_SETS)}, not {limit!r}")
    processor = _open(f"{__package__}._processor")
    widest = processor.ksafbb_widest_instructions() if processor else 0
    return INSTRUCTION_SETS[min(widest, INSTRUCTION_SETS.index(limit)) :: -1]


def load(module: str, interface: int) -> Any:
    """Load a kernel's widest build that this processor runs. Return None without one, or with KSAFBB_NO_KERNEL."""
    if os.environ.get("KSAFBB_NO_KERNEL"):
        return None
    for name in instruction_sets():
        found = _open(f"{module}_{name}")
        if found and ctypes.c_int.in_dll(found, "ksafbb_interface").value == interface:  # else from other sources
            return found
    return None


def vector_bytes(library: ctypes.CDLL) -> int:
    """Return VECTOR_BYTES of a kernel that includes kernel.h."""
    return ctypes.c_int.in_dll(library, "ksafbb_vector_bytes").value


def structure(numbers: str, pointers: str) -> Any:
    """Define a C structure of 64-bit integers followed by pointers."""
    fields: list[tuple[str, Any]] = [(name, ctypes.c_int64) for name in numbers.split()]
    fields += [(name, ctypes.c_void_p) for name in pointers.split()]
    return type("Structure", (ctypes.Structure,), {"_fields_": fields})


def has_plain_members(*arrays: Array) -> bool:
    """Tell whether the arrays are matrices or stacks, in each member of which the numbers follow each other."""
    return all(a.ndim in (2, 3) and a.size and (a if a.ndim == 2 else a[0]).flags.c_contiguous for a in arrays)


def as_stacks(*arrays: Array) -> Any:
    """Describe arrays as the `Stack`s of kernel.h. One matrix serves for all members."""
    numbers = [n for a in arrays for n in (a.__array_interface__["data"][0], a.strides[0] * (a.ndim == 3))]
    return (ctypes.c_int64 * len(numbers))(*numbers)
