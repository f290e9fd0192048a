"""The record of a relaxation: the JSON that holds every step, which a later run goes on from."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ...core.convert import MOMENT_AXIS, is_cell, is_mole, structure_of
from ...core.options import PUBLIC, Physics
from ...io import header
from ...io.checkpoint.saver import fingerprint
from ...io.reuse import Start, Work
from ...io.structures.constraints import free_directions
from ...planewave.calculation.mean_field import PlaneWaveKS
from ...planewave.terms.external import external_potential
from ..outputs import is_finished, task_of
from .descent import FORCE, STRESS, Goal
from .step import Step

# The figures of each step, with their titles in a table.
COLUMNS = {
    "step": "step",
    "energy": "energy / eV",
    "fmax": "fmax / eV/A",
    "smax": "smax / GPa",
    "pressure": "pressure / GPa",
    "volume": "volume / A^3",
    "evaluations": "evaluations",
}
_OF_CELL = "smax", "pressure", "volume"
_OF_MOLE = "charge", "spin", "basis", "ecp", "pseudo", "cart", "symmetry"
_RARE_IN_MOLE = "_nelectron", "nucmod", "omega"


def columns_of(goal: Goal) -> list[str]:
    """Name the figures that tell something. With a fixed cell, those of the cell do not."""
    return [name for name in COLUMNS if goal.strains is not None or name not in _OF_CELL]


def _as_typed_in(name: str, value: Any) -> Any:
    """Give an option from Python the form that its flag gives it, so that either can go on from the other."""
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    is_real = name in PUBLIC and (PUBLIC[name].flag or {}).get("type") is float
    return np.array(value, float).tolist() if is_real else value


class Identity(NamedTuple):
    """Fingerprints of all that the steps depend on. The tolerances may change between runs."""

    whole: str
    of_first_release: str  # which left out the particulars


def _particulars(system: Any, start: Atoms, mean_field: Any) -> dict[str, Any]:
    """Collect what defines the energy of a few systems, and is not seen in their atoms or their options."""
    found: dict[str, Any] = {"labels": structure_of(start).labels or None}
    if isinstance(mean_field, PlaneWaveKS) and callable(mean_field.settings.external):
        basis = mean_field.discretise().basis
        found["external"] = external_potential(basis.model.structure, basis.settings)
    if isinstance(mean_field, PlaneWaveKS) and mean_field.settings.noncollinear:
        found[MOMENT_AXIS] = start.info.get(MOMENT_AXIS)
    if is_mole(system):
        found |= {name: repr(value) for name in _RARE_IN_MOLE if (value := getattr(system, name))}
    if is_cell(system) and not system.dimension:
        found["isolated"] = True
    return {name: value for name, value in found.items() if value is not None}


def identity_of(system: Any, start: Atoms, options: Mapping[str, Any], mean_field: Any, *of_task: Any) -> Identity:
    """Return the fingerprints of a series of geometries. `of_task` is what else defines its moves."""
    stated = header.stated(start) | {name: _as_typed_in(name, value) for name, value in options.items()}
    physics = {name: value for name, value in stated.items() if name in (*Physics.declared(), *header.HEADER_KEYS)}
    if isinstance(mean_field, PlaneWaveKS):
        pseudos = mean_field.settings.pseudopotentials(mean_field.structure).values()
        physics["pseudo"] = [pseudo.identity for pseudo in pseudos]
    if is_mole(system):
        physics["mole"] = [repr(getattr(system, name)) for name in _OF_MOLE]
    geometry = start.get_chemical_symbols(), start.positions, start.cell.array
    on_atoms = start.get_initial_magnetic_moments(), start.get_initial_charges(), free_directions(start)
    common = fingerprint(*geometry, *on_atoms, physics, *of_task)
    particulars = _particulars(system, start, mean_field)
    return Identity(fingerprint(common, particulars) if particulars else common, common)


class Record(NamedTuple):
    work: Work
    steps: list[Step]

    @property
    def is_of_first_release(self) -> bool:
        return self.work.owner is None


def read_record(name: str) -> Record | None:
    """Read a record, if there is such a file. Another task's results give one that has no steps and no identity."""
    if not Path(name).is_file():
        return None
    try:
        saved = json.loads(Path(name).read_text())
        if task_of(saved) not in (None, "relax"):
            return Record(Work(None, finished=is_finished(saved)), [])
        rows = [[step[field] for field in Step._fields] for step in saved["steps"]]
        cells: list[Any] = [[np.array(cell, float) if isinstance(cell, list) else cell for cell in row] for row in rows]
        work = Work(saved["fingerprint"], Start(**saved.get("start", {})), saved.get("input"), is_finished(saved))
        return Record(work, [Step(*row) for row in cells])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{name} is not the record of a relaxation, and is left as it is: move or remove it") from None


def figures_of(index: int, step: Step) -> dict[str, Any]:
    """Return a step's row of the table, in eV, ångström and GPa."""
    pressure = None if step.stress is None else -float(np.trace(step.stress)) / 3 / units.GPa
    figures = index, step.energy, step.fmax, step.smax / units.GPa, pressure, step.volume, step.evaluations
    return dict(zip(COLUMNS, figures, strict=True))


def describe(start: Atoms, steps: list[Step], kept: Step, converged: bool, work: Work) -> dict[str, Any]:
    """Return what the record holds. The keys that `ksafbb run` has too are in atomic units."""
    index = next(index for index, step in enumerate(steps) if step is kept)
    return {
        "converged": converged,
        **figures_of(index, kept),
        "symbols": start.get_chemical_symbols(),
        "positions": kept.positions,
        "cell": kept.cell,
        "e_tot": kept.e_tot,
        "e_free": kept.energy / units.Hartree,
        "forces": kept.forces / FORCE,
        "stress": None if kept.stress is None else kept.stress / STRESS,
        "steps": [figures_of(index, step) | step._asdict() for index, step in enumerate(steps)],
        "fingerprint": work.identity,
        "start": work.start._asdict(),
    }
