"""Saves a run to its checkpoint as often as the time allows, where the rule of reuse lets it."""

import copy
import hashlib
import json
import os
import shutil
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import atomic
from ..reuse import Place, Start, Verdict, Work, decide
from . import file
from .file import Tree
from .origin import Origin, read_origin

_TIME_SHARE = 0.015  # of the run, for the saves between the first and the last: with those two, under 5%
_BYTES_PER_SECOND = 3e8  # assumed of a save that is larger than the last one


def fingerprint(*parts: Any) -> str:
    """Return a hash that tells one calculation from another."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):  # rounded, since a geometry can come back changed in its last bit
            return hashlib.sha256((value.round(10) + 0.0).tobytes()).hexdigest()
        return value.item()

    return hashlib.sha256(json.dumps(parts, default=plain, sort_keys=True).encode()).hexdigest()


class Saver:
    """One mean field's hold on a file. With `resuming`, the mean field was rebuilt from that file."""

    place = Place.NAMED_CHECKPOINT
    mirror: Path | None = None  # a job's outdir, which gets every save too
    relaxation: str | None = None  # the fingerprint of the one whose geometries are saved
    follows = False  # for a run that keeps to the minimum of an earlier geometry, however that began
    sealed = False  # for a run that only reports what the file holds
    dormant = False  # for a run that saves only if it is stopped
    skips_ends = False  # for a trajectory, whose geometries are saved at their end only if a save is due
    stop_if_due: Callable[[], None] | None = None  # for where a run can save, and calls no callback
    _origin: Origin | None = None

    def __init__(self, path: Path, kind: str, resuming: bool = False) -> None:
        self.path, self._kind, self.resuming = path, kind, resuming
        self._mine: set[str] = set()  # the fingerprints that this saver has claimed
        self._aliases: dict[str, str] = {}  # a calculation rebuilt from the file goes by the file's fingerprint
        self._last_save, self._last_cost, self._last_size = -np.inf, 0.0, 0

    @property
    def files(self) -> list[Path]:
        """The files that get every save."""
        return [self.path, self.mirror] if self.mirror else [self.path]

    def for_kind(self, kind: str) -> "Saver":
        """Return the same hold, for a calculation in either basis."""
        twin = copy.copy(self)
        twin._kind = kind
        return twin

    def released(self) -> "Saver":
        """Return the same hold on the file, free of the job that it served."""
        twin = copy.copy(self)
        twin.mirror, twin.relaxation, twin.follows, twin.stop_if_due = None, None, False, None
        twin.skips_ends = False
        return twin

    def claims(self) -> dict[str, Any]:
        """Describe the hold as plain data, for a pickle."""
        return {"path": self.path, "resuming": self.resuming, "mine": self._mine, "aliases": self._aliases}

    @classmethod
    def with_claims(cls, claims: dict[str, Any], kind: str) -> "Saver":
        """Take up the hold that `claims` has described."""
        saver = cls(claims["path"], kind, claims["resuming"])
        saver._mine, saver._aliases = set(claims["mine"]), dict(claims["aliases"])
        return saver

    def another_calculation(self) -> ValueError:
        return ValueError(
            f"{self.path} is the checkpoint of another calculation, and is left as it is: "
            "continue it with restart, remove it, or choose another name"
        )

    def _verdict(self, earlier: Origin | None, wanted: Origin, scanning: bool) -> Verdict:
        if earlier is None:
            return decide(self.place, None, Work(wanted.identity))
        if scanning and earlier.identity in self._mine:
            owners: tuple[str | None, str | None] = "this scan", "this scan"
        else:
            owners = earlier.relaxation, wanted.relaxation
        found = Work(earlier.identity, earlier.start, owners[0])
        return decide(self.place, found, Work(wanted.identity, wanted.start, owners[1]))

    def _going_on(self, earlier: Origin, wanted: Origin) -> Origin:
        """Return the origin of a resumed run, and warn if that did not begin as the user now asks."""
        if differing := wanted.start.differences(earlier.start, can_add_starts=True):
            warnings.warn(
                f"the run in {self.path} goes on, though it began with another {' and '.join(differing)}: "
                "remove that file, or name another, to begin anew",
                stacklevel=2,
            )
        starts = max(earlier.start.starts or 0, wanted.start.starts or 0) or None
        kept = wanted if wanted.relaxation or self.place is Place.OUTDIR else earlier
        return kept._replace(start=Start(earlier.start.init_guess, starts))

    def claim(self, identity: str, scanning: bool, start: Start | None = None) -> bool:
        """Begin a run. Returns whether it goes on from an earlier run in the file.

        While `scanning`, the run may replace the geometries that this saver wrote before.
        """
        earlier, self.sealed = read_origin(self.path), False
        if self.resuming and earlier:
            self._aliases[identity], self.resuming = earlier.identity, False
        # The start is then no new request.
        is_again = self.follows or identity in self._aliases or identity in self._mine
        wanted = Origin(
            self._aliases.get(identity, identity), Start() if is_again else start or Start(), self.relaxation
        )
        verdict = self._verdict(earlier, wanted, scanning)
        if verdict is Verdict.REFUSE:
            raise self.another_calculation()
        resumes = verdict is Verdict.RESUME
        if not self.dormant:
            self._check_folder(may_be_archived=resumes)
        self._origin = self._going_on(earlier, wanted) if earlier and resumes else wanted
        if not self._mine and not self.dormant:
            self._supersede(resumes, may_remove=wanted.start.init_guess is not None)
        if not (self.relaxation and self._mine):  # the last geometry's orbitals are as good as the next one's first
            self._last_save = -np.inf
        self._mine = {wanted.identity, earlier.identity} if earlier else {wanted.identity}
        return resumes

    def _check_folder(self, may_be_archived: bool) -> None:
        try:
            atomic.check_writable(self.path)
        except OSError as error:
            if not may_be_archived:  # that can still be read, and each save will warn
                raise ValueError(f"cannot write the checkpoint {self.path}: {error.strerror}") from None

    def _supersede(self, resumes: bool, may_remove: bool) -> None:
        """Clear an outdir of the last job's ground state, which a later job would take for this one's after a kill."""
        outdir = self.path if self.place is Place.OUTDIR else self.mirror
        if resumes:
            self._update_mirror()
        elif outdir and may_remove:  # and not if the guess is to come from that file
            outdir.unlink(missing_ok=True)

    def _update_mirror(self) -> None:
        if self.mirror is None or (self.mirror.exists() and self.mirror.samefile(self.path)):
            return
        with atomic.replacing(self.mirror) as partial:
            shutil.copyfile(self.path, partial)

    def is_due(self, size: int) -> bool:
        """Tell whether a save of `size` bytes keeps within the time share. The first is always due."""
        cost = self._last_cost + max(size - self._last_size, 0) / _BYTES_PER_SECOND
        return not self.dormant and bool((time.perf_counter() - self._last_save) * _TIME_SHARE >= cost)

    def _write(self, write: Callable[[Origin], None]) -> None:
        """Change the file if it is still this run's. A failure leaves the last checkpoint, and only warns."""
        assert self._origin
        try:
            if (occupant := read_origin(self.path)) and occupant.identity not in self._mine:
                raise self.another_calculation()
            write(self._origin)
            self._update_mirror()
        except (OSError, ValueError) as error:
            if isinstance(error, TimeoutError) and error.errno is None:  # from the user's alarm, and not the disk
                raise
            warnings.warn(f"the checkpoint {self.path} was not saved, and the run goes on: {error}", stacklevel=3)

    def save(self, size: int, build: Callable[[], Tree]) -> None:
        """Write the tree that `build` returns."""
        if self.dormant:
            return
        start = time.perf_counter()
        tree = build()  # with the other processes, which do not know of the seal
        if self.sealed:
            return
        self._write(lambda origin: file.write(self.path, self._kind, origin.entries() | tree))
        self._last_save = time.perf_counter()
        self._last_cost, self._last_size = self._last_save - start, size

    def amend_controls(self, changes: dict[str, Any]) -> None:
        """Change some of the controls in the file, and leave its state."""

        def write(_: Origin) -> None:
            (controls,) = file.read(self.path, "controls")[1]
            file.amend(self.path, {"controls": json.dumps(json.loads(controls) | changes)})

        if not self.dormant and not self.sealed:
            self._write(write)

    def mark_relaxed(self) -> None:
        """Note in the file that its geometry is the end of its relaxation."""
        if self._origin and not self.dormant:
            self._origin = self._origin._replace(relaxed=True)
            self._write(lambda origin: file.amend(self.path, origin.entries()))

    def remove(self) -> None:
        """Delete the file if it holds this run, or this relaxation."""
        if self._origin and (occupant := read_origin(self.path)):
            is_own_geometry = self.relaxation is not None and occupant.relaxation == self.relaxation
            if is_own_geometry or occupant.identity == self._origin.identity:
                os.unlink(self.path)
