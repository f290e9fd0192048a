"""Turns each command's arguments into a call of its workflow, and prints the result. Each returns the exit status.

A command imports its own workflow, so that a short job does not wait for the others.
"""

import contextlib
import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..io.checkpoint.stopping import Stopped
from ..io.header import parse_option
from ..io.job import MARK
from ..io.text.words import number
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..workflows import job
from ..workflows.forces import forces_of, has_cheap_pressure, pressure_of
from ..workflows.ground_state import NotConverged
from ..workflows.outputs import check_outputs, inputs_of
from ..workflows.request import FileNames, Request
from ..workflows.summary import summarise
from ..workflows.system import System
from . import report, report_analysis
from .console import DETAILED, Console, show
from .cubes import CUBE_FLAGS, Cubes
from .errors import CONVERGED, NOT_CONVERGED

Options = dict[str, Any]


def _typed(options: Options) -> Options:
    """Convert the two options that have a flat form on the command line."""
    options = dict(options)
    if "pseudo" in options and not os.path.exists(options["pseudo"]):
        options["pseudo"] = parse_option("pseudo", options["pseudo"])
    if numbers := options.get("kpoints"):
        if len(numbers) % 4:
            raise ValueError("--kpoints takes four numbers for each point: three fractions and a weight")
        options["kpoints"] = [numbers[start : start + 4] for start in range(0, len(numbers), 4)]
    return options


def _request(arguments: Namespace, options: Options, console: Console) -> Request:
    flags = vars(arguments)
    may_be_solved = arguments.command in ("bands", "dos", "potential", "charges")
    system = System.of(arguments.file, flags.get("primitive", False), may_be_solved)
    console.source, console.constraints = arguments.file, getattr(system.content, "constraints", [])
    names = {role: flags.get(role) for role in ("name", "plot", "csv", "output", "trajectory")}
    return Request(
        system, options, FileNames(**names, by_default=True, are_scratch=False), arguments.max_seconds, console
    )


def _check_extras(mean_field: Any, arguments: Namespace) -> None:
    plane_waves = isinstance(mean_field, PlaneWaveKS)
    if arguments.stress and (not plane_waves or mean_field.settings.is_molecule):
        raise ValueError("--stress applies to a periodic system in plane waves")
    if arguments.charges and not plane_waves:
        raise ValueError("--charges needs plane waves: in a Gaussian basis use PySCF's mulliken_meta")


def _ground_state(arguments: Namespace, console: Console, solve: Callable[[], Any], request: Request | None) -> int:
    """Call `solve`, and add the forces, the stress and the cube files that the flags or the job ask for."""
    cubes = Cubes(arguments)
    check_outputs(cubes.names, [arguments.file])

    def check(mean_field: Any) -> None:
        if request:  # the other inputs are known only now
            check_outputs(cubes.names, inputs_of(request, mean_field))
        _check_extras(mean_field, arguments)
        cubes.check(mean_field)

    console.lists_iterations, console.check = True, check
    mean_field = solve()
    asked = job.results_asked_by(request.system, mean_field) if request else set()
    summary = summarise(mean_field)
    if arguments.forces or "forces" in asked:
        summary["forces"] = forces_of(mean_field)
    if arguments.stress or "stress" in asked:
        summary["stress"] = mean_field.stress()
    follows_tstress = request is not None and MARK in request.system.info
    has_pressure = "stress" in summary or (not follows_tstress and has_cheap_pressure(mean_field))
    summary["pressure"] = pressure_of(mean_field.stress()) if has_pressure else None
    text = report.ground_state(summary)
    if arguments.charges:
        from ..workflows.charges import summarise_charges

        summary |= summarise_charges(mean_field)
        text = "\n".join([text, *report_analysis.populations(summary)])
    console.conclude(text, summary)
    cubes.write(mean_field)
    return CONVERGED if mean_field.converged else NOT_CONVERGED


def _conclude(workflow: str, result: Any, console: Console, with_forces: bool = False) -> int:
    if workflow == job.DYNAMICS:
        console.conclude(report.dynamics(result), result.summary)
        return CONVERGED if result.completed else NOT_CONVERGED
    if workflow == job.RELAXATION:
        console.conclude(report.relaxation(result, with_forces), result.summary)
        return CONVERGED if result.converged else NOT_CONVERGED
    console.conclude(report.bands(result) if workflow == job.BANDS else report.dos(result), result.summary)
    return CONVERGED


def _run(arguments: Namespace, options: Options, console: Console) -> int:
    request = _request(arguments, options, console)
    workflow = job.workflow_of(request.system)
    if workflow == job.GROUND_STATE:
        return _ground_state(arguments, console, lambda: job.run_job(request), request)
    flags = [*CUBE_FLAGS, "charges"] + ([] if workflow in (job.RELAXATION, job.DYNAMICS) else ["forces", "stress"])
    if idle := [name.replace("_", "-") for name in flags if getattr(arguments, name)]:
        calculation = request.system.task.calculation
        raise ValueError(f"--{idle[0]} does not go with calculation={calculation!r}: restart its checkpoint")
    return _conclude(workflow, job.run_job(request, arguments.stress), console, arguments.forces or arguments.stress)


