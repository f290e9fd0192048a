"""The journal of a trajectory, from which a later run goes on: a line of JSON as its heading, and one for each step.

Steps are only ever appended, so a kill can spoil no more than the last line.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...io.reuse import Start
from ...stiefel.algebra import Array
from ..summary import plain
from .frame import Frame

FORMAT, VERSION = "ksafbb dynamics", 1
_ARRAYS = ("positions", "momenta", "forces")


class Journal(NamedTuple):
    fingerprint: str
    start: Start
    symbols: list[str]
    cell: Array
    frames: list[Frame]

    def write(self, path: Path) -> None:
        """Write the heading and all the steps so far."""
        heading = {"format": FORMAT, "version": VERSION, "fingerprint": self.fingerprint}
        heading |= {"start": self.start._asdict(), "symbols": self.symbols, "cell": self.cell}
        with open(path, "w") as stream:
            stream.write(json.dumps(plain(heading)) + "\n")
            stream.writelines(map(line_of, self.frames))


def line_of(frame: Frame) -> str:
    """Return a step's line, whose numbers are read back to the last bit."""
    return json.dumps(frame._asdict(), default=np.ndarray.tolist) + "\n"


def _frame_of(line: bytes, step: int, atoms: int) -> Frame:
    saved = json.loads(line)
    fields: dict[str, Any] = {name: np.array(saved[name], float).reshape(atoms, 3) for name in _ARRAYS}
    fields |= {name: kind(saved[name]) for name, kind in Frame.__annotations__.items() if kind in (int, float)}
    if fields["step"] != step or not all(np.isfinite(value).all() for value in fields.values()):
        raise ValueError
    stress = None if saved["stress"] is None else np.array(saved["stress"], float).reshape(3, 3)
    return Frame(**fields, stress=stress, thermostat=dict(saved["thermostat"]))


def read_journal(path: Path) -> Journal | None:
    """Read a journal, if there is such a file. A last line without its end was cut short, and is left out."""
    if not path.is_file():
        return None
    line_number = 1
    with open(path, "rb") as stream:
        try:
            heading = json.loads(stream.readline())
            if heading["format"] != FORMAT:
                raise ValueError
            if heading["version"] <= VERSION:
                symbols, cell = list(heading["symbols"]), np.array(heading["cell"], float).reshape(3, 3)
                journal = Journal(heading["fingerprint"], Start(**heading["start"]), symbols, cell, [])
                for line in stream:
                    line_number += 1
                    if line.endswith(b"\n"):
                        journal.frames.append(_frame_of(line, len(journal.frames), len(symbols)))
                return journal
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            remedy = "move or remove it" if line_number == 1 else "remove the lines from there on"
            raise ValueError(
                f"line {line_number} of {path} does not belong to the journal of a trajectory. The file is left as "
                f"it is: {remedy}"
            ) from None
    raise ValueError(f"{path} is from a later release of ksafbb, and is left as it is")
