"""Gives a workflow's mean field its checkpoint, and stops it in time. The rule of reuse is in io/reuse.py."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from ..core import checks
from ..io.atomic import check_writable
from ..io.checkpoint.origin import Origin, read_origin
from ..io.checkpoint.saver import Saver
from ..io.checkpoint.stopping import StopRequest
from ..io.reuse import Place
from ..io.task import Task
from ..parallel.processes import Group, world
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS

Callback = Callable[[dict[str, Any]], None]


def _usable_outdir(task: Task) -> Path | None:
    """Return the path of a pw.x job's checkpoint, in a folder that exists and can be written."""
    if not task.checkpoint or task.read_only:
        return None
    path = checks.path("outdir", task.checkpoint)

    def make_folder() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        check_writable(path)

    try:
        world().on_first(make_folder)
    except OSError as error:
        warnings.warn(f"the job leaves no checkpoint, since its outdir cannot be written: {error}", stacklevel=2)
        return None
    return path


def _choose_saver(mean_field: Any, task: Task, rescue: str | None) -> Saver | None:
    """Take the named checkpoint, or else the job's outdir, or else a file that is written only at a stop."""
    plane_waves = isinstance(mean_field, PlaneWaveKS)
    kind, outdir = checkpointing.KIND if plane_waves else "gaussian", _usable_outdir(task) if plane_waves else None
    if mean_field.checkpoint is not None:
        saver = mean_field._saver or Saver(checks.path("checkpoint", mean_field.checkpoint), kind)
        if outdir:
            world().on_first(lambda: read_origin(outdir))  # refuses a file that is no checkpoint
        saver.mirror = outdir
        return saver
    if outdir:
        saver = Saver(outdir, kind)
        saver.dormant = task.saves_at_stop_only
    elif rescue and (plane_waves or world().size == 1):
        saver = Saver(checks.path("name", f"{rescue}.stopped.h5"), kind)
        saver.dormant = True
    else:
        return None
    saver.place = Place.OUTDIR
    return saver


class Saving:
    """Holds the checkpoint and the time limit of one workflow.

    Args:
        rescue: how to name a checkpoint if the run is stopped and has no other. None if no file is wanted.
    """

    def __init__(self, mean_field: Any, task: Task, max_seconds: float | None, rescue: str | None = None) -> None:
        limit = None if max_seconds is None else checks.number("max_seconds", max_seconds)
        self._stop = StopRequest(limit, task.exit_files, task.goes_on_by)
        self._group = world() if isinstance(mean_field, PlaneWaveKS) else Group()
        self.saver = _choose_saver(mean_field, task, rescue)
        self._is_rescue = bool(self.saver and self.saver.dormant)
        if max_seconds is not None and self.saver is None:
            raise ValueError("max_seconds needs a file to save the run in: give checkpoint")
        if max_seconds is not None and self._is_rescue:
            self._group.on_first(self._check_rescue)

    def _check_rescue(self) -> None:
        assert self.saver
        try:
            check_writable(self.saver.path)
        except OSError as error:
            raise ValueError(
                f"max_seconds needs a file to save the run in, and {self.saver.path} cannot be written "
                f"({error.strerror}): give checkpoint"
            ) from None

    def earlier_origin(self) -> Origin | None:
        """Read what the checkpoint says of the run in it, if there is one."""
        saver = self.saver
        return self._group.on_first(lambda: read_origin(saver.path)) if saver else None

    @contextmanager
    def watching(self, mean_field: Any, listen: Callback | None = None) -> Iterator[None]:
        """Within the block the mean field saves, reports to `listen`, and raises Stopped once it is due to stop."""
        saver, own_callback, own_checkpoint = self.saver, mean_field.callback, mean_field.checkpoint

        def report(envs: dict[str, Any]) -> None:
            for callback in filter(None, (listen, own_callback)):
                callback(envs)

        if saver:
            mean_field.checkpoint, mean_field._saver = saver.path, saver
            saver.stop_if_due = lambda: self._stop.stop_if_due(saver, self._group)
        if saver or listen:
            mean_field.callback = self._stop.callback(saver, self._group, report) if saver else report
        try:
            with self._stop.catching_sigterm() if saver else nullcontext():
                yield
                if saver and saver.dormant and self._stop.is_terminated(self._group):
                    mean_field.kernel()  # the signal came after the last iteration: this saves, and stops
        finally:
            mean_field.callback, mean_field.checkpoint = own_callback, own_checkpoint
            if saver:  # a later run of this mean field is no part of the job
                mean_field._saver = saver.released() if own_checkpoint else None

    def mark_relaxed(self) -> None:
        """Note in the checkpoint that its geometry is the end of a relaxation."""
        if self.saver:
            self._group.on_first(self.saver.mark_relaxed)

    def finish(self) -> None:
        """Remove the checkpoint that an earlier stop has left, now that the work is done."""
        if self.saver and self._is_rescue:
            self._group.on_first(self.saver.remove)
