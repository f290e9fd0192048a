"""The ground state that bands and densities of states start from: a result, a checkpoint, a job's, or a new one."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core import checks
from ..core.options import RESTARTING, Physics
from ..io.checkpoint import file
from ..io.checkpoint.origin import read_origin
from ..io.job import KPOINT_OPTIONS
from ..io.task import SPECTRA, Task
from ..parallel.processes import world
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.postprocess.spectra import Spectra
from ..xc.functional import Functional
from . import chain
from .defaults import Setup, set_up
from .outputs import Outputs, inputs_of
from .request import Request
from .restart import reopen
from .saving import Saving
from .solve import prepare
from .system import System

_HARMLESS = ("verbose", "max_memory", "callback")  # the options that cannot change a solved ground state


class NotConverged(RuntimeError):
    """Raised where a task has no converged ground state to start from."""


def _refuse_changes(options: Mapping[str, Any], holder: str) -> None:
    if fixed := [name for name in options if name not in _HARMLESS]:
        remedy = "ksafbb restart can change it" if fixed[0] in RESTARTING else "start from the structure to change it"
        raise ValueError(f"{holder} fixes {fixed[0]}: {remedy}")


def load_ground_state(path: str, options: Mapping[str, Any]) -> PlaneWaveKS:
    """Open a converged checkpoint without writing to it."""
    _refuse_changes(options, f"the checkpoint {path}")
    location = checks.path("checkpoint", path)
    kind, (finished,) = file.read_together(location, "converged")
    if kind != checkpointing.KIND:
        raise ValueError(f"{path} holds a run in a Gaussian basis: bands, dos, potential and charges need plane waves")
    if not finished:
        raise ValueError(
            f"{path} holds no converged ground state to start from: run its job again, or finish it with ksafbb restart"
        )
    origin = world().on_first(lambda: read_origin(location))
    if origin and origin.relaxation and not origin.relaxed:
        warnings.warn(f"{path} holds a geometry from a relaxation that has not converged", stacklevel=3)
    if checkpointing.has_starts_left(location):
        warnings.warn(f"{path} holds a search that has not tried all its starts: run its job again", stacklevel=3)
    return reopen(Path(location), {**options, "max_cycle": 0})


class GroundState:
    """Finds out where a task's ground state comes from, and gets it.

    Attributes:
        mean_field: ready to be solved, or solved already.
        source: the checkpoint that holds it, if one does.
        task, stated: those of an nscf or bands input, which describe the spectrum and not the ground state.
        bands: how many the spectrum is to have, if that is stated. Without `solves_levels` they are the ground state's.
    """

    def __init__(self, request: Request, outputs: Outputs, solves_levels: bool = True) -> None:
        self._request, self._outputs, system = request, outputs, request.system
        options = {name: value for name, value in request.options.items() if name != "bands" or not solves_levels}
        is_spectrum = system.task.calculation in SPECTRA
        self.task, self.stated = (system.task, system.info) if is_spectrum else (Task(), {})
        self.source: str | None = None
        self._own_task = Task()  # that of an scf input, whose ground state is saved in its outdir
        self._saving: Saving | None = None
        setup = self._set_up(system, options)
        self.mean_field: PlaneWaveKS = setup.mean_field
        if not isinstance(self.mean_field, PlaneWaveKS):
            raise ValueError(f"{outputs.task} needs plane waves: for a molecule give ecut or UPF pseudopotentials")
        bands = request.options.get("bands", self.stated.get("bands"))
        self.bands = None if bands is None else checks.whole("bands", bands, 1)
        outputs.check(inputs_of(request, self.mean_field))
        outputs.check_room()
        request.listener.prepared(setup)

    def _set_up(self, system: System, options: dict[str, Any]) -> Setup:
        if system.content is None:
            self.source = str(system.path)
            return Setup(load_ground_state(self.source, options))
        if isinstance(system.content, PlaneWaveKS):
            _refuse_changes(options, "the result")
            if not system.content.converged:
                raise NotConverged("the result holds no converged ground state: run kernel() until it converges")
            result = copy.copy(system.content)  # the caller's, and its checkpoint, stay as they are
            vars(result).update({"checkpoint": None, "callback": None, "starts": 1} | options)
            return Setup(result)
        kind, has_own_mesh = system.task.calculation or "", bool({*KPOINT_OPTIONS} & {*options})
        if not has_own_mesh and (kind in SPECTRA or ("relax" in kind and chain.has_earlier_job(system.task))):
            return Setup(self._from_earlier_job(system, options))
        if kind in SPECTRA:
            system = system.as_ground_state()
            system = system.with_info({name: value for name, value in system.info.items() if name != "bands"})
        elif kind == "scf":
            system, self._own_task = system.as_ground_state(), system.task
        setup = set_up(system, options)
        chain.take_earlier_geometry(setup.mean_field, self._own_task)
        chain.take_earlier_orbitals(setup.mean_field, self._own_task)
        return setup

    def _from_earlier_job(self, system: System, options: dict[str, Any]) -> PlaneWaveKS:
        """Open the ground state in the job's outdir."""
        path = system.task.checkpoint
        if not path or not chain.has_earlier_job(system.task):
            cause = f"{path} is missing" if path else "this job names no outdir or prefix"
            raise ValueError(
                f"calculation={system.task.calculation!r} has no ground state to start from, since {cause}: run an "
                "scf job with the same outdir and prefix first, or give kmesh to have one solved now"
            )
        physics = [name for name in options if name in Physics.declared()]
        saved = load_ground_state(path, {name: value for name, value in options.items() if name not in physics})
        wanted = prepare(system.as_ground_state(also_refusals=True).content, options)
        chain.check_same_job(saved, wanted, path, physics)
        if Functional(saved.settings.xc).exact:
            chain.check_same_exchange(saved.settings, system.info, path)
        saved.missing_pseudopotentials, self.source = wanted.missing_pseudopotentials, path
        return saved

    def add_empty_levels(self) -> None:
        """Give the ground state empty levels, which with exact exchange costs less than to solve all levels again."""
        mean_field, settings = self.mean_field, self.mean_field.settings
        if (settings.smearing or settings.occupations) and (
            self.source or mean_field.converged
        ):  # their number is then part of the energy
            return
        filled = max(mean_field.discretise().basis.bands)
        bands = self.bands or settings.bands or filled + 4 + filled // 2
        if bands != settings.bands:
            mean_field.redefine(mean_field.structure, replace(settings, bands=bands))
            mean_field.converged = False

    def solve(self) -> Spectra:
        """Solve or read the ground state, and return what gives its levels."""
        mean_field, request = self.mean_field, self._request
        if not mean_field.converged:
            is_new = self.source is None and not isinstance(request.system.content, PlaneWaveKS)
            limit, rescue = (request.time_limit, self._outputs.rescue) if is_new else (None, None)
            self._saving = Saving(mean_field, self._own_task, limit, rescue)
            with self._saving.watching(mean_field, request.listener.iteration):
                mean_field.kernel()
        request.listener.ground_state(mean_field, self.source)
        if not mean_field.converged:
            raise NotConverged("there is no converged ground state to start from, and nothing is written")
        return mean_field.spectra(request.listener.kpoints)

    def finish(self) -> None:
        """Tidy up, once the task's files are written."""
        if self._saving:
            self._saving.finish()
