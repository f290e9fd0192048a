"""Shortens a command's start and end, by keeping the garbage collector away from the imported modules."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing(owns_process: bool) -> Iterator[None]:
    """Suspend the garbage collector, and hide from it for good what is made meanwhile and what is left at exit.

    Modules live as long as the process, so searching them only takes time. Nothing changes in a caller's process.
    """
    if not owns_process:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