def _restart(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.restart import run_checkpoint

    console.source = arguments.file

    def solve() -> Any:
        return run_checkpoint(arguments.file, options, arguments.max_seconds, console)

    return _ground_state(arguments, console, solve, None)


def _relax(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.relax import RelaxOptions, run_relaxation

    asked = RelaxOptions(arguments.cell, arguments.fmax, arguments.smax, arguments.pressure, arguments.max_steps)
    return _conclude(job.RELAXATION, run_relaxation(_request(arguments, options, console), asked), console)


def _md(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.dynamics.protocol import DynamicsOptions
    from ..workflows.dynamics.run import run_dynamics

    motion = arguments.steps, arguments.timestep, arguments.temperature, arguments.thermostat, arguments.coupling_time
    asked = DynamicsOptions(*motion, arguments.stress)
    return _conclude(job.DYNAMICS, run_dynamics(_request(arguments, options, console), asked), console)


def _named_points(arguments: Namespace) -> dict[str, list[float]]:
    return {name: [number(word) for word in words] for name, *words in arguments.point or ()}


def _bands(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.bands import BandsOptions, run_bands

    asked = BandsOptions(
        arguments.path, _named_points(arguments), arguments.npoints, arguments.window, arguments.colour
    )
    return _conclude(job.BANDS, run_bands(_request(arguments, options, console), asked), console)


def _dos(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.dos import DosOptions, run_dos

    asked = DosOptions(arguments.dos_kmesh, arguments.width, arguments.window, arguments.resolve_m, arguments.resolve_j)
    return _conclude(job.DOS, run_dos(_request(arguments, options, console), asked), console)


def _converge(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.converge import ConvergeOptions, run_convergence
    from .series_report import convergence

    asked = ConvergeOptions(
        arguments.energy_tol, arguments.force_tol, arguments.stress_tol, arguments.only, arguments.max_points
    )
    result = run_convergence(_request(arguments, options, console), asked)
    console.conclude(convergence(result.summary, result.files, arguments.primitive), result.summary)
    return CONVERGED if result.converged else NOT_CONVERGED


def _phonons(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.phonons import PhononOptions, run_phonons
    from .series_report import phonons

    path = arguments.path, _named_points(arguments), arguments.npoints
    asked = PhononOptions(arguments.supercell, arguments.displacement, arguments.born, *path)
    result = run_phonons(_request(arguments, options, console), asked)
    console.conclude(phonons(result.summary, result.files), result.summary)
    return CONVERGED


def _potential(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.potential import run_potential

    result = run_potential(_request(arguments, options, console), arguments.axis, arguments.cube)
    console.conclude(report_analysis.potential(result), result.summary)
    return CONVERGED


def _charges(arguments: Namespace, options: Options, console: Console) -> int:
    from ..workflows.charges import run_charges

    result = run_charges(_request(arguments, options, console))
    console.conclude(report_analysis.charges(result), result.summary)
    return CONVERGED


def _compare(arguments: Namespace, options: Options, console: Console) -> int:
    """Succeeds if some solver converged on every system."""
    from ..workflows.comparison import run_comparison

    options.pop("starts", None)
    systems: list[list[dict[str, Any]]] = []
    for rows in run_comparison(arguments.file, options, arguments.starts, arguments.csv, arguments.plot):
        titles = [] if systems else [report.comparison_titles()]
        show("\n".join(titles + [report.comparison_line(row) for row in rows]), console.log)
        systems.append(rows)
    if arguments.json:
        console.conclude("", [row for rows in systems for row in rows])
    return CONVERGED if all(any(row["converged"] for row in rows) for rows in systems) else NOT_CONVERGED


_COMMANDS = {
    "run": _run,
    "restart": _restart,
    "relax": _relax,
    "md": _md,
    "bands": _bands,
    "dos": _dos,
    "converge": _converge,
    "phonons": _phonons,
    "potential": _potential,
    "charges": _charges,
    "compare": _compare,
}


def execute(arguments: Namespace, options: Options) -> int:
    """Run a command. A run that is stopped, or lacks a converged ground state, counts as not converged."""
    console, options = Console(arguments.json, options.get("verbose", 1)), _typed(options)
    if console.verbose in range(DETAILED) and arguments.command != "compare":
        options["verbose"] = 0  # the console prints the iterations
    try:
        with contextlib.redirect_stdout(console.log):
            return _COMMANDS[arguments.command](arguments, options, console)
    except (Stopped, NotConverged) as cause:
        warnings.warn(str(cause), stacklevel=2)
        console.conclude("NOT converged.", {"converged": False})
        return NOT_CONVERGED
