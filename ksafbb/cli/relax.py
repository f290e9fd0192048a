"""What `ksafbb relax` does. Its JSON file holds every step, and is what a second run goes on from."""

import contextlib
import json
import tempfile
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator

from ..checkpoint.saver import fingerprint
from ..common import checks
from ..common.options import Physics
from ..formats import header, read_atoms
from ..formats.constraints import fix
from ..formats.job import MARK, as_task, task_of
from ..parallel.processes import world
from ..planewave.meanfield import PlaneWaveKS
from ..relaxation.descent import FORCE, STRESS, Goal, Relaxation, best_step
from ..relaxation.freedom import free_directions, free_strains
from ..relaxation.step import Step
from ..relaxation.surface import Surface
from . import choices, report
from .outputs import Console, Files, replace_file

_DEFAULTS = {"fmax": 0.01, "smax": 0.05, "pressure": 0.0, "max_steps": 200}  # eV/Å and GPa
_COLUMNS = "step", "energy", "fmax", "smax", "pressure", "volume", "evaluations"
_TITLES = "step", "energy / eV", "fmax / eV/A", "smax / GPa", "pressure / GPa", "volume / A^3", "evaluations"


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


def _identity(atoms: Atoms, options: dict[str, Any], goal: Goal, mf: Any) -> str:
    """Of all that the steps depend on. The tolerances may change between runs."""
    stated = header.stated(atoms) | options
    physics = {name: value for name, value in stated.items() if name in (*Physics.declared(), *header.HEADER_KEYS)}
    if isinstance(mf, PlaneWaveKS):
        pseudos = mf._settings.pseudopotentials(mf._structure).values()
        physics["pseudo"] = [pseudo.source.digest if pseudo.source else pseudo.name for pseudo in pseudos]
    start = atoms.get_chemical_symbols(), atoms.positions, atoms.cell.array, atoms.get_initial_magnetic_moments()
    return fingerprint(
        *start, atoms.get_initial_charges(), free_directions(atoms), physics, goal.strains, goal.pressure
    )


def _earlier_steps(name: str, identity: str) -> list[Step]:
    """None if the file is that of a finished relaxation of something else, which then gives way."""
    if not Path(name).is_file():
        return []
    try:
        saved = json.loads(Path(name).read_text())
        if saved["fingerprint"] == identity:
            rows = [[step[field] for field in Step._fields] for step in saved["steps"]]
            return [Step(*(np.array(cell, float) if isinstance(cell, list) else cell for cell in row)) for row in rows]  # type: ignore[arg-type]
        if saved["converged"] or len(saved["steps"]) < 2:
            return []
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{name} is not the record of a relaxation, and is left as it is: move or remove it") from None
    raise ValueError(
        f"{name} holds an unfinished relaxation with another structure or other options, and is left as it is: "
        "move or remove it to begin anew"
    )


def _format_of(name: str, several: bool) -> str:
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats  # slow to import

    ending = "a" + Path(name.removesuffix(".gz")).suffix  # first, since ASE takes POSCAR-relaxed.xyz for a POSCAR
    for candidate in (ending, Path(name).name):
        with contextlib.suppress(UnknownFileTypeError, KeyError):
            kind = ioformats[filetype(candidate, read=False)]
            if kind.can_write and not (several and kind.single) and kind.name not in ("espresso-in", "db", "json"):
                return str(kind.name)
    raise ValueError(
        f"cannot write {name}: name a file such as {'.traj or .xyz' if several else '.xyz, .cif or .vasp'}"
    )


def _with_flags(start: Atoms, kind: str) -> Atoms:
    """With the constraints that a format can hold: a POSCAR's go along the lattice vectors, and others along xyz."""
    atoms, free = start.copy(), free_directions(start)
    axes = atoms.cell.complete().array if kind == "vasp" else np.eye(3)
    atoms.set_constraint()
    if kind in ("vasp", "extxyz", "traj"):
        fix(atoms, np.linalg.norm(axes @ free - axes, axis=2) > 1e-6, along="cell" if kind == "vasp" else "xyz")
    return atoms


def _summary(index: int, step: Step) -> dict[str, Any]:
    pressure = None if step.stress is None else -float(np.trace(step.stress)) / 3 / units.GPa
    figures = step.energy, step.fmax, step.smax / units.GPa, pressure, step.volume, step.evaluations
    return dict(zip(_COLUMNS, (index, *figures), strict=True))


