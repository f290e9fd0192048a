"""What `ksafbb relax` does. Its JSON file holds every step, and is what a second run goes on from."""

import contextlib
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units

from ..core import checks
from ..io.job import MARK, as_task, task_of
from ..io.read import read_atoms
from ..parallel.processes import world
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..workflows.relaxation.descent import Goal, Relaxation, best_step
from ..workflows.relaxation.step import Step
from ..workflows.relaxation.strains import free_strains
from ..workflows.relaxation.surface import Surface
from . import choices, report
from .outputs import Console
from .relax_record import Record, earlier_steps, identity_of, summary_text

_DEFAULTS = {"fmax": 0.01, "smax": 0.05, "pressure": 0.0, "max_steps": 200}  # eV/Å and GPa


def _goal(atoms: Atoms, arguments: Namespace, task: dict[str, Any]) -> Goal:
    """A flag wins over the job."""
    if task.get("refusal"):
        raise ValueError(f"the pw.x input asks for what is not supported: {task['refusal']}")
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    values, kind = (
        _DEFAULTS | task | flags,
        task.get("strains", "periodic") if flags.get("cell", "strains" in task) else None,
    )
    if kind and not atoms.pbc.any():
        raise ValueError("--cell applies to a periodic system, and this is a molecule")
    if not kind and (idle := [name for name in ("smax", "pressure") if name in flags]):
        raise ValueError(f"--{idle[0]} needs --cell")
    return Goal(
        checks.positive("fmax", values["fmax"]),
        checks.whole("max_steps", values["max_steps"], 0),
        free_strains(atoms, kind) if kind else None,
        checks.positive("smax", values["smax"]) * units.GPa if kind else np.inf,
        checks.number("pressure", values["pressure"]) * units.GPa if kind else 0.0,
        checks.positive("etot_conv_thr", task["change"]) if "change" in task else np.inf,
    )


def _prepare(options: dict[str, Any], start: Atoms, needs_stress: bool) -> tuple[Any, list[str]]:
    """A Gaussian basis has no option `symmetry`, which then concerns the moves alone."""
    is_gaussian = not start.cell.any() and ("basis" in options or not {"ecut", "pseudo"} & {*options, *start.info})
    mf, chosen = choices.with_choices(start, {k: v for k, v in options.items() if k != "symmetry" or not is_gaussian})
    if needs_stress and (not isinstance(mf, PlaneWaveKS) or mf.isolated):
        raise ValueError("an isolated system has no stress, and its cell cannot be relaxed")
    return mf, chosen


def relax(arguments: Namespace, options: dict[str, Any], atoms: Atoms | None = None) -> int:
    start = read_atoms(arguments.file) if atoms is None else atoms
    start = choices.in_primitive_cell(start) if vars(arguments).get("primitive") else start
    task, console = task_of(start.info), Console(arguments, options.get("verbose", 1))
    start.info = as_task(start.info)
    goal, quiet = _goal(start, arguments, task), {"verbose": console.verbose * (console.verbose >= 4)}
    mf, chosen = _prepare(options | quiet, start, goal.strains is not None or bool(vars(arguments).get("stress")))
    identity = identity_of(start, options, goal, mf)
    record = Record(arguments, start, goal, identity)
    record.check(choices.inputs_of(arguments.file, options, mf))
    steps = world().on_first(lambda: earlier_steps(record.files.json, identity))
    surface = Surface(mf, start, goal.strains, options.get("symmetry", True))
    relaxation = Relaxation(start, surface, goal, steps)
    if steps and (checkpoint := options.get("checkpoint")) and Path(checkpoint).is_file():
        choices.let_replace(surface.mf, checks.path("checkpoint", checkpoint))
        surface.mf.init_guess = checkpoint if isinstance(mf, PlaneWaveKS) else surface.mf.init_guess
    heading = [
        report.heading(mf, chosen) + f"\nGoing on from step {len(steps) - 1} of {record.files.json}\n" * bool(steps),
        record.titles(),
    ]

    def introduce() -> None:
        while heading:  # as late as the first step, so that bad input leaves nothing on standard output
            console.say(heading.pop(0))

    def show_iteration(envs: dict[str, Any]) -> None:
        introduce()
        console.progress(f"{len(relaxation.steps):5d}  iteration {envs['cycle']}, residual {envs['norm_gorb']:.1e}")

    def observe(steps: list[Step]) -> None:
        if isinstance(mf, PlaneWaveKS) and (moments := surface.mf.solved_problem[0].moments) is not None:
            start.set_initial_magnetic_moments(moments)  # those of the start that won, for the next command
        record.save(steps)
        introduce()
        console.say(record.row(steps))

    surface.mf.callback = show_iteration
    if hasattr(mf, "mol"):
        surface.mf.stdout = surface.mf.mol.stdout = console.log
    with contextlib.redirect_stdout(console.log), report.warning_once():
        failure = relaxation.run(observe)
        if failure and surface.mf.converged and "checkpoint" in task | options:  # it is to hold what is kept
            relaxation.return_to(best_step(relaxation.steps, goal))
        if "checkpoint" in task and "checkpoint" not in options and relaxation.steps and surface.mf.converged:
            choices.keep_in_outdir(surface.mf, task["checkpoint"])
            surface.mf.kernel()
    console.progress("")
    if failure:
        kept = (
            f"Its best structure is in {record.structure}, and the same command goes on"
            if relaxation.steps
            else "Raise max_cycle"
        )
        warnings.warn(f"the relaxation has not converged, since {failure}. {kept}", stacklevel=2)
    if not relaxation.steps:
        console.conclude("NOT relaxed.", {"converged": False, "steps": []})
        return 1
    found, written = (
        record.save(relaxation.steps, not failure),
        [record.structure, record.trajectory, record.files.csv, record.files.json],
    )
    if not failure:
        found = report.results(surface.mf) | found
        if (
            found["stress"] is None
            and (vars(arguments).get("stress") or "stress" in start.info.get(MARK, {}).get("results", ()))
            and not mf.isolated
        ):
            found["stress"] = surface.stress()
    if arguments.command == "relax":
        record.files.write_plot("relaxation", found, start.get_chemical_formula("metal"), goal.fmax)
        written.append(record.files.plot)
    extra = report.table("stress", found["stress"]) if goal.strains is None and found["stress"] is not None else []
    console.conclude("\n".join([summary_text(found, start, written), *extra]), found)
    return 1 if failure else 0
