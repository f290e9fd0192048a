"""When a run saves, and which files it may replace."""

import copy
import hashlib
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import file
from .file import Tree

_TIME_SHARE = 0.015  # of the run, for the saves between the first and the last: with those two, under 5%
_BYTES_PER_SECOND = 3e8  # assumed of a save that is larger than the last one


def fingerprint(*parts: Any) -> str:
    """Tells one calculation from another."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):  # rounded, since a geometry can come back changed in its last bit
            return hashlib.sha256((value.round(10) + 0.0).tobytes()).hexdigest()
        return value.item()

    return hashlib.sha256(json.dumps(parts, default=plain, sort_keys=True).encode()).hexdigest()


class Saver:
    """One mean field's hold on a file."""

    sealed = False  # for a run that only reports what the file holds
    replacing = False  # whether the checkpoint of another calculation gives way, as in pw.x's outdir

    def __init__(self, path: Path, kind: str, resuming: bool = False) -> None:
        self.path, self._kind, self.resuming = path, kind, resuming
        self._mine: set[str] = set()  # the fingerprints that this saver has claimed
        self._identity = ""
        self._aliases: dict[str, str] = {}  # a calculation rebuilt from the file goes by the file's fingerprint
        self._last_save, self._last_cost, self._last_size = -np.inf, 0.0, 0

    def for_kind(self, kind: str) -> "Saver":
        """The same hold, for a calculation in either basis."""
        twin = copy.copy(self)
        twin._kind = kind
        return twin

    def _occupant(self) -> str | None:
        if not self.path.exists() or (self.path.is_file() and not self.path.stat().st_size):
            return None
        if not self.path.is_file():
            raise ValueError(f"the checkpoint {self.path} is not a regular file")
        try:
            return str(file.read(self.path, "fingerprint")[1][0])
        except ValueError as error:
            raise ValueError(f"{error}. It is left as it is: remove it, or choose another name") from None

    def another_calculation(self) -> ValueError:
        return ValueError(
            f"{self.path} is the checkpoint of another calculation, and is left as it is: "
            "continue it with restart, remove it, or choose another name"
        )

    def claim(self, identity: str, scanning: bool) -> bool:
        """Begin a run. Returns whether the file holds an earlier run of the same calculation.

        While `scanning`, the run may replace the geometries that this saver wrote before.
        """
        occupant, self.sealed = self._occupant(), False
        if self.resuming and occupant:
            self._aliases[identity], self.resuming = occupant, False
        identity = self._aliases.get(identity, identity)
        if occupant not in (None, identity) and not (self.replacing or (scanning and occupant in self._mine)):
            raise self.another_calculation()
        try:
            file.prepare(self.path)
        except ValueError:
            if occupant != identity:  # an archived checkpoint can still be read, and each save will warn
                raise
        self._mine, self._identity = {identity, occupant or identity}, identity
        self._last_save = -np.inf
        return occupant == identity

    def is_due(self, size: int) -> bool:
        """Whether a save of `size` bytes keeps within the time share. The first is always due."""
        cost = self._last_cost + max(size - self._last_size, 0) / _BYTES_PER_SECOND
        return bool((time.perf_counter() - self._last_save) * _TIME_SHARE >= cost)

    def save(self, size: int, build: Callable[[], Tree]) -> None:
        """A failure costs the run nothing, and leaves the last checkpoint."""
        start = time.perf_counter()
        tree = build()  # with the other processes, which do not know of the seal
        if self.sealed:
            return
        try:
            if self._occupant() not in (None, *self._mine):
                raise self.another_calculation()
            file.write(self.path, self._kind, {"fingerprint": self._identity, **tree})
        except (OSError, ValueError) as error:
            if isinstance(error, TimeoutError) and error.errno is None:  # from the user's alarm, and not the disk
                raise
            warnings.warn(f"the checkpoint {self.path} was not saved, and the run goes on: {error}", stacklevel=2)
        self._last_save = time.perf_counter()
        self._last_cost, self._last_size = self._last_save - start, size