class _Record:
    """The files and the table of a relaxation."""

    def __init__(self, arguments: Namespace, start: Atoms, goal: Goal, identity: str) -> None:
        flags, self.files = vars(arguments), Files(arguments, "relax")
        self._start, self._goal, self._identity, self._began = start, goal, identity, time.perf_counter()
        relaxed = f"{self.files.base}{'ed' if self.files.base.endswith('relax') else '-relaxed'}.xyz"
        self.structure, self.trajectory = (
            flags.get("output") or relaxed,
            flags.get("trajectory") or f"{self.files.base}.traj",
        )
        self._formats = {
            self.structure: _format_of(self.structure, False),
            self.trajectory: _format_of(self.trajectory, True),
        }
        self._shown = [
            i for i, name in enumerate(_COLUMNS) if goal.strains is not None or i < 3 or name == "evaluations"
        ]

    def check(self, inputs: list[Any]) -> None:
        """Before the first step, whose result a format that cannot hold this structure would lose."""
        import ase.io

        self.files.check(inputs, self.structure, self.trajectory)
        for name, kind in self._formats.items():
            with tempfile.TemporaryDirectory() as folder:
                try:
                    ase.io.write(Path(folder, Path(name).name), [_with_flags(self._start, kind)], kind, parallel=False)
                except Exception as error:
                    raise ValueError(f"cannot write this structure as {name}, so name an .xyz: {error}") from None
        written = _with_flags(self._start, self._formats[self.structure])
        if abs(free_directions(written) - free_directions(self._start)).max() > 1e-6:
            warnings.warn(
                f"{self.structure} cannot state the fixed atoms as the input does: see --output", stacklevel=2
            )

    def titles(self) -> str:
        return "".join(f"{_TITLES[i]:>{16 if i else 5}}" for i in self._shown) + f"{'seconds':>10}"

    def row(self, steps: list[Step]) -> str:
        values, forms = [*_summary(len(steps) - 1, steps[-1]).values()], ("5d", "16.6f", *["16.4f"] * 4, "16d")
        return "".join(format(values[i], forms[i]) for i in self._shown) + f"{time.perf_counter() - self._began:10.1f}"

    def _write_frames(self, name: str, steps: list[Step], with_results: bool) -> None:
        import ase.io

        start = _with_flags(self._start, self._formats[name])
        frames = [start.copy() for _ in steps]
        for atoms, step in zip(frames, steps, strict=True):
            step.on(atoms)
            if with_results:
                atoms.calc = SinglePointCalculator(atoms, energy=step.energy, forces=step.forces, stress=step.stress)
        replace_file(name, lambda path: ase.io.write(path, frames, self._formats[name], parallel=False))

    def save(self, steps: list[Step], converged: bool = False) -> dict[str, Any]:
        """Returns what the JSON file holds. The keys that `run` has too are in atomic units."""
        kept = steps[-1] if converged else best_step(steps, self._goal)
        summaries = [_summary(*pair) for pair in enumerate(steps)]
        found = {
            "converged": converged,
            **next(summary for summary, step in zip(summaries, steps, strict=True) if step is kept),
            "symbols": self._start.get_chemical_symbols(),
            "positions": kept.positions,
            "cell": kept.cell,
            "e_tot": kept.e_tot,
            "e_free": kept.energy / units.Hartree,
            "forces": kept.forces / FORCE,
            "stress": None if kept.stress is None else kept.stress / STRESS,
            "steps": [summary | step._asdict() for summary, step in zip(summaries, steps, strict=True)],
            "fingerprint": self._identity,
        }
        self.files.write_json(found)
        self._write_frames(self.structure, [kept], with_results=False)
        self._write_frames(self.trajectory, steps, with_results=True)
        self.files.write_csv(
            [_TITLES[i] for i in self._shown], [[row[_COLUMNS[i]] for i in self._shown] for row in summaries]
        )
        return found


def _text(found: dict[str, Any], start: Atoms, written: list[str]) -> str:
    steps, step = len(found["steps"]) - 1, found["step"]
    verdict = (
        f"Relaxed in {steps} steps."
        if found["converged"]
        else f"NOT relaxed in {steps} steps. Step {step} is the best."
    )
    lines = ["", verdict, "", f"{'energy':<18}{found['energy']:16.6f} eV = {found['e_free']:.8f} Ha"]
    lines.append(f"{'largest force':<18}{found['fmax']:16.6f} eV/A")
    if round(found.get("magnetic_moment") or 0.0, 3):
        lines.append(f"{'magnetic moment':<18}{found['magnetic_moment']:16.6f}")
    if found["pressure"] is not None:
        lengths, angles = np.split(Atoms(cell=found["cell"]).cell.cellpar(), 2)
        lines.append(f"{'pressure':<18}{found['pressure']:16.6f} GPa, in a fresh basis for this cell")
        lines.append(f"{'lengths':<18}{''.join(f'{value:16.6f}' for value in lengths)} A")
        lines.append(f"{'angles':<18}{''.join(f'{value:16.6f}' for value in angles)} degrees")
    lines += ["", "Positions / A"]
    lines += [
        f"{s:<18}{''.join(f'{x:16.6f}' for x in row.round(6) + 0)}"
        for s, row in zip(start.symbols, found["positions"], strict=True)
    ]
    return "\n".join([*lines, "", f"Wrote {', '.join(written)}"])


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
    identity = _identity(start, options, goal, mf)
    record = _Record(arguments, start, goal, identity)
    record.check(choices.inputs_of(arguments.file, options, mf))
    steps = world().on_first(lambda: _earlier_steps(record.files.json, identity))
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
        if isinstance(mf, PlaneWaveKS) and (moments := surface.mf._model.structure.moments) is not None:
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
    console.conclude("\n".join([_text(found, start, written), *extra]), found)
    return 1 if failure else 0
