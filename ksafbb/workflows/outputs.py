"""Names and writes a task's files. Each is written atomically, by the first MPI process."""

import csv
import importlib
import io
import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..io import atomic
from ..io.checkpoint.file import is_hdf5
from ..io.reuse import Place, Verdict, Work, decide
from ..parallel.processes import world
from ..planewave.calculation.mean_field import PlaneWaveKS
from .request import FileName, Request
from .summary import plain

_PLOTS = (".png", ".svg", ".pdf")
_ENDINGS = {"plot": ".png", "csv": ".csv", "json": ".json"}
_KEYS = {
    "relax": ("steps", "converged"),
    "md": ("steps", "completed"),
    "bands": ("path", "energies"),
    "dos": ("dos", "energies"),
    "potential": ("heights", "potential"),
    "charges": ("charges", "spilling"),
}  # of each JSON
_SERIES = ("converge", "phonons")  # the tasks whose JSON names them


def _resolved(names: Iterable[Any]) -> list[Path]:
    return [Path(name).expanduser().resolve() for name in names if isinstance(name, str | os.PathLike) and name]


def check_outputs(outputs: Iterable[FileName], inputs: Iterable[Any]) -> None:
    """Refuse a name that cannot or must not be written, before the run whose result it would lose."""
    taken = _resolved(inputs)
    for output in map(Path, filter(None, outputs)):
        if output.is_dir() or not os.access(output.resolve().parent, os.W_OK):
            raise ValueError(f"cannot write {output}: it is a folder, or its folder is missing or read-only")
        if output.resolve() in taken:
            raise ValueError(f"{output} is an input or another output of this command, and is not overwritten")
        if output.is_file() and is_hdf5(output):
            raise ValueError(f"{output} is an HDF5 file, such as a checkpoint, and is not overwritten")
        taken.append(output.resolve())


def check_plot(name: FileName) -> None:
    """Refuse a format that is not offered."""
    if name and Path(name).suffix.lower() not in _PLOTS:
        raise ValueError("--plot must name a .png, .svg or .pdf file")


def inputs_of(request: Request, mean_field: Any) -> list[Any]:
    """List the files that a workflow reads or keeps."""
    pseudo = mean_field.settings.pseudo if isinstance(mean_field, PlaneWaveKS) else None
    pseudos = pseudo.values() if isinstance(pseudo, dict) else [pseudo]
    options, system = request.options, request.system
    return [system.path, system.task.checkpoint, options.get("checkpoint"), options.get("init_guess"), *pseudos]


def write_file(name: str | os.PathLike, write: Callable[[Path], object]) -> None:
    """Let `write` fill a file, which then takes the place of `name`."""

    def replace() -> None:
        atomic.remove_leftovers(Path(name))
        with atomic.replacing(name, keep_ending=True) as partial:
            write(partial)

    world().on_first(replace)


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Lay out the rows of a table as CSV."""
    cells = ([f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row] for row in rows)
    csv.writer(stream := io.StringIO()).writerows(cells)
    return stream.getvalue()


def base_name(stem: str, task: str) -> str:
    """Name a task's files after its input: si gives si-bands, and so does si-bands."""
    names_task = stem == task or stem.endswith((f".{task}", f"-{task}", f"_{task}"))
    return stem if names_task else f"{stem}-{task}"


