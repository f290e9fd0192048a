"""Stops a run between two iterations, so that it saves first: once its time is up, or at SIGTERM or an exit file."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ...parallel.processes import Group
from .saver import Saver


class Stopped(TimeoutError):
    """Raised by all processes at once. A solver saves its state before it lets this pass."""

    cause = ""


class StopRequest:
    """Watches the clock from its construction on, and within `catching_sigterm` that signal too."""

    def __init__(
        self, max_seconds: float | None = None, exit_files: Sequence[str] = (), goes_on_by: str = "the same command"
    ) -> None:
        self._exit_files, self._goes_on_by = exit_files, goes_on_by
        self.max_seconds, self._began = max_seconds, time.monotonic()
        self._has_signal = False
        self._last_cycle: int | None = None
        self._has_gained, self._was_saved = False, True

    @property
    def is_late(self) -> bool:
        return self.max_seconds is not None and time.monotonic() - self._began > self.max_seconds

    def exit_file(self) -> str | None:
        """Return the file by which the user asks for a stop, if there is one."""
        return next(filter(os.path.exists, self._exit_files), None)

    def is_due(self) -> bool:
        """Tell whether this process finds the time up, or an exit file."""
        return self.is_late or self.exit_file() is not None

    def is_terminated(self, group: Group) -> bool:
        """Tell whether any process has had SIGTERM."""
        self._has_signal |= any(group.join([self._has_signal]))
        return self._has_signal

    def _note_progress(self, cycle: int, is_saved: bool) -> bool:
        """Tell whether a stop would keep some work of this run, so that repeating the command gets to the end.

        A further start in plane waves is not saved until it has ended, so all of it counts as one step.
        """
        has_moved = self._last_cycle is not None and cycle > self._last_cycle
        self._has_gained |= is_saved and (has_moved or not self._was_saved)
        self._last_cycle, self._was_saved = cycle, is_saved
        return has_moved if is_saved else self._has_gained

    def stop_if_due(self, saver: Saver, group: Group, has_progressed: bool = True) -> None:
        """Raise Stopped after SIGTERM or an exit file, or if the time is up and the run has progressed."""
        if self.is_terminated(group):
            cause = "SIGTERM has come"
        elif self._exit_files and (name := group.on_first(self.exit_file)):
            cause = f"the file {name} has appeared"
        elif self.max_seconds is not None and any(group.join([self.is_late and has_progressed])):
            cause = f"max_seconds={self.max_seconds:g} has passed"
        else:
            return
        saver.dormant = False
        stop = Stopped(f"{cause}, so the run has stopped. It is in {saver.path}, and {self._goes_on_by} goes on")
        stop.cause = cause
        raise stop

    def callback(self, saver: Saver, group: Group, wrapped: Callable | None) -> Callable[[dict[str, Any]], None]:
        """Return a mean field's callback that calls `wrapped`, and then raises Stopped if that is due."""

        def check(envs: dict[str, Any]) -> None:
            if wrapped:
                wrapped(envs)
            self.stop_if_due(saver, group, self._note_progress(envs["cycle"], envs["mf"].checkpoint is not None))

        return check

    @contextmanager
    def catching_sigterm(self) -> Iterator[None]:
        """Let SIGTERM end the process only after the block. A handler of the user's own stays in place."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
            yield
            return

        def note(*_: object) -> None:
            self._has_signal = True

        signal.signal(signal.SIGTERM, note)
        try:
            yield
        except Stopped as stop:
            if self._has_signal:
                warnings.warn(str(stop), stacklevel=2)
            raise
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            if self._has_signal:
                signal.raise_signal(signal.SIGTERM)
