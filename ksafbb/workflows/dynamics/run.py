"""Runs molecular dynamics on the Born-Oppenheimer surface, from the start or from an earlier run's journal."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ase import Atoms, units

from ...core import checks
from ...core.convert import BOHR, is_mole
from ...io.checkpoint.saver import fingerprint
from ...io.checkpoint.stopping import Stopped
from ...io.reuse import Work
from ...io.structures.constraints import check_constraints
from ...parallel.processes import world
from ...planewave.calculation.mean_field import PlaneWaveKS
from ...stiefel.algebra import Array
from .. import chain
from ..defaults import set_up
from ..outputs import inputs_of
from ..relaxation.descent import FORCE, STRESS
from ..relaxation.record import identity_of
from ..relaxation.surface import Surface, on_fixed_kpoints
from ..request import Request
from ..saving import Saving
from ..series import start_of, take_up_checkpoint, warning_once
from ..solve import uses_plane_waves
from ..system import System
from .files import DynamicsFiles, journal_beside
from .frame import Found, Frame
from .integrator import Integrator
from .journal import Journal
from .protocol import DynamicsOptions, count_steps, protocol_of, with_masses_and_velocities

_LARGE_ERROR = 0.5  # of the kinetic energy: a conserved energy that moves this far means too long a step
_LEAST_ERROR = 0.01  # eV for each atom


@dataclass(frozen=True)
class Dynamics:
    """What `md` returns.

    Attributes:
        atoms: the last structure, with its velocities, energy and forces.
        completed: whether all steps have been taken, each with converged electrons.
        steps: for each geometry a dict with `time`, `energy`, `kinetic`, `conserved`, `temperature` and more.
        drift: the slope of the conserved energy, in meV for each atom and picosecond.
        mean_field: solved at `atoms`, if this call has taken the last step.
    """

    atoms: Atoms
    completed: bool
    steps: list[dict[str, Any]] = field(repr=False)
    drift: float | None
    mean_field: Any
    summary: dict[str, Any] = field(repr=False)  # what the command prints as JSON
    frames: list[Frame] = field(default_factory=list, repr=False)
    files: list[str] = field(default_factory=list)
    stop: Stopped | None = field(default=None, repr=False)  # what has stopped the run, if anything has

    @cached_property
    def trajectory(self) -> list[Atoms]:
        """The structure at each step, with its velocities, energy and forces."""
        return [frame.on(self.atoms) for frame in self.frames]


class _NotConverged(Exception):
    """Ends a step whose electrons have not converged."""


def _without_point_group(system: System) -> System:
    """Take the symmetry from PySCF's molecule, which would turn each geometry and hold its orbitals to a group."""
    if not is_mole(system.content) or not system.content.symmetry:
        return system
    molecule = system.content.copy()
    molecule.symmetry, molecule.irrep_id, molecule.symm_orb = False, None, None
    return replace(system, content=molecule.build(False, False))