class Outputs:
    """The files of one task, by their role: "json", "csv", "plot", and those of a series of geometries.

    The JSON file names the input, so that the results of another input with the same base name are kept.
    """

    def __init__(self, request: Request, task: str, endings: Mapping[str, Callable[[str], str]] | None = None) -> None:
        names, self._system, self.task = request.files, request.system, task
        self._inputs: list[Path] = []
        stem = self._system.stem
        if names.name and not os.path.basename(names.name):
            raise ValueError(f"--name {names.name} names a folder: add the base name of the files in it")
        self.base = os.path.expanduser(names.name) if names.name else stem and base_name(stem, task)
        self._defaults = {}
        if self.base:
            self._defaults = {role: name(self.base) for role, name in (endings or {}).items()}
            self._defaults |= {role: self.base + ending for role, ending in _ENDINGS.items()}
        self.paths = dict(self._defaults) if names.name or names.by_default else {}
        for role in (*(endings or ()), "plot", "csv"):
            if named := getattr(names, role, None):
                self.paths[role] = os.path.expanduser(named)
        check_plot(self.paths.get("plot"))
        self.rescue = self.base if request.may_save_at_stop else None  # the base name of a checkpoint for a stop

    def add_default(self, role: str) -> None:
        """Write this file too, under its default name."""
        self.paths.setdefault(role, self._defaults[role])

    @property
    def owner(self) -> str:
        """Tells this job from another whose files have the same names. It stays the same if the folder is moved."""
        folder, system = Path(self.paths["json"]).resolve().parent, self._system
        places = [system.path, system.task.checkpoint] if system.path else []
        return " ".join(os.path.relpath(Path(place).resolve(), folder) for place in places if place) or "Python"

    def check(self, inputs: Sequence[Any]) -> None:
        """Refuse the names that cannot or must not be written."""
        self._inputs = _resolved(inputs)
        world().on_first(lambda: check_outputs(self.paths.values(), inputs))

    def set_aside(self) -> None:
        """Rename the files that another job has left under the default names, and say so."""

        def rename() -> list[Path]:
            present = [Path(name) for name in self._defaults.values() if os.path.isfile(name)]
            return atomic.set_aside([path for path in present if path.resolve() not in self._inputs])

        if moved := world().on_first(rename):
            kept = ", ".join(map(str, moved))
            warnings.warn(f"{self.paths['json']} held another job's results, which are now in {kept}", stacklevel=2)

    def check_room(self) -> Verdict:
        """Apply the rule of reuse to results that are never resumed, and change no file."""
        if "json" not in self.paths:
            return Verdict.BEGIN
        name = self.paths["json"]
        earlier = world().on_first(lambda: _earlier_results(Path(name), self.task))
        verdict = decide(Place.RESULTS, earlier, Work(None, owner=self.owner))
        if verdict is Verdict.REFUSE:
            raise ValueError(
                f"{name} holds an unfinished relaxation, trajectory or series, and is kept: choose another --name"
            )
        return verdict

    def make_room(self) -> None:
        """Set another job's results aside."""
        if self.check_room() is Verdict.SET_ASIDE:
            self.set_aside()

    def write(self, role: str, write: Callable[[Path], object]) -> None:
        """Let `write` fill the file with this role, if that is asked for."""
        if role in self.paths:
            write_file(self.paths[role], write)

    def write_json(self, summary: dict[str, Any]) -> None:
        """Add the name of the input to `summary`, and write that."""
        if "json" in self.paths:
            summary["input"] = self.owner
        self.write("json", lambda path: path.write_text(json.dumps(plain(summary)) + "\n"))

    def write_csv(self, heading: Sequence[str], rows: Iterable[Sequence[Any]], role: str = "csv") -> None:
        self.write(role, lambda path: path.write_text(csv_text([heading, *rows]), newline=""))

    def write_plot(self, figure: str, *data: Any, role: str = "plot") -> None:
        """Draw `data` with the function of this name in figures.py, or with one named as "module.function"."""

        def write(path: Path) -> None:
            module, _, name = figure.rpartition(".")
            figures = importlib.import_module(f".{module or 'figures'}", __package__)  # matplotlib is slow to import
            getattr(figures, name)(*data).savefig(path, dpi=300)

        self.write(role, write)


def task_of(saved: dict[str, Any]) -> str | None:
    """Name the task that has written a JSON file."""
    if "task" in saved and saved["task"] in _SERIES:
        return saved["task"]
    return next((task for task, keys in _KEYS.items() if all(key in saved for key in keys)), None)


def is_finished(saved: dict[str, Any]) -> bool:
    """Tell whether a task's JSON may make room. A relaxation that has made no move may: little is lost with it."""
    if task_of(saved) in _SERIES:
        return bool(saved["finished"]) or len(saved["points"]) < 2
    if task_of(saved) == "md":
        return bool(saved["completed"])
    return task_of(saved) != "relax" or bool(saved["converged"]) or len(saved["steps"]) < 2


def _earlier_results(path: Path, task: str) -> Work | None:
    if not path.is_file():
        return None
    try:
        saved = json.loads(path.read_text())
        return Work(None, owner=saved["input"] if task_of(saved) == task else None, finished=is_finished(saved))
    except (ValueError, KeyError, TypeError):  # a file of someone else's, or of release 0.1.0
        return Work(None)
