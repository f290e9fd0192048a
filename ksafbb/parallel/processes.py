"""Groups of MPI processes. A group of one needs no MPI, so serial and parallel runs share all other code."""

import atexit
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

from ..stiefel.algebra import Array
from .launcher import launched_processes, launched_rank
from .threads import even_slices

_ERROR_GRACE = 5.0  # seconds for the other processes to meet the same error
_PATIENCE = 20.0  # seconds before a process says that it waits for the others
_WAITING = "ksafbb: process {} waits for the others, which may have ended, and must all make the same calls"
_DRAINING = 0.2  # seconds for the launcher to pass a message on, before an abort ends it
_MET_BY_ALL = "_met_by_all_processes"

T = TypeVar("T")
LastWords = Callable[[BaseException], tuple[str, int]]  # the cause in one line, and the exit status


class Group:
    """Offers MPI's collective operations for this process alone. `MpiGroup` does the same for several."""

    size = 1
    rank = 0

    @property
    def node(self) -> "Group":
        """Those of the processes that share this one's memory."""
        return Group()

    def share(self, length: int) -> slice:
        """Return this process's part of range(length)."""
        return even_slices(length, self.size)[self.rank]

    def sum(self, array: Any) -> Array:
        """Add an array over all processes (allreduce)."""
        return np.asarray(array)

    def join(self, items: list) -> list:
        """Join the lists of all processes, on every process (allgather)."""
        return list(items)

    def collect(self, items: list) -> list:
        """Join the lists of all processes on the first one (gather). The others get an empty list."""
        return list(items)

    def broadcast(self, item: Any, source: int = 0) -> Any:
        return item

    def send(self, item: Any, rank: int) -> None:
        raise ValueError("there is no other process to send to")

    def receive(self, rank: int) -> Any:
        raise ValueError("there is no other process to receive from")

    def on_first(self, action: Callable[[], T]) -> T:
        """Run `action` on the first process alone, as for a file or the clock. All get its answer or its error."""
        answer, error = None, None
        if self.rank == 0:
            try:
                answer = action()
            except (ValueError, OSError) as caught:
                error = caught
        answer, error = self.broadcast((answer, error))
        if error:
            raise error
        return cast(T, answer)

    def from_first(self, serve: Callable[[Any], T], request: Any) -> T:
        """Let the first process answer each one's `request` in turn, as from a file. All get any error."""
        requests, answers = self.collect([request]), [self.receive(0)] if self.rank else []

        def serve_all() -> None:
            try:
                while len(requests) > 1:  # its own answer comes last, so that it never holds two
                    self.send(serve(requests[-1]), len(requests) - 1)
                    requests.pop()
            finally:
                for rank in range(1, len(requests)):
                    self.send(None, rank)
            answers.append(serve(request))

        self.on_first(serve_all)
        return answers[0]

    def split(self, colour: int) -> "Group":
        """Return the group of the processes that give the same `colour`."""
        return self

    def to_columns(self, my_rows: Array, rows: int) -> Array:
        """Redistribute a matrix from a share of its rows to a share of its columns (all-to-all)."""
        return my_rows

    def to_rows(self, my_columns: Array, columns: int) -> Array:
        """Redistribute a matrix from a share of its columns to a share of its rows."""
        return my_columns

    @contextmanager
    def failing_together(self, last_words: LastWords | None = None) -> Iterator[None]:
        """Raise an error on all processes if all meet it, and end the job if only some do.

        The outermost block's `last_words` then take the place of the traceback.
        """
        yield


class MpiGroup(Group):
    def __init__(self, communicator: Any) -> None:
        self._communicator = communicator
        self.size, self.rank = communicator.size, communicator.rank
        self._splits: dict[tuple[int, ...], Group] = {}  # reused, since MPI has few communicators to give

    def sum(self, array: Any) -> Array:
        mine = np.array(array, order="C")
        total = np.empty_like(mine)
        self._communicator.Allreduce(mine.reshape(-1), total.reshape(-1))
        return total

    def join(self, items: list) -> list:
        return [item for part in self._communicator.allgather(list(items)) for item in part]

    def collect(self, items: list) -> list:
        return [item for part in self._communicator.gather(list(items)) or [] for item in part]

    def broadcast(self, item: Any, source: int = 0) -> Any:
        return self._communicator.bcast(item, source)

    def send(self, item: Any, rank: int) -> None:
        self._communicator.send(item, rank)

    def receive(self, rank: int) -> Any:
        return self._communicator.recv(source=rank)

    def split(self, colour: int) -> Group:
        colours = tuple(self.join([colour]))
        if colours not in self._splits:
            part = self._communicator.Split(colour)
            self._splits[colours] = MpiGroup(part) if part.size > 1 else Group()
        return self._splits[colours]

    def _lengths(self, length: int) -> Array:
        return np.array([piece.stop - piece.start for piece in even_slices(length, self.size)])

    def to_columns(self, my_rows: Array, rows: int) -> Array:
        widths = self._lengths(my_rows.shape[1])
        packed = np.concatenate([my_rows[:, piece] for piece in even_slices(my_rows.shape[1], self.size)], axis=None)
        result = np.empty((rows, widths[self.rank]), my_rows.dtype)
        self._communicator.Alltoallv(
            [packed, widths * len(my_rows)], [result.reshape(-1), self._lengths(rows) * widths[self.rank]]
        )
        return result

    def to_rows(self, my_columns: Array, columns: int) -> Array:
        heights, widths = self._lengths(len(my_columns)), self._lengths(columns)
        height = heights[self.rank]
        packed = np.empty(height * columns, my_columns.dtype)
        self._communicator.Alltoallv([my_columns.reshape(-1), heights * widths[self.rank]], [packed, widths * height])
        pieces = np.split(packed, np.cumsum(widths * height)[:-1])
        return np.hstack([piece.reshape(height, width) for piece, width in zip(pieces, widths, strict=True)])


