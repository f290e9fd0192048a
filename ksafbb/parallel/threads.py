"""Threads over orbitals, rows or grid points, each with one BLAS thread.

BLAS's own threads spin after each product and would take the cores from the other work.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
Item = TypeVar("Item")


def even_slices(length: int, parts: int) -> list[slice]:
    return [slice(length * part // parts, length * (part + 1) // parts) for part in range(parts)]


def bounded_slices(length: int, longest: int, multiple: int = 1) -> list[slice]:
    """Cut range(length) into even slices of at most `longest`, in a number that `multiple` divides. Drop empty ones."""
    parts = -(-length // (max(longest, 1) * multiple)) * multiple
    return [piece for piece in even_slices(length, parts) if piece.stop > piece.start]


def _openmp_limit(loaded: list[int]) -> int | None:
    """Return PySCF's number of threads once it is loaded, and else the number that OpenMP would take."""
    if pyscf := sys.modules.get("pyscf.lib"):
        return int(pyscf.num_threads())
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(loaded, default=int(stated) if stated.isdecimal() else None)


@lru_cache(maxsize=1)
def _loaded_libraries(modules: int) -> ThreadpoolController:
    """Find the threaded libraries. That is slow, and is repeated only if an import may have loaded another."""
    return ThreadpoolController()


class Threads:
    """Shares work among as many threads as the user allows OpenMP and BLAS.

    Outside `running()` the caller does all the work.
    """

    def __init__(self, processes_on_node: int = 1) -> None:
        self._libraries = _loaded_libraries(len(sys.modules))
        cores = (os.cpu_count() or 1) // processes_on_node
        blas, openmp = (
            [info["num_threads"] for info in self._libraries.select(user_api=api).info()] for api in ("blas", "openmp")
        )
        self.count: int = max(1, min(cores, max(blas, default=cores), _openmp_limit(openmp) or cores))
        self._pool: ThreadPoolExecutor | None = None
        self._keeps_openmp = self._busy = False

    @property
    def free(self) -> int:
        """Return how many threads a call of `share` would use now."""
        return 1 if self._pool is None or self._busy else self.count

    @contextmanager
    def running(self, keep_openmp: bool = False) -> Iterator[None]:
        """Start the pool, and hold BLAS to one thread.

        With `keep_openmp`, the calling thread keeps its OpenMP threads for PySCF's integrals.
        """
        if self._pool is not None:
            yield
            return
        self._libraries = _loaded_libraries(len(sys.modules))
        openmp = self._openmp = self._libraries.select(user_api="openmp")  # its limit holds for one thread alone
        pool = ThreadPoolExecutor(max(1, self.count - 1), initializer=lambda: openmp.limit(limits=1))
        with self._libraries.limit(limits=1, user_api="blas" if keep_openmp else None), pool:
            self._pool, self._keeps_openmp = pool, keep_openmp
            try:
                yield
            finally:
                self._pool = None

    def share(self, task: Callable[[int, Sequence[Item]], T], items: Sequence[Item]) -> list[T]:
        """Call `task(thread, its run of items)` on each thread. The split is fixed, so sums are reproducible."""
        if self._pool is None or len(items) < 2 or self._busy:  # a task's own tasks stay on its thread
            return [task(0, items)]
        self._busy = True
        first, *others = (items[piece] for piece in even_slices(len(items), min(self.count, len(items))))
        futures = [self._pool.submit(task, thread, run) for thread, run in enumerate(others, 1)]
        try:
            with self._openmp.limit(limits=1) if self._keeps_openmp else nullcontext():
                mine = task(0, first)
            return [mine, *(future.result() for future in futures)]
        finally:
            wait(futures)
            self._busy = False

    def map(self, task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        return [result for run in self.share(lambda _, run: [task(item) for item in run], items) for result in run]