class _Run:
    """One run of a trajectory. Construction checks all input, and finds out where the run begins."""

    _stop: Stopped | None = None

    def __init__(self, request: Request, asked: DynamicsOptions) -> None:
        self._request, self._asked, task = request, asked, request.system.task
        job, system, options = task.dynamics or {}, request.system.as_ground_state(), dict(request.options)
        if refusal := job.get("refusal") or task.refusal:
            raise ValueError(f"the pw.x input asks for what is not supported: {refusal}")
        self._start = with_masses_and_velocities(system, job, asked)
        check_constraints(self._start)
        self._protocol = protocol_of(asked, job, self._start)
        if not uses_plane_waves(system.content, options):
            system = _without_point_group(system)
            options.pop("symmetry", None)
        setup = set_up(system, options)
        mean_field = setup.mean_field
        self._plane_waves = isinstance(mean_field, PlaneWaveKS)
        self._with_stress = self._wants_stress(mean_field)
        is_held_in_place = self._plane_waves and mean_field.settings.external is not None
        self._integrator = Integrator(self._start, self._protocol, mean_field.seed, not is_held_in_place)
        used, inputs = setup.in_effect, inputs_of(request, mean_field)
        self._files = DynamicsFiles(request, self._start, used, inputs, self._in_outdir())
        self._saving = Saving(mean_field, task, request.time_limit, self._files.outputs.rescue)
        motion = self._start.get_masses(), self._start.arrays.get("momenta"), self._protocol.stated(), mean_field.seed
        identity = identity_of(system.content, self._start, request.options, mean_field, fingerprint(*motion)).whole
        self._journal, owns_checkpoint = self._find_start(mean_field, identity)
        frames = self._journal.frames
        self._last_step = count_steps(asked, job, len(frames) * task.restart)
        if self._plane_waves and (self._integrator.breaks_symmetry or (task.restart and frames)):
            settings = on_fixed_kpoints(mean_field.structure, mean_field.settings)
            mean_field.redefine(mean_field.structure, replace(settings, symmetry=False))
        request.listener.prepared(setup)
        self._surface = Surface(mean_field, self._start, None, symmetric=False)
        if frames and owns_checkpoint and self._saving.saver:
            take_up_checkpoint(self._surface, self._saving.saver)

    def _wants_stress(self, mean_field: Any) -> bool:
        has_stress = self._plane_waves and not mean_field.settings.is_molecule
        if checks.flag("stress", self._asked.stress) and not has_stress:
            raise ValueError("--stress applies to a periodic system in plane waves")
        return has_stress and (self._asked.stress or "stress" in self._request.system.asked_results)

    def _in_outdir(self) -> Path | None:
        """Name the journal of a pw.x job that has an outdir, and make that folder."""
        task = self._request.system.task
        if not (task.dynamics and task.checkpoint) or (task.read_only and not task.restart):
            return None
        path = journal_beside(checks.path("outdir", task.checkpoint))
        world().on_first(lambda: path.parent.mkdir(parents=True, exist_ok=True))
        return path

    def _find_start(self, mean_field: Any, identity: str) -> tuple[Journal, bool]:
        """Return the journal with the steps that the run goes on from, and whether the checkpoint belongs to them."""
        task, start, saver = self._request.system.task, self._start, self._saving.saver
        origin, earlier = self._saving.earlier_origin(), self._files.earlier_journal()
        if saver:
            saver.relaxation = identity
        owner, begun = origin and origin.relaxation, start_of(mean_field, saver)
        is_same = earlier is not None and earlier.fingerprint == identity
        is_own = earlier is not None and owner in (identity, earlier.fingerprint)
        is_superseded = (
            task.positions_from_file and saver and origin and not is_own and self._files.is_older(saver.path)
        )
        is_restart = task.restart and task.positions_from_file and earlier and earlier.symbols == list(start.symbols)
        goes_on = not is_superseded and bool(is_same or is_restart)
        self._files.claim(Work(identity), earlier, goes_on)
        if not (earlier and goes_on):
            if chain.take_earlier_geometry(mean_field, task):
                start.cell, start.positions = mean_field.structure.cell * BOHR, mean_field.structure.positions * BOHR
            chain.take_earlier_orbitals(mean_field, task)
            return Journal(identity, begun, start.get_chemical_symbols(), start.cell.array.copy(), []), False
        if not is_same:  # as in pw.x, a restart keeps the motion, whatever else has been edited
            if abs(earlier.cell - start.cell).max() > 1e-6:
                raise ValueError("restart_mode='restart' cannot go on with a trajectory in another cell")
            earlier.frames[-1] = earlier.frames[-1]._replace(thermostat={})
            chain.take_earlier_orbitals(mean_field, replace(task, starts_from_file=is_own))
        elif differing := begun.differences(earlier.start, can_add_starts=False):
            warnings.warn(
                f"the trajectory goes on, though it began with another {' and '.join(differing)}: remove "
                f"{self._files.outputs.paths['journal']} to begin anew",
                stacklevel=2,
            )
            mean_field.starts = earlier.start.starts or mean_field.starts
        if task.positions_from_file:
            start.cell = earlier.cell
            chain.move_to(mean_field, self._integrator.next_positions(earlier.frames[-1]) / BOHR, earlier.cell / BOHR)
        return earlier._replace(fingerprint=identity), owner == identity

    def _solve(self, positions: Array) -> Found:
        atoms, surface = self._start.copy(), self._surface
        atoms.positions = positions
        if not surface.solve(atoms):
            raise _NotConverged
        assert surface.freedom
        stress = surface.stress() * STRESS if self._with_stress else None
        forces, mean_field = surface.freedom.forces(surface.forces() * FORCE, atoms), surface.mean_field
        effort = float(mean_field.residual), int(mean_field.evaluations)
        return world().broadcast(Found(surface.free_energy * units.Hartree, forces, stress, *effort))

    def _warn_of_long_step(self) -> None:
        first, last = self._journal.frames[0], self._journal.frames[-1]
        error = abs(last.conserved - first.conserved)
        if error > max(
            _LARGE_ERROR * max(first.kinetic, abs(last.energy - first.energy)), _LEAST_ERROR * len(self._start)
        ):
            warnings.warn(
                f"the conserved energy has moved by {error:.2f} eV at step {last.step}: the time step may be too long",
                stacklevel=2,
            )

    def _take_steps(self) -> None:
        frames, saver, integrator = self._journal.frames, self._saving.saver, self._integrator
        if frames:
            self._files.begin(self._journal, self._protocol, self._with_stress)
        if frames and len(frames) <= self._last_step and self._surface.is_searching:
            self._solve(frames[0].positions)  # the minimum that the steps have followed is the first geometry's
        while len(frames) <= self._last_step:
            if saver:
                saver.skips_ends = len(frames) < self._last_step
            if frames:
                frames.append(integrator.advance(frames[-1], self._solve))
                self._files.add(frames[-1])
            else:
                frames.append(integrator.first(self._start.positions, self._solve))
                self._files.begin(self._journal, self._protocol, self._with_stress)
            self._warn_of_long_step()
            self._request.listener.frame(frames[-1], self._surface.mean_field, integrator)

    def _move(self) -> str | None:
        """Take the steps. Returns why some are left, if any are."""
        frames, listener, name = self._journal.frames, self._request.listener, self._files.outputs.paths.get("journal")
        if len(frames) - 1 > self._last_step:
            warnings.warn(f"{name} has {len(frames) - 1} steps already, and all of them are kept", stacklevel=4)
        listener.moving(self._start, self._protocol, self._with_stress, len(frames), name)
        watching = self._saving.watching(self._surface.mean_field, listener.iteration)
        try:
            with warning_once(), watching, self._surface.in_dynamics():
                self._take_steps()
                self._saving.mark_relaxed()
        except Stopped as stop:
            self._stop = stop
            return stop.cause
        except _NotConverged:
            return f"the electrons have not converged at step {len(frames)}"
        self._saving.finish()
        return None

    def execute(self) -> Dynamics:
        failure, frames, outputs = self._move(), self._journal.frames, self._files.outputs
        mean_field = self._surface.mean_field
        if failure:
            remedy = "The same command goes on" if "journal" in outputs.paths else "Give `name` to let a call go on"
            remedy = remedy if self._stop else f"Raise max_cycle, or use smearing. {remedy}"
            warnings.warn(f"the trajectory is not complete, since {failure}. {remedy}", stacklevel=4)
        if not frames:
            summary: dict[str, Any] = {"completed": False, "steps": []}
            return Dynamics(self._start, False, [], None, mean_field, summary, stop=self._stop)
        summary = self._files.summarise(self._journal, self._protocol, not failure)
        if missing := getattr(mean_field, "missing_pseudopotentials", None) if self._plane_waves else None:
            summary["missing_pseudopotentials"] = list(missing)
        if self._asked.plots:
            outputs.write_plot("dynamics", summary, self._start.get_chemical_formula("metal"))
        written = [name for role, name in outputs.paths.items() if role != "plot" or self._asked.plots]
        atoms, steps = frames[-1].on(self._start), summary["steps"]
        return Dynamics(atoms, not failure, steps, summary["drift"], mean_field, summary, frames, written, self._stop)


def run_dynamics(request: Request, asked: DynamicsOptions) -> Dynamics:
    """Move the atoms, going on from earlier steps where the rule of reuse allows, and write the files asked for."""
    return _Run(request, asked).execute()
