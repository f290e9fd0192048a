"""What a relaxation leaves: its table, its files, and the record that it resumes from."""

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

from ..core.options import Physics
from ..io import header
from ..io.checkpoint.saver import fingerprint
from ..io.structures.constraints import free_directions
from ..io.write import _format_of, _with_flags
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..workflows.relaxation.descent import FORCE, STRESS, Goal, best_step
from ..workflows.relaxation.step import Step
from .outputs import Files, replace_file

_COLUMNS = "step", "energy", "fmax", "smax", "pressure", "volume", "evaluations"
_TITLES = "step", "energy / eV", "fmax / eV/A", "smax / GPa", "pressure / GPa", "volume / A^3", "evaluations"


def identity_of(atoms: Atoms, options: dict[str, Any], goal: Goal, mf: Any) -> str:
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


def earlier_steps(name: str, identity: str) -> list[Step]:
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


def _summary(index: int, step: Step) -> dict[str, Any]:
    pressure = None if step.stress is None else -float(np.trace(step.stress)) / 3 / units.GPa
    figures = step.energy, step.fmax, step.smax / units.GPa, pressure, step.volume, step.evaluations
    return dict(zip(_COLUMNS, (index, *figures), strict=True))


class Record:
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


def summary_text(found: dict[str, Any], start: Atoms, written: list[str]) -> str:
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
