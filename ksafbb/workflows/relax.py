"""`relax`: moves the atoms, and if asked the cell, until no force is left."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ..core import checks
from ..core.convert import BOHR, set_moments
from ..io import atomic
from ..io.checkpoint import file
from ..io.checkpoint.stopping import Stopped
from ..io.structures.constraints import check_constraints
from ..io.task import Task
from ..parallel.processes import failing_together, world
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..symmetry.kpoints import mesh_for_spacing
from . import chain
from .defaults import set_up
from .outputs import inputs_of
from .relax_files import RelaxationFiles, frame_of
from .relaxation.descent import Goal, Relaxation, best_step
from .relaxation.record import Record, identity_of
from .relaxation.step import Step
from .relaxation.strains import free_strains
from .relaxation.surface import Surface
from .request import FileName, FileNames, Request, given
from .saving import Saving
from .series import start_of, take_up_checkpoint, warning_once
from .solve import uses_plane_waves
from .summary import OF_SLAB, summarise
from .system import System

_DEFAULTS = {"fmax": 0.01, "smax": 0.05, "pressure": 0.0, "max_steps": 200}  # eV/Å and GPa
_CLEARLY_LOWER = 0.1  # eV


class RelaxOptions(NamedTuple):
    """The keywords of `relax` that set its goal, and what is wanted at its end."""

    cell: bool | None = None
    fmax: float | None = None
    smax: float | None = None
    pressure: float | None = None
    max_steps: int | None = None
    stress: bool = False  # report it, even if the cell is fixed
    plots: bool = True  # false leaves out the plot that is written by default


@dataclass(frozen=True)
class Relaxed:
    """What `relax` returns.

    Attributes:
        atoms: the last structure, or the one of lowest enthalpy if it has not converged, with its energy and forces.
        converged: whether the tolerances are met there.
        steps: for each geometry a dict with `energy`, `fmax`, `positions`, `cell`, `forces` and more, in eV and Å.
        mean_field: solved at `atoms`, unless the run was stopped or its electrons failed.
    """

    atoms: Atoms
    converged: bool
    steps: list[dict[str, Any]] = field(repr=False)
    mean_field: Any
    summary: dict[str, Any] = field(repr=False)  # what the command prints as JSON
    files: list[str] = field(default_factory=list)
    stop: Stopped | None = field(default=None, repr=False)  # what has stopped the run, if anything has
    cause: str | None = field(default=None, repr=False)  # why it has not converged


def relax(
    system: Any,
    *,
    cell: bool | None = None,
    fmax: float | None = None,
    smax: float | None = None,
    pressure: float | None = None,
    max_steps: int | None = None,
    primitive: bool = False,
    name: FileName = None,
    output: FileName = None,
    trajectory: FileName = None,
    plot: FileName = None,
    csv: FileName = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Relaxed:
    """Relax a structure by BFGS as `ksafbb relax` does, with the same choice of k-mesh and smearing.

    A keyword wins over what a pw.x input states, and that over the default.

    Args:
        system: what `solve` takes. It is not changed.
        cell: whether to relax the lattice too.
        fmax: the largest force that may be left, in eV/Å. By default 0.01.
        smax: the largest stress that may be left, in GPa. By default 0.05.
        pressure: applied to the cell, in GPa.
        max_steps: the most moves of this run. By default 200.
        primitive: whether to reduce the structure to its primitive cell first.
        name: writes all the command's files, and goes on from NAME.json if that holds this relaxation.
        output, trajectory, plot, csv: each writes one file: the structure, all steps, a plot and a table of them.
        max_seconds: after which the run saves and stops, so that the same call goes on.
        **options: those of `solve`, in atomic units.
    """
    with failing_together():
        files = FileNames(name, plot, csv, output, trajectory)
        request = Request(System.of(system, primitive), given(options), files, max_seconds)
        return run_relaxation(request, RelaxOptions(cell, fmax, smax, pressure, max_steps))


def _goal(start: Atoms, asked: RelaxOptions, task: Task) -> Goal:
    """Join the keywords, the job and the defaults, and convert them to eV and ångström."""
    if task.refusal:
        raise ValueError(f"the pw.x input asks for what is not supported: {task.refusal}")
    values = _DEFAULTS | given({name: getattr(task, name) for name in _DEFAULTS}) | given(asked._asdict())
    fmax, max_steps = checks.positive("fmax", values["fmax"]), checks.whole("max_steps", values["max_steps"], 0)
    change = np.inf if task.change is None else checks.positive("etot_conv_thr", task.change)
    if not (task.strains if asked.cell is None else checks.flag("cell", asked.cell)):
        if idle := [name for name in ("smax", "pressure") if getattr(asked, name) is not None]:
            raise ValueError(f"--{idle[0]} needs --cell")
        return Goal(fmax, max_steps, change=change)
    if not start.pbc.any():
        raise ValueError("--cell applies to a periodic system, and this is a molecule")
    smax, pressure = checks.positive("smax", values["smax"]), checks.number("pressure", values["pressure"])
    strains = free_strains(start, task.strains or "periodic")
    return Goal(fmax, max_steps, strains, smax * units.GPa, pressure * units.GPa, change)


class _Run:
    """One run of a relaxation. Construction checks all input, and finds out where the run begins."""

    _stop: Stopped | None = None

    def __init__(self, request: Request, asked: RelaxOptions) -> None:
        self._request, self._asked, task = request, asked, request.system.task
        system, options = request.system.as_ground_state(), dict(request.options)
        self._start = system.atoms()
        check_constraints(self._start)
        self._goal = _goal(self._start, asked, task)
        symmetric = checks.flag("symmetry", options.get("symmetry", True))
        if not uses_plane_waves(system.content, options):  # there `symmetry` concerns the moves alone
            options.pop("symmetry", None)
        setup = set_up(system, options)
        mean_field = setup.mean_field
        self._plane_waves = isinstance(mean_field, PlaneWaveKS)
        self._has_stress = self._plane_waves and not mean_field.settings.is_molecule
        if (self._goal.strains is not None or asked.stress) and not self._has_stress:
            raise ValueError("an isolated system has no stress, and its cell cannot be relaxed")
        in_effect = {**setup.in_effect, **given(asked._asdict())}
        self._files = RelaxationFiles(request, self._start, in_effect, inputs_of(request, mean_field))
        self._saving = Saving(mean_field, task, request.time_limit, self._files.outputs.rescue)
        of_cell = self._goal.strains, self._goal.pressure
        self._identity = identity_of(system.content, self._start, request.options, mean_field, *of_cell)
        earlier = self._find_start(mean_field, task)
        request.listener.prepared(setup)
        self._surface = Surface(mean_field, self._start, self._goal.strains, symmetric)
        self._has_orbitals = bool(earlier and self._take_up_checkpoint(earlier))
        self._relaxation = Relaxation(self._start, self._surface, self._goal, earlier.steps if earlier else [])

    def _find_start(self, mean_field: Any, task: Task) -> Record | None:
        """Put the start where the job says, and return the record that this run goes on from."""
        origin, saver = self._saving.earlier_origin(), self._saving.saver
        if saver:
            saver.relaxation = self._identity.whole
        self._owns_checkpoint = origin is not None and origin.relaxation == self._identity.whole
        self._has_untagged_checkpoint = origin is not None and origin.relaxation is None
        start = start_of(mean_field, saver)
        is_superseded = task.positions_from_file and chain.has_earlier_job(task) and not self._owns_checkpoint
        earlier = self._files.claim(self._identity, start, is_superseded)
        if earlier and earlier.work.start.starts not in (None, start.starts):  # it goes on as it began
            mean_field.starts = earlier.work.start.starts
        if earlier and earlier.steps and task.positions_from_file:
            earlier.steps[0].on(self._start)
            chain.move_to(mean_field, self._start.positions / BOHR, self._start.cell.array / BOHR)
        elif chain.take_earlier_geometry(mean_field, task):
            self._start.cell = mean_field.structure.cell * BOHR
            self._start.positions = mean_field.structure.positions * BOHR
        if not earlier:
            chain.take_earlier_orbitals(mean_field, task)
        return earlier if earlier and earlier.steps else None

    def _take_up_checkpoint(self, earlier: Record) -> bool:
        """Go on from the saved orbitals, and so in the minimum that was followed. Returns whether there are any."""
        saver, mean_field = self._saving.saver, self._surface.mean_field
        if saver and earlier.is_of_first_release and self._has_untagged_checkpoint:  # it may be another calculation's
            (moved,) = world().on_first(lambda: atomic.set_aside([saver.path]))
            warnings.warn(f"{saver.path} does not say which relaxation it belongs to, and is now {moved}", stacklevel=2)
            is_plane_waves = self._plane_waves and file.read_together(moved)[0] == checkpointing.KIND
            if is_plane_waves and checkpointing.saved_problem(moved)[0].symbols == mean_field.structure.symbols:
                mean_field.init_guess = moved
        return bool(saver and self._owns_checkpoint and take_up_checkpoint(self._surface, saver))

    def _record(self, steps: list[Step]) -> None:
        mean_field = self._surface.mean_field
        if self._plane_waves and (moments := mean_field.structure.moments) is not None:
            set_moments(self._start, moments)  # those of the start that won, for the next command
        self._files.save(self._start, steps, self._goal)
        self._request.listener.step(steps, mean_field)

    def _descend(self) -> str | None:
        """Take the steps. Returns why they have not converged, if they have not."""
        relaxation, mean_field, listener = self._relaxation, self._surface.mean_field, self._request.listener
        listener.relaxing(self._goal, list(relaxation.steps), self._files.outputs.paths.get("json"))
        try:
            with warning_once(), self._saving.watching(mean_field, listener.iteration):
                failure = relaxation.run(self._record, self._has_orbitals)
                if failure and mean_field.converged:
                    relaxation.return_to(best_step(relaxation.steps, self._goal))
                if not failure:
                    self._saving.mark_relaxed()
        except Stopped as stop:
            self._stop = stop
            return stop.cause
        self._saving.finish()
        return failure

    def _warn_of_coarse_mesh(self) -> None:
        spacing, mean_field = self._request.options.get("kspacing"), self._surface.mean_field
        if spacing and self._goal.strains is not None:
            needed = mesh_for_spacing(mean_field.structure.cell, spacing, mean_field.isolated == "2d")
            if tuple(needed) != tuple(mean_field.settings.kmesh):
                warnings.warn(
                    f"the k-mesh has stayed that of the start, and kspacing gives {needed} for the relaxed cell: "
                    "relax that again to use it",
                    stacklevel=3,
                )

    def _warn_of_lower_step(self) -> None:
        if self._goal.strains is not None:  # the energy jumps between the bases of two cells
            return
        energies = np.array([step.energy for step in self._relaxation.steps])
        if (rise := energies[-1] - energies.min()) > _CLEARLY_LOWER:
            warnings.warn(
                f"the relaxation has ended {rise:.2f} eV above its step {energies.argmin()}: relax that geometry too",
                stacklevel=3,
            )

    def execute(self) -> Relaxed:
        failure, steps, mean_field = self._descend(), self._relaxation.steps, self._surface.mean_field
        outputs = self._files.outputs
        if failure:
            remedy = "The same command goes on" if outputs.rescue else "Give `name` to let a later call go on"
            if steps and "output" in outputs.paths:
                remedy = f"Its best structure is in {outputs.paths['output']}, and the same command goes on"
            elif not steps and "electrons" in failure:
                remedy = "Raise max_cycle"
            warnings.warn(f"the relaxation has not converged, since {failure}. {remedy}", stacklevel=4)
        if not steps:
            return Relaxed(self._start, False, [], mean_field, {"converged": False, "steps": []}, stop=self._stop)
        summary = self._files.save(self._start, steps, self._goal, not failure)
        if self._plane_waves and mean_field.converged and not self._stop:
            summary |= summarise(mean_field, OF_SLAB)
            outputs.write_json(summary)
        if not failure:
            summary = summarise(mean_field) | summary
            wants_stress = self._asked.stress or "stress" in self._request.system.asked_results
            if summary["stress"] is None and wants_stress and self._has_stress:
                summary["stress"] = self._surface.stress()
            self._warn_of_coarse_mesh()
            self._warn_of_lower_step()
        if self._asked.plots:
            outputs.write_plot("relaxation", summary, self._start.get_chemical_formula("metal"), self._goal.fmax)
        written = [name for role, name in outputs.paths.items() if role != "plot" or self._asked.plots]
        atoms = frame_of(self._start, steps[summary["step"]], with_results=True)
        return Relaxed(atoms, not failure, summary["steps"], mean_field, summary, written, self._stop, failure)


def run_relaxation(request: Request, asked: RelaxOptions) -> Relaxed:
    """Relax, going on from earlier steps where the rule of reuse allows, and write the files that are asked for."""
    return _Run(request, asked).execute()
