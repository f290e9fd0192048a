"""What a command shows and the files that it writes. Under MPI the first process alone does either."""

import csv
import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

from ..io.checkpoint.file import is_hdf5
from ..parallel.launcher import is_first_process
from ..parallel.processes import world
from .report import plain

_PLOTS = (".png", ".svg", ".pdf")


def show(text: str, stream: TextIO | None = None) -> None:
    if is_first_process():
        print(text, file=stream, flush=True)


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[Any]) -> None:
    """Before the run, so that its result is not lost to a slip in a name."""
    taken = [Path(name).expanduser().resolve() for name in inputs if name]
    for output in filter(None, outputs):
        if Path(output).is_dir() or not os.access(Path(output).resolve().parent, os.W_OK):
            raise ValueError(f"cannot write {output}: it is a folder, or its folder is missing or read-only")
        if Path(output).resolve() in taken:
            raise ValueError(f"{output} is an input or another output of this command, and is not overwritten")
        if Path(output).is_file() and is_hdf5(output):
            raise ValueError(f"{output} is an HDF5 file, such as a checkpoint, and is not overwritten")
        taken.append(Path(output).resolve())


def check_plot(name: str | None) -> None:
    if name and Path(name).suffix.lower() not in _PLOTS:
        raise ValueError("--plot must name a .png, .svg or .pdf file")


def replace_file(name: str, write: Callable[[str], object]) -> None:
    """In one step, so that a kill leaves the old file or the new. `write` gets a name that ends in the same way."""

    def act() -> None:
        target = Path(name).resolve()
        if target.exists() and not target.is_file():  # such as a pipe
            write(name)
            return
        partial = target.with_name(f".partial.{Path(name).name}")
        try:
            write(str(partial))
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)

    world().on_first(act)


class Console:
    """The log, and on a terminal one line of progress that the log writes over."""

    def __init__(self, arguments: Namespace, verbose: int) -> None:
        self._json, self.verbose, self._length = arguments.json, verbose, 0
        self.log = sys.stderr if arguments.json else sys.stdout
        self._live = bool(verbose) and is_first_process() and sys.stderr.isatty()

    def progress(self, text: str) -> None:
        if self._live and (text or self._length):
            print(f"\r{text:<{self._length}}\r", end="", file=sys.stderr, flush=True)
            self._length = len(text)

    def say(self, text: str) -> None:
        self.progress("")
        if self.verbose:
            show(text, self.log)

    def conclude(self, text: str, found: dict[str, Any]) -> None:
        self.progress("")
        show(json.dumps(plain(found)) if self._json else text)


class Files:
    """A task's plot, CSV and JSON, which are named after the input unless flags name them."""

    def __init__(self, arguments: Namespace, task: str) -> None:
        flags, stem = vars(arguments), Path(Path(arguments.file).name.removesuffix(".gz")).stem
        self.base = flags.get("name") or (
            stem if stem.endswith((f".{task}", f"-{task}", f"_{task}")) or stem == task else f"{stem}-{task}"
        )
        self.plot, self.csv = flags.get("plot") or f"{self.base}.png", flags.get("csv") or f"{self.base}.csv"
        self.json = f"{self.base}.json"
        check_plot(self.plot)

    def check(self, inputs: Sequence[Any], *further: str) -> None:
        check_outputs([self.plot, self.csv, self.json, *further], inputs)

    def write_json(self, found: dict[str, Any]) -> None:
        replace_file(self.json, lambda name: Path(name).write_text(json.dumps(plain(found)) + "\n"))

    def write_csv(self, heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        def write(name: str) -> None:
            with open(name, "w", newline="") as stream:
                cells = ([f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row] for row in rows)
                csv.writer(stream).writerows([heading, *cells])

        replace_file(self.csv, write)

    def write_plot(self, kind: str, *data: Any) -> None:
        def write(name: str) -> None:
            from ..workflows import figures  # matplotlib is slow to import

            getattr(figures, kind)(*data).savefig(name, dpi=300)

        replace_file(self.plot, write)
