"""Does what a pw.x input says, writes pw.x's text as it goes, and leaves prefix.save."""

import warnings
from dataclasses import replace
from enum import IntEnum

from ...core.convert import BOHR
from ...io.checkpoint.stopping import Stopped, StopRequest
from ...io.pw_input import PwInput, atoms_of
from ...io.pw_input.control import control_of
from ...io.pw_output import dynamics, frame, ions
from ...io.pw_save import folder
from ...io.pw_save.clock import Clock
from ...io.pw_save.reader import SavedJob
from ...io.pw_save.record import Relaxation
from ...io.task import Task
from ...parallel.processes import world
from ...planewave.calculation.mean_field import PlaneWaveKS
from ...planewave.energy.kohn_sham import KohnSham
from ...planewave.espresso import start
from ..chain import geometry_to_take
from ..job import run_ground_state
from ..request import FileNames, Request
from ..system import System
from .outdir import Outdir, check_atoms, density_in
from .transcript import Transcript, Write

_CALCULATIONS = ("scf", "nscf", "bands", "relax", "vc-relax", "md")
_RESTART = "restart_mode='restart'"


def _paired_bands(pw: PwInput) -> dict[str, int]:
    """Ask for the empty spinor that makes pw.x's default nbnd even, and without which it cannot read the orbitals."""
    system = pw.system
    if not system.has_spinors or system.nbnd or system.occupations != "fixed":
        return {}
    electrons = round(sum(pw.species[kind].valence for kind in pw.geometry.kinds) - system.tot_charge)
    return {"bands": electrons + 1} if electrons % 2 else {}


class Status(IntEnum):
    """The exit statuses, which are those that pw.x documents."""

    DONE = 0
    ERROR = 1
    ELECTRONS_NOT_CONVERGED = 2
    IONS_NOT_CONVERGED = 3
    STOPPED = 255


def _check(pw: PwInput) -> None:
    """Refuse what `ksafbb run` would put something else in the place of."""
    if pw.control.calculation not in _CALCULATIONS:
        raise ValueError(f"{pw.keywords.quote('calculation')} is not supported: only {', '.join(_CALCULATIONS)} are")
    if missing := [one.file_name for one in pw.present_species if one.path is None]:
        raise ValueError(f"file {', '.join(missing)} not found in {', '.join(map(str, pw.pseudo_folders))}")
    if not pw.system.ecutwfc:
        raise ValueError("ecutwfc is not set")


