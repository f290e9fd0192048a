"""Loads the compiled kernels, which installation builds if it finds a compiler."""

import ctypes
import importlib.util
import os
from typing import Any


def load(module: str, interface: int) -> Any:
    """Load a compiled kernel. Return None if it has not been built, or if KSAFBB_NO_KERNEL is set."""
    spec = None if os.environ.get("KSAFBB_NO_KERNEL") else importlib.util.find_spec(module)
    try:
        found = ctypes.CDLL(spec.origin) if spec and spec.origin else None
        return found if found and ctypes.c_int.in_dll(found, "ksafbb_interface").value == interface else None
    except (OSError, ValueError):  # built for another machine, or from other sources
        return None


def structure(numbers: str, pointers: str) -> Any:
    """Define a C structure of 64-bit integers followed by pointers."""
    fields: list[tuple[str, Any]] = [(name, ctypes.c_int64) for name in numbers.split()]
    fields += [(name, ctypes.c_void_p) for name in pointers.split()]
    return type("Structure", (ctypes.Structure,), {"_fields_": fields})
