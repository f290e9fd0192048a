"""A trajectory's files: which earlier steps they offer, and how each step is added to them."""

import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units

from ...io.reuse import Place, Verdict, Work, decide
from ...io.write import StructureWriter
from ...parallel.processes import world
from ..outputs import Outputs, csv_text, is_finished, task_of
from ..request import Request
from .frame import COLUMNS, Frame, columns_of, drift_of
from .journal import Journal, line_of, read_journal
from .protocol import Protocol

_ENDINGS = {
    "output": lambda base: f"{base}-final.xyz",
    "trajectory": lambda base: f"{base}.traj",
    "journal": lambda base: f"{base}.jsonl",
}


def journal_beside(checkpoint: str | Path) -> Path:
    """Name the journal of a pw.x job, which lies in its outdir."""
    return Path(checkpoint).with_suffix(".jsonl")


def _earlier_results(name: str) -> Work | None:
    if not Path(name).is_file():
        return None
    try:
        saved = json.loads(Path(name).read_text())
        if task := task_of(saved):  # without an owner it is never replaced: a trajectory is too costly for that
            return Work(saved["fingerprint"] if task == "md" else None, finished=is_finished(saved))
    except (ValueError, KeyError, TypeError):
        pass
    raise ValueError(f"{name} is not the record of a trajectory, and is left as it is: move or remove it")


def _append(path: Path, text: str) -> None:
    with open(path, "a", newline="") as stream:
        stream.write(text)


class DynamicsFiles:
    """Construction checks that each file can hold this structure, before any work is done.

    Args:
        options: those that were given or chosen, for a pw.x input that is to be written.
        in_outdir: the journal of a pw.x job, which takes the place of BASE.jsonl.
    """

    def __init__(
        self, request: Request, start: Atoms, options: Mapping[str, Any], inputs: list[Any], in_outdir: Path | None
    ) -> None:
        self.outputs, self._start, self._in_outdir = Outputs(request, "md", _ENDINGS), start, in_outdir
        if self.outputs.rescue:  # a stopped run goes on from these
            self.outputs.add_default("json")
            self.outputs.add_default("journal")
        if in_outdir:
            self.outputs.paths["journal"] = str(in_outdir)
        self.outputs.check(inputs)
        self._writers = {
            role: StructureWriter(self.outputs.paths[role], start, role == "trajectory", request.system.path, options)
            for role in ("output", "trajectory")
            if role in self.outputs.paths
        }
        if "trajectory" in self._writers and not self._writers["trajectory"].can_append:
            raise ValueError("--trajectory must name a .traj or an .xyz file, since each step is added to it")
        self._must_set_aside, self._columns = False, list[str]()

    def earlier_journal(self) -> Journal | None:
        """Read the journal, if it has any steps."""
        name = self.outputs.paths.get("journal")
        journal = world().on_first(lambda: read_journal(Path(name))) if name else None
        return journal if journal and journal.frames else None

    def is_older(self, checkpoint: Path) -> bool:
        """Tell whether there is no journal, or one from before this checkpoint."""
        name = self.outputs.paths.get("journal", "")
        return world().on_first(
            lambda: not Path(name).is_file() or Path(name).stat().st_mtime <= checkpoint.stat().st_mtime
        )

    def claim(self, wanted: Work, journal: Journal | None, goes_on: bool) -> None:
        """Apply the rule of reuse to the results. `goes_on` tells whether the run takes up the `journal`."""
        if not (name := self.outputs.paths.get("json")):
            return
        found = world().on_first(lambda: _earlier_results(name))
        if found is None and journal and not goes_on and not self._in_outdir:
            found = Work(None)
        verdict = decide(Place.RESULTS, found, wanted)
        if verdict is Verdict.REFUSE:
            raise ValueError(
                f"{name} holds an unfinished run with another structure or other options, and is left as it is: "
                "move or remove it to begin anew, or choose another --name"
            )
        if verdict is Verdict.RESUME and not journal:
            warnings.warn(f"{self.outputs.paths['journal']} holds no steps, so the run begins anew", stacklevel=2)
        self._must_set_aside = found is not None and not (verdict is Verdict.RESUME and goes_on)

    def _rows(self, frames: list[Frame]) -> list[list[Any]]:
        rows = (frame.figures(self._start.cell.volume) for frame in frames)
        return [[row[name] for name in self._columns] for row in rows]

    def begin(self, journal: Journal, protocol: Protocol, with_pressure: bool) -> None:
        """Write all files anew from the steps so far, which mends any that a kill has cut short."""
        if self._must_set_aside:
            self.outputs.set_aside()
            self._must_set_aside = False
        frames = journal.frames
        self._columns = columns_of(with_pressure or any(frame.stress is not None for frame in frames))
        self.outputs.write("journal", journal.write)
        self.summarise(journal, protocol, completed=False)
        atoms = (frame.on(self._start) for frame in frames)
        self.outputs.write("trajectory", lambda path: self._writers["trajectory"].write(path, list(atoms)))
        self.outputs.write_csv([COLUMNS[name] for name in self._columns], self._rows(frames))

    def add(self, frame: Frame) -> None:
        """Append a step to the journal, the trajectory and the table."""
        appenders: dict[str, Callable[[Path], None]] = {
            "journal": lambda path: _append(path, line_of(frame)),
            "trajectory": lambda path: self._writers["trajectory"].append(path, frame.on(self._start)),
            "csv": lambda path: _append(path, csv_text(self._rows([frame]))),
        }

        def append() -> None:
            for role, name in self.outputs.paths.items():
                try:
                    if role in appenders:
                        appenders[role](Path(name))
                except OSError as error:
                    raise OSError(error.errno, error.strerror, name) from None

        world().on_first(append)

    def summarise(self, journal: Journal, protocol: Protocol, completed: bool) -> dict[str, Any]:
        """Write the JSON and the last structure. Returns what the JSON holds."""
        frames, start = journal.frames, self._start
        summary = {
            "completed": completed,
            **protocol.stated(),
            "drift": drift_of(frames),
            "mean_temperature": float(np.mean([frame.temperature for frame in frames])),
            "symbols": journal.symbols,
            "masses": start.get_masses(),
            "cell": journal.cell,
            "positions": frames[-1].positions,
            "velocities": frames[-1].on(start).get_velocities() * units.fs,
            "steps": [frame.figures(start.cell.volume) for frame in frames],
            "fingerprint": journal.fingerprint,
        }
        self.outputs.write_json(summary)
        last = frames[-1].on(start, with_results=False)
        self.outputs.write("output", lambda path: self._writers["output"].write(path, [last]))
        return summary
