"""What a checkpoint says of the run that wrote it."""

import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from ..reuse import Start
from . import file


class Origin(NamedTuple):
    identity: str  # the calculation's fingerprint
    start: Start = Start()
    relaxation: str | None = None  # the fingerprint of the one that this geometry belongs to
    relaxed: bool = False  # whether that has converged

    def entries(self) -> file.Tree:
        """Return the checkpoint's entries that hold this."""
        details = self.start._asdict() | {"relaxation": self.relaxation, "relaxed": self.relaxed}
        return {"fingerprint": self.identity, "origin": json.dumps(details)}


def read_origin(path: Path) -> Origin | None:
    """Read a checkpoint's origin. Returns None if there is no file yet, and refuses any other kind of file."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return None
    if not path.is_file():
        raise ValueError(f"the checkpoint {path} is not a regular file")
    try:
        _, (identity, text) = file.read(path, "fingerprint", "origin", optional=["origin"])
        if text is None:  # release 0.1.0
            return Origin(str(identity))
        with file.interpreting(path):
            details = json.loads(text)
            start = Start(details["init_guess"], details["starts"])
            return Origin(str(identity), start, details["relaxation"], details["relaxed"])
    except ValueError as error:
        raise ValueError(f"{error}. It is left as it is: remove it, or choose another name") from None


def describe_guess(init_guess: Any, own_files: Collection[Path] = ()) -> str | None:
    """Put `init_guess` into words that change whenever the guess does. A file goes by the calculation in it.

    Returns None for one of the run's `own_files`, which it is about to replace.
    """
    if not isinstance(init_guess, str | os.PathLike):
        return "default" if init_guess is None else None
    path = Path(os.path.realpath(os.path.expanduser(init_guess)))
    if path in own_files:
        return None
    try:
        origin = read_origin(path)
    except ValueError:  # the run reports it, if it is meant for a checkpoint
        origin = None
    return f"{origin.identity} from {origin.start}" if origin else os.fspath(init_guess)
