"""Prints a workflow's progress. Under MPI the first process alone does."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
from ase import Atoms

from ..core import progress
from ..parallel.launcher import is_first_process
from ..workflows.defaults import Setup
from ..workflows.dynamics import frame as dynamics
from ..workflows.request import Listener
from ..workflows.summary import plain
from .heading import goal_line, heading
from .report import ELECTRON_VOLTS, components

if TYPE_CHECKING:
    from ..workflows.dynamics.integrator import Integrator
    from ..workflows.dynamics.protocol import Protocol
    from ..workflows.relaxation.descent import Goal
    from ..workflows.relaxation.step import Step

DETAILED = 4  # from this verbosity on, the mean field prints its own log
_FORMATS = {"step": "5d", "energy": "16.6f", "evaluations": "16d"}
_FRAME_FORMATS = {"step": "6d", "time": "12.2f", "temperature": "10.1f", "pressure": "16.4f", "evaluations": "13d"}


def show(text: str, stream: TextIO | None = None) -> None:
    """Print a line at once, on the first process."""
    if is_first_process():
        print(text, file=stream, flush=True)


class Console(Listener):
    """Prints the log, and on a terminal one line of progress that the log writes over.

    Attributes:
        lists_iterations: whether each iteration gets a line of the log, and not only the line of progress.
        check: gets the mean field before any work is done.
        source, constraints: the input file and its fixed atoms, which the heading names.
    """

    def __init__(self, as_json: bool, verbose: int) -> None:
        self.verbose, self._as_json = verbose, as_json
        self.log, self._results = sys.stderr if as_json else sys.stdout, sys.stdout
        self.lists_iterations = False
        self.source: str | None = None
        self.constraints: list[Any] = []
        self.check: Callable[[Any], None] = lambda mean_field: None
        self._is_live = bool(verbose) and is_first_process() and sys.stderr.isatty()
        self._printer, self._began = progress.Printer(self.log), time.perf_counter()
        self._waiting: list[str] = []  # held back until work begins, so that bad input leaves standard output empty
        self._columns: list[str] = []
        self._volume = 0.0
        self._stage, self._progress_length = "ground state: ", 0

    def _progress(self, text: str) -> None:
        if self._is_live and (text or self._progress_length):
            print(f"\r{text:<{self._progress_length}}\r", end="", file=sys.stderr, flush=True)
            self._progress_length = len(text)

    def _say(self, *lines: str) -> None:
        lines, self._waiting = (*self._waiting, *lines), []
        if lines and self.verbose:
            self._progress("")
            show("\n".join(lines), self.log)

    def prepared(self, setup: Setup) -> None:
        self.check(setup.mean_field)
        if hasattr(setup.mean_field, "mol"):
            setup.mean_field.stdout = setup.mean_field.mol.stdout = self.log
        self._waiting.append(heading(setup, self.source, self.constraints))
        if self.verbose >= DETAILED:
            self._say()

    def iteration(self, envs: dict[str, Any]) -> None:
        self._say()
        if not self.lists_iterations:
            self._progress(f"{self._stage}iteration {envs['cycle']}, residual {envs['norm_gorb']:.1e}")
        elif 0 < self.verbose < DETAILED and is_first_process():
            self._printer(envs["history"], envs.get("rounding", 0.0))

    def ground_state(self, mean_field: Any, source: str | None) -> None:
        label = "ground state" if mean_field.converged else "NOT converged"
        origin = f"from {source}" if source else f"after {mean_field.cycles} iterations"
        size = components(mean_field.magnetic_moment, 3, separator=" ")
        moment = f", with a moment of {size}" if np.round(mean_field.magnetic_moment, 3).any() else ""
        energy = f"{mean_field.e_free:.8f} Ha = {mean_field.e_free * ELECTRON_VOLTS:.6f} eV"
        self._say(f"{label:<22}{energy} {origin}{moment}")

    def relaxing(self, goal: Goal, earlier: list[Step], record: str | None) -> None:
        from ..workflows.relaxation.record import COLUMNS, columns_of  # a ground state starts sooner without it

        self._columns, self._stage = columns_of(goal), f"{len(earlier):5d}  "
        self._waiting.append(goal_line(goal))
        if earlier:
            self._waiting.append(f"Going on from step {len(earlier) - 1} of {record}\n")
        titles = [f"{COLUMNS[name]:>{5 if name == 'step' else 16}}" for name in self._columns]
        self._waiting.append("".join(titles) + f"{'seconds':>10}")

    def step(self, steps: list[Step], mean_field: Any) -> None:
        from ..workflows.relaxation.record import figures_of

        figures, self._stage = figures_of(len(steps) - 1, steps[-1]), f"{len(steps):5d}  "
        cells = [format(figures[name], _FORMATS.get(name, "16.4f")) for name in self._columns]
        self._say("".join(cells) + f"{time.perf_counter() - self._began:10.1f}")

    def solving(self, label: str) -> None:
        self._stage = f"{label}: "

    def point(self, point: dict[str, Any], record: str | None) -> None:
        from ..workflows.relaxation.record import COLUMNS

        if not self._columns:
            self._columns = ["energy", "fmax", "evaluations"]
            self._waiting.append(f"{'':<36}{''.join(f'{COLUMNS[name]:>16}' for name in self._columns)}{'seconds':>10}")
        cells = "".join(format(point[name], _FORMATS.get(name, "16.4f")) for name in self._columns)
        ending = f"  from {record}" if record else f"{time.perf_counter() - self._began:10.1f}"
        self._say(f"{point['label']:<36}{cells}{ending}")

    def moving(self, start: Atoms, protocol: Protocol, with_stress: bool, earlier: int, journal: str | None) -> None:
        self._columns, self._stage, self._volume = (
            dynamics.columns_of(with_stress),
            f"{earlier:6d}  ",
            start.cell.volume,
        )
        control = "at constant energy"
        if protocol.thermostat != "none":
            control = f"with the thermostat {protocol.thermostat!r} at {protocol.temperature:g} K"
        self._waiting.append(f"Steps of {protocol.timestep:.4g} fs, {control}\n")
        if earlier:
            self._waiting.append(f"Going on from step {earlier - 1} of {journal}\n")
        widths = {name: len(format(0, _FRAME_FORMATS.get(name, "16.6f"))) for name in self._columns}
        titles = [dynamics.COLUMNS[name].rjust(width) for name, width in widths.items()]
        self._waiting.append("".join(titles) + f"{'seconds':>10}")

    def frame(self, frame: dynamics.Frame, mean_field: Any, integrator: Integrator) -> None:
        figures, self._stage = frame.figures(self._volume), f"{frame.step + 1:6d}  "
        cells = [format(figures[name], _FRAME_FORMATS.get(name, "16.6f")) for name in self._columns]
        self._say("".join(cells) + f"{time.perf_counter() - self._began:10.1f}")

    def kpoints(self, done: int, count: int) -> None:
        self._progress(f"k-points: {done} of {count}")

    def conclude(self, text: str, summary: Any) -> None:
        """Print the result on standard output, as text or as JSON."""
        self._say()
        self._progress("")
        show(json.dumps(plain(summary)) if self._as_json else text, self._results)
