"""A relaxation's files: which earlier steps they offer, and how each step is written to them."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ..io.reuse import Place, Start, Verdict, Work, decide
from ..io.write import StructureWriter
from ..parallel.processes import world
from .outputs import Outputs, base_name
from .relaxation import record
from .relaxation.descent import Goal, best_step
from .relaxation.record import Identity, Record
from .relaxation.step import Step
from .request import Request

_ENDINGS = {
    "output": lambda base: f"{base}ed.xyz" if base.endswith("relax") else f"{base}-relaxed.xyz",
    "trajectory": lambda base: f"{base}.traj",
}


def frame_of(start: Atoms, step: Step, with_results: bool) -> Atoms:
    """Return a copy of the start at a step's geometry."""
    atoms = step.on(start.copy())
    if with_results:
        atoms.calc = SinglePointCalculator(
            atoms, energy=step.energy, free_energy=step.energy, forces=step.forces, stress=step.stress
        )
    return atoms


class RelaxationFiles:
    """Construction checks that each file can hold this structure, before any work is done."""

    def __init__(self, request: Request, start: Atoms, options: Mapping[str, Any], inputs: list[Any]) -> None:
        self._source, self.outputs = request.system.path, Outputs(request, "relax", _ENDINGS)
        if self.outputs.rescue:  # a stopped relaxation goes on from its record
            self.outputs.add_default("json")
        self.outputs.check(inputs)
        self._writers = {
            role: StructureWriter(self.outputs.paths[role], start, role == "trajectory", self._source, options)
            for role in _ENDINGS
            if role in self.outputs.paths
        }
        self._is_named, self._must_set_aside = bool(request.files.name), False
        self._work, self._are_scratch = Work(None), request.files.are_scratch

    def _under_former_name(self, identity: str) -> Record | None:
        """Find this relaxation's record where release 0.1.0 put it, which cut si_10.2 down to si_10."""
        if self._is_named or self._source is None:
            return None
        name = base_name(Path(self._source.name.removesuffix(".gz")).stem, "relax") + ".json"
        try:
            earlier = world().on_first(lambda: record.read_record(name))
        except ValueError:
            return None
        return earlier if earlier and earlier.is_of_first_release and earlier.work.identity == identity else None

    def claim(self, identity: Identity, start: Start, is_superseded: bool) -> Record | None:
        """Apply the rule of reuse. Returns the earlier record, if this run goes on from it.

        Args:
            is_superseded: whether the job is to begin at a geometry that is not from this relaxation.
        """
        name = self.outputs.paths.get("json")
        self._work = Work(identity.whole, start, name and self.outputs.owner)
        if name is None:
            return None
        former = identity.of_first_release
        earlier = world().on_first(lambda: record.read_record(name)) or self._under_former_name(former)
        if earlier is None:
            return None
        found = earlier.work
        if is_superseded:
            found = found._replace(identity=None)
        elif earlier.is_of_first_release and found.identity == former:
            found = found._replace(identity=identity.whole)
        verdict = decide(Place.RESULTS, found, self._work)
        if self._are_scratch and verdict is not Verdict.RESUME:
            return None
        if verdict is Verdict.REFUSE:
            raise ValueError(
                f"{name} holds an unfinished relaxation or trajectory that is not this run's, and is left as it "
                "is: move or remove it to begin anew, or choose another --name"
            )
        self._must_set_aside = verdict is Verdict.SET_ASIDE
        if verdict is not Verdict.RESUME:
            return None
        if differing := start.differences(found.start, can_add_starts=False):
            warnings.warn(
                f"the relaxation in {name} goes on, though it began with another {' and '.join(differing)}: "
                "remove that file to begin anew",
                stacklevel=2,
            )
        self._work = self._work._replace(start=found.start)
        return earlier

    def _write_frames(self, role: str, frames: list[Atoms]) -> None:
        self.outputs.write(role, lambda path: self._writers[role].write(path, frames))

    def save(self, start: Atoms, steps: list[Step], goal: Goal, converged: bool = False) -> dict[str, Any]:
        """Write the record, the best structure, the trajectory and the table. Returns what the record holds."""
        if self._must_set_aside:
            self.outputs.set_aside()
            self._must_set_aside = False
        kept = steps[-1] if converged else best_step(steps, goal)
        summary = record.describe(start, steps, kept, converged, self._work)
        self.outputs.write_json(summary)
        self._write_frames("output", [frame_of(start, kept, with_results=False)])
        if "trajectory" in self._writers:
            self._write_frames("trajectory", [frame_of(start, step, with_results=True) for step in steps])
        columns = record.columns_of(goal)
        rows = [[step[name] for name in columns] for step in summary["steps"]]
        self.outputs.write_csv([record.COLUMNS[name] for name in columns], rows)
        return summary