class _Job:
    def __init__(self, pw: PwInput, name: str, write: Write, clock: Clock) -> None:
        _check(pw)
        self._pw, self._write, self._clock = pw, write, clock
        self._control, self._outdir = control_of(pw), Outdir(pw)
        atoms = atoms_of(pw, name)
        self._system = System(atoms, None, Task.of(atoms.info))
        self._earlier: SavedJob | None = None  # the folder that the first orbitals are to come from
        if self._control.disk_io != "none":
            world().on_first(lambda: folder.prepare(self._outdir.save))

    def _take_up_folder(self, task: Task) -> Task:
        """Take from prefix.save what the job asks of the last one, and return what is left to ask of a checkpoint."""
        outdir, atoms = self._outdir, self._system.content
        newest, goes_on = outdir.newest(), task.positions_from_file or task.restart
        has_steps = goes_on and "relax" in self._control.calculation and outdir.has_later_steps()
        if not has_steps and not (goes_on and newest == outdir.checkpoint):
            outdir.forget_relaxation()
        if self._control.calculation == "md" and task.restart and task.positions_from_file and outdir.has_trajectory():
            if newest == outdir.save and not world().on_first(outdir.checkpoint.is_file):
                self._earlier = outdir.read_folder()
            return task
        outdir.remove(outdir.journal)
        if newest == outdir.checkpoint:
            return task
        outdir.remove(outdir.checkpoint)  # it is older, and the run would go on from it
        if has_steps or not (goes_on or task.starts_from_file):
            return task
        if newest is None:
            warnings.warn(f"there is no earlier job in {outdir.save}, so this one starts from its input", stacklevel=2)
        else:
            saved = outdir.read_folder()
            check_atoms(saved, self._pw)
            self._earlier = saved if task.starts_from_file or task.restart else None
            if task.positions_from_file:
                own_cell, crystal = atoms.cell.array / BOHR, saved.crystal
                positions, cell = geometry_to_take(task, own_cell, crystal.positions, crystal.cell)
                atoms.cell, atoms.positions = cell * BOHR, positions * BOHR
        return replace(task, positions_from_file=False, starts_from_file=False)

    def _start(self, mean_field: PlaneWaveKS, ks: KohnSham) -> str:
        """Give the mean field the earlier folder's orbitals or density. Returns the lines that say so."""
        if not (job := self._earlier):
            return ""
        wants_orbitals = self._pw.electrons.startingwfc == "file" or self._control.restart
        try:
            if wants_orbitals and (orbitals := start.from_orbitals(ks, job)):
                mean_field._previous = orbitals
                return frame.indented("", "Starting wfcs from file")
            mean_field._previous = start.from_density(ks, density_in(job, ks, self._pw))
        except ValueError as error:  # pw.x goes on too
            warnings.warn(f"the run starts from the atoms, and not from {job.path}: {error}", stacklevel=2)
            return ""
        return frame.indented("", "The initial density is read from file :", frame.harmless(str(job.path)))

    def _request(self, transcript: Transcript) -> Request:
        """The checkpoint is kept where `ksafbb run` keeps it, and any other job writes one only if it is stopped."""
        control, outdir, task = self._control, self._outdir, self._system.task
        task = replace(
            self._take_up_folder(task),
            checkpoint=str(outdir.checkpoint),
            read_only=False,
            saves_at_stop_only=not (task.checkpoint and control.saves_orbitals),
            exit_files=outdir.exit_files,
            goes_on_by=_RESTART,
        )
        options = {"conv_tol": control.conv_thr, "max_cycle": control.max_iterations} | _paired_bands(self._pw)
        keeps_steps = "relax" in control.calculation and control.disk_io != "none"
        files = FileNames(outdir.base if keeps_steps else None, are_scratch=True)
        limit = None if task.max_seconds is None else max(task.max_seconds - self._clock.seconds, 0.0)
        return Request(replace(self._system, task=task), options, files, limit, transcript)

    def _solve(self) -> Status:
        control, relaxation = self._control, None
        transcript = Transcript(self._pw, control, self._write, self._clock, self._start)
        request, must_converge = self._request(transcript), self._pw.electrons.scf_must_converge
        if control.calculation == "scf":
            mean_field = run_ground_state(request)
            export, state = transcript.finish_geometry(mean_field, must_converge)
            status = Status.DONE if state.converged or not must_converge else Status.ELECTRONS_NOT_CONVERGED
        elif control.calculation == "md":
            from ..dynamics.protocol import DynamicsOptions  # an scf job starts sooner without these
            from ..dynamics.run import run_dynamics

            warnings.filterwarnings("ignore", "the trajectory is not complete")  # its remedy is `ksafbb run`'s
            moved = run_dynamics(request, DynamicsOptions(plots=False))
            if moved.stop:
                raise Stopped(f"{moved.stop.cause}: {_RESTART} goes on with the trajectory")
            export, state = transcript.finish_geometry(moved.mean_field)
            if control.full_accuracy:
                export.refine()
            relaxation = Relaxation(transcript.steps, moved.completed)
            status = Status.DONE if moved.completed else Status.ELECTRONS_NOT_CONVERGED
            self._write(dynamics.ENDS * moved.completed)
        else:
            from ..relax import RelaxOptions, run_relaxation

            warnings.filterwarnings("ignore", "the relaxation has not converged")  # its remedy is `ksafbb run`'s
            relaxed = run_relaxation(request, RelaxOptions(plots=False))
            if relaxed.stop:
                raise Stopped(f"{relaxed.stop.cause}: {_RESTART} goes on with the relaxation")
            export, state = transcript.finish_geometry(relaxed.mean_field)
            if control.full_accuracy:
                export.refine()
            relaxation, status = Relaxation(transcript.steps, relaxed.converged), Status.ELECTRONS_NOT_CONVERGED
            if relaxed.converged:
                status = Status.DONE
                transcript.relaxed(relaxed.mean_field)
            elif state.converged:
                status = Status.IONS_NOT_CONVERGED
                self._write(frame.message(f"the relaxation has not converged, since {relaxed.cause}"))
                self._write(ions.out_of_steps() if len(relaxed.steps) > control.max_steps else ions.ENDS)
            self._outdir.forget_relaxation()
        if control.disk_io != "none":
            export.write(self._outdir.save, control, state, self._clock, relaxation)
        return status

    def _stopped(self) -> Status:
        """Say why, and remove the exit file as pw.x does."""
        stop = StopRequest(exit_files=self._outdir.exit_files)
        limit, seconds = self._system.task.max_seconds, self._clock.seconds
        is_late = limit is not None and seconds > limit and not world().on_first(stop.exit_file)
        world().join([])  # the others may yet have to see that file
        self._outdir.remove(*self._outdir.exit_files)
        self._write(frame.stopped(limit if is_late else None, seconds))
        return Status.STOPPED

    def run(self) -> Status:
        control = self._control
        try:
            if self._pw.is_spectrum:
                from .levels import run_levels

                run_levels(self._pw, self._system, control, self._outdir, self._write, self._clock)
            status = Status.DONE if self._pw.is_spectrum else self._solve()
        except Stopped as stop:
            status = self._stopped()
            warnings.warn(str(stop), stacklevel=2)
            return status
        if control.disk_io != "none":
            self._write(frame.writing(str(self._outdir.save), control.saves_density, control.saves_orbitals))
        return status


def run_pw_x(pw: PwInput, name: str, write: Write, clock: Clock) -> Status:
    """Run a job. `write` gets its text on every process, and `name` is the input's in messages."""
    with warnings.catch_warnings():
        return _Job(pw, name, write, clock).run()