def _completes(request: Any, seconds: float) -> bool:
    """Wait up to `seconds` for an MPI request, without spinning. Tell whether it completed."""
    deadline, pause = time.monotonic() + seconds, 1e-5
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause := min(2 * pause, 0.01))
    return True


class World(MpiGroup):
    """Holds all processes of the job, and ends the job where one would wait for another for ever."""

    def __init__(self, mpi: Any) -> None:
        from mpi4py.util.pkl5 import Intracomm  # carries objects beyond 2 GB

        self._alarm, request = mpi.COMM_WORLD.Idup()
        self._await(request, mpi.COMM_WORLD.rank)
        super().__init__(Intracomm(self._alarm.Dup()))
        self._door, self._depth = self._alarm.Dup(), 0
        self._last_words: LastWords | None = None
        self._node = MpiGroup(self._alarm.Split_type(mpi.COMM_TYPE_SHARED))
        atexit.register(self._at_exit)

    @property
    def node(self) -> Group:
        return self._node

    @staticmethod
    def _await(request: Any, rank: int) -> None:
        if not _completes(request, _PATIENCE):
            print(_WAITING.format(rank), file=sys.stderr, flush=True)
            request.Wait()

    def _end(self, message: str, status: int = os.EX_SOFTWARE) -> None:
        sys.stderr.write(f"ksafbb: {message}\n")
        sys.stderr.flush()
        time.sleep(_DRAINING)
        self._alarm.Abort(status)

    def _end_unless_all_fail(self, error: BaseException | None) -> None:
        """Abort the job unless the other processes fail too, and soon. `error` is None if it has been shown."""
        if _completes(self._alarm.Ibarrier(), _ERROR_GRACE):
            return
        if error and self._last_words:
            cause, status = self._last_words(error)
            self._end(f"{cause} (on process {self.rank}, which ends the job)", status)
        if error:
            traceback.print_exception(error)
        self._end(f"process {self.rank} failed, which ends the job")

    def _meet(self, leaving: bool) -> None:
        """Wait until every process has begun a calculation, or has come to the end of its program."""
        mine, leavers = np.array([leaving], np.intc), np.zeros(1, np.intc)
        request = self._door.Iallreduce(mine, leavers)
        if leaving:
            _completes(request, np.inf)
            return
        self._await(request, self.rank)
        if leavers[0]:
            self._end(f"error: process {self.rank} began a calculation that all must share, and another has ended")

    def _at_exit(self) -> None:
        """Tell the others that this program has ended. Else it would wait in MPI_Finalize, and they for it."""
        if sys.modules["mpi4py.MPI"].Is_finalized():
            return
        if hasattr(sys, "last_value"):
            self._end_unless_all_fail(None)
        elif "mpi4py.run" not in sys.modules:  # `python -m mpi4py` aborts on a failing status, and must get that far
            self._meet(leaving=True)

    @contextmanager
    def failing_together(self, last_words: LastWords | None = None) -> Iterator[None]:
        if not self._depth:
            self._last_words = last_words
            self._meet(leaving=False)
        self._depth += 1
        try:
            yield
        except BaseException as error:
            if not vars(error).get(_MET_BY_ALL):  # the innermost block decides, since its caller may catch the error
                self._end_unless_all_fail(error)
            vars(error)[_MET_BY_ALL] = self._depth > 1
            raise
        finally:
            self._depth -= 1


@contextmanager
def _saying_if_slow() -> Iterator[None]:
    """Print a notice if the block takes long.

    MPI_Init waits for every process, even a dead one, and lets no thread run meanwhile. So a child keeps watch.
    """
    import subprocess

    watch = "import select, sys; select.select([0], [], [], float(sys.argv[1]))[0] or print(sys.argv[2])"
    command = [sys.executable, "-ISc", watch, str(_PATIENCE), _WAITING.format(launched_rank())]
    with ExitStack() as child:
        if "mpi4py.MPI" not in sys.modules:  # a fork is unsafe once MPI runs
            with suppress(OSError):
                watcher = child.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=2))
                child.callback(watcher.kill)
        yield


def _start_ase_quietly() -> None:
    """Let ASE find mpi4py now, without its notice that it will stop doing so. We never use ASE's communicator."""
    import ase.parallel

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        _ = ase.parallel.world.size


@cache
def world() -> Group:
    """Return the group of all processes that mpirun started, or of this one alone."""
    count = launched_processes()
    if count == 1:
        return Group()
    try:
        with _saying_if_slow():
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ValueError(f"running on {count} processes needs mpi4py, which ksafbb's `mpi` extra installs") from error
    if MPI.COMM_WORLD.size != count:
        raise ValueError(
            f"mpirun started {count} processes but mpi4py sees one: they come from different MPI libraries"
        )
    _start_ase_quietly()
    return World(MPI)


def failing_together(last_words: LastWords | None = None) -> AbstractContextManager[None]:
    return world().failing_together(last_words)
