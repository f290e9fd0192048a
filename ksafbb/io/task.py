"""Describes what a pw.x input asks for beyond one ground state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from .job import missing_pseudopotentials, task_of

SPECTRA = ("nscf", "bands")  # the calculations that start from an earlier job's ground state


@dataclass(frozen=True)
class Task:
    """Gives typed access to the task in `Atoms.info`. None stands for what the input does not state."""

    calculation: str | None = None  # pw.x's word, or None for a structure that is no job
    checkpoint: str | None = None  # in the outdir, with ~ and environment variables expanded
    read_only: bool = False  # disk_io='none': the checkpoint may be read, and is not written
    saves_at_stop_only: bool = False  # whether the checkpoint is written only if the run is stopped
    exit_files: Sequence[str] = ()  # the run stops once one of these exists
    goes_on_by: str = "the same command"  # as a stopped run tells its user
    max_seconds: float | None = None
    restart: bool = False  # restart_mode='restart'
    # Whether the positions and the cell are those of the last job in the outdir. If there is none, pw.x takes the
    # input's for a ground state or a relaxation, and stops an nscf or bands job.
    positions_from_file: bool = False
    starts_from_file: bool = False  # whether startingpot or startingwfc asks for that job's state as the first guess
    missing_pseudopotentials: Sequence[str] = ()  # the files whose absence makes the job fall back to GTH tables
    # A relaxation.
    fmax: float | None = None  # eV/Å
    change: float | None = None  # eV, of the energy in the last step
    max_steps: int | None = None
    strains: str | None = None  # the name of those that are free, or two joined by +, if the cell may move
    smax: float | None = None  # GPa
    pressure: float | None = None  # GPa
    refusal: str | None = None  # what the relaxation asks for in vain
    # Molecular dynamics: the fields of its protocol, `geometries`, `masses` and any `velocities`, or else a `refusal`.
    dynamics: dict[str, Any] | None = None
    # A path through the Brillouin zone.
    corners: list[Any] | None = None  # each a letter or three fractions
    steps: list[int] | None = None  # from each corner to the next, where 0 is a jump
    letters: dict[str, list[float]] | None = None  # pw.x's names of points, for this input's lattice
    unknown_letters: str | None = None  # why those names are not known

    @classmethod
    def of(cls, info: Mapping[str, Any]) -> Self:
        """Read the task from a structure's `info`."""
        stated: dict[str, Any] = task_of(info) | {"missing_pseudopotentials": missing_pseudopotentials(info)}
        return cls(**{entry.name: stated[entry.name] for entry in fields(cls) if entry.name in stated})
