"""Holding signals back while HDF5 works.

A handler's exception, such as KeyboardInterrupt, is lost in h5py's finalisers, and can crash HDF5 in its callbacks.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

_SIGNALS = sorted(map(int, signal.valid_signals()))


@contextmanager
def signals_held() -> Iterator[None]:
    """Python's handlers run when the block ends. Let every h5py object die within it."""
    if threading.current_thread() is not threading.main_thread():  # where alone handlers run
        yield
        return
    handlers = {number: handler for number in _SIGNALS if callable(handler := signal.getsignal(number))}
    arrived: dict[int, FrameType | None] = {}

    def deliver() -> None:
        with ExitStack() as calls:  # each runs, whatever the others raise
            for number, frame in reversed(arrived.items()):
                calls.callback(handlers[number], number, frame)

    with ExitStack() as ending:
        ending.callback(deliver)
        for number, handler in handlers.items():
            ending.callback(signal.signal, number, handler)
            signal.signal(number, arrived.setdefault)
        yield
