"""Times a job for its XML and its text."""

import time
from typing import NamedTuple

from ...parallel.layout import Layout


class Timing(NamedTuple):
    cpu: float  # seconds of this process, since it began
    wall: float
    processes: int
    threads: int
    pools: int


class Clock:
    """Runs from its construction on, and begins with the `earlier` seconds."""

    def __init__(self, earlier: float = 0.0) -> None:
        self._began = time.monotonic() - earlier

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def read(self, layout: Layout) -> Timing:
        return Timing(time.process_time(), self.seconds, layout.world.size, layout.threads.count, layout.across.size)
