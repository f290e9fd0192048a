"""`run`: does what a pw.x input's `calculation` says, or else finds a structure's ground state."""

import warnings
from typing import Any

from ..parallel.processes import failing_together
from ..planewave.calculation.mean_field import PlaneWaveKS
from . import chain
from .defaults import set_up
from .request import FileName, FileNames, Request, given
from .saving import Saving
from .system import System

GROUND_STATE, RELAXATION, DYNAMICS, BANDS, DOS = "ground state", "relaxation", "dynamics", "bands", "dos"


def run(system: Any, *, name: FileName = None, max_seconds: float | None = None, **options: Any) -> Any:
    """Run a pw.x job as `ksafbb run` does, with its outdir, so that a later job can follow it.

    Args:
        system: a pw.x input. Anything else that `solve` takes counts as an scf job.
        name: writes the files of a relaxation, a trajectory, bands or a density of states under this base name.
        max_seconds: wins over the input's.
        **options: those of `solve`, which win over the input's.

    Returns:
        For scf what `solve` returns. For any other job what `relax`, `md`, `bands` or `dos` returns.
    """
    with failing_together():
        request = Request(System.of(system), given(options), FileNames(name), max_seconds)
        result = run_job(request)
        return result.for_ase() if workflow_of(request.system) in (BANDS, DOS) else result


def workflow_of(system: System) -> str:
    """Name the workflow that does a job."""
    calculation = system.task.calculation
    if calculation == "bands" or (calculation == "nscf" and system.task.corners is not None):
        return BANDS
    if calculation in ("md", "vc-md"):
        return DYNAMICS
    return {"nscf": DOS, "relax": RELAXATION, "vc-relax": RELAXATION}.get(calculation or "", GROUND_STATE)


def run_job(request: Request, stress: bool = False) -> Any:
    """Import and run the job's workflow. With `stress`, a series of geometries reports that even in a fixed cell."""
    workflow = workflow_of(request.system)
    if workflow == RELAXATION:
        from .relax import RelaxOptions, run_relaxation

        return run_relaxation(request, RelaxOptions(stress=stress, plots=bool(request.files.name)))
    if workflow == DYNAMICS:
        from .dynamics.protocol import DynamicsOptions
        from .dynamics.run import run_dynamics

        return run_dynamics(request, DynamicsOptions(stress=stress, plots=bool(request.files.name)))
    if workflow == BANDS:
        from .bands import BandsOptions, run_bands

        return run_bands(request, BandsOptions())
    if workflow == DOS:
        from .dos import DosOptions, run_dos

        return run_dos(request, DosOptions())
    return run_ground_state(request)


def run_ground_state(request: Request) -> Any:
    """Solve a ground state, which is saved in the job's outdir if it has one. Returns the mean field."""
    system, task, files = request.system, request.system.task, request.files
    setup = set_up(system.as_ground_state() if task.calculation == "scf" else system, request.options, choosing=False)
    mean_field = setup.mean_field
    chain.take_earlier_geometry(mean_field, task)
    chain.take_earlier_orbitals(mean_field, task)
    request.listener.prepared(setup)
    rescue = str(files.name or system.stem or "") if request.may_save_at_stop else None
    saving = Saving(mean_field, task, request.time_limit, rescue)
    with saving.watching(mean_field, request.listener.iteration):
        mean_field.kernel()
    saving.finish()
    is_hse = isinstance(mean_field, PlaneWaveKS) and "wpbeh" in mean_field.settings.xc
    if task.calculation and is_hse and mean_field.converged:
        from ..planewave.espresso.flat_points import warn_of_flat_points

        warn_of_flat_points(mean_field._ks, mean_field._ground.energy.density, mean_field._conventions)
    return mean_field


def results_asked_by(system: System, mean_field: Any) -> set[str]:
    """Return those of "forces" and "stress" that the job asks for and that the system has."""
    asked = system.asked_results
    if "stress" in asked and mean_field.settings.is_molecule:
        warnings.warn("tstress is passed over, since an isolated system has no stress", stacklevel=2)
        return asked - {"stress"}
    return asked
