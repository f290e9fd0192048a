"""What every workflow is asked for, and who hears of its progress."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ase import Atoms

from ..core.hubbard_parameters import stated_by_index
from ..core.options import BEYOND_U, Physics
from .defaults import Setup
from .system import System

if TYPE_CHECKING:
    from .dynamics.frame import Frame
    from .dynamics.integrator import Integrator
    from .dynamics.protocol import Protocol
    from .relaxation.descent import Goal
    from .relaxation.step import Step

FileName = str | os.PathLike | None


class Listener:
    """Hears how a workflow goes, on every MPI process. This one does nothing: a command's prints."""

    def prepared(self, setup: Setup) -> None:
        """Hear that the mean field is ready, and no work has been done."""

    def iteration(self, envs: dict[str, Any]) -> None:
        """Hear that the electrons have taken a step. `envs` is what a mean field's callback gets."""

    def ground_state(self, mean_field: Any, source: str | None) -> None:
        """Hear that the ground state of a spectrum has been solved, or read from `source`."""

    def relaxing(self, goal: Goal, earlier: list[Step], record: str | None) -> None:
        """Hear that a relaxation begins, or goes on from the `earlier` steps in the file `record`."""

    def step(self, steps: list[Step], mean_field: Any) -> None:
        """Hear that a relaxation has solved the last of these geometries."""

    def solving(self, label: str) -> None:
        """Hear that a series begins to solve the point with this label."""

    def point(self, point: dict[str, Any], record: str | None) -> None:
        """Hear that a point of a series has been solved, or has been taken from the file `record`."""

    def moving(self, start: Atoms, protocol: Protocol, with_stress: bool, earlier: int, journal: str | None) -> None:
        """Hear that a trajectory begins, or goes on after the `earlier` frames in the file `journal`."""

    def frame(self, frame: Frame, mean_field: Any, integrator: Integrator) -> None:
        """Hear that a trajectory has gained a frame, whose geometry `mean_field` has solved."""

    def kpoints(self, done: int, count: int) -> None:
        """Hear that the levels at `done` of `count` k-points are known."""


@dataclass(frozen=True)
class FileNames:
    """The files that are asked for. `name`, or `by_default`, asks for all of a task's files."""

    name: FileName = None
    plot: FileName = None
    csv: FileName = None
    output: FileName = None
    trajectory: FileName = None
    by_default: bool = False  # name the files after the input, as the commands do
    are_scratch: bool = False  # they lie in an outdir, so any other job's are replaced


@dataclass(frozen=True)
class Request:
    system: System
    options: Mapping[str, Any]  # those of `solve`
    files: FileNames = FileNames()
    max_seconds: float | None = None  # wins over a pw.x input's
    listener: Listener = field(default_factory=Listener)

    def __post_init__(self) -> None:
        beyond_u = {name: self.options.get(name) for name in BEYOND_U}
        if self.system.is_reduced and (names := stated_by_index(Physics.among(beyond_u))):
            raise ValueError(f"--primitive renumbers the atoms, and {names[0]} names some by index: name species")

    @property
    def time_limit(self) -> float | None:
        return self.system.task.max_seconds if self.max_seconds is None else self.max_seconds

    @property
    def may_save_at_stop(self) -> bool:
        """Whether a stopped run may write a checkpoint that nobody has named."""
        return bool(self.files.name or self.files.by_default or self.time_limit is not None)


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the keywords that are None, which leave the choice to the workflow."""
    return {name: value for name, value in options.items() if value is not None}
