"""The one rule for what becomes of the work that an earlier job has left. docs/reuse.md says the same in a table."""

from enum import Enum, auto
from typing import NamedTuple


class Place(Enum):
    NAMED_CHECKPOINT = auto()  # a file that the user has named, and may want to keep
    OUTDIR = auto()  # a pw.x job's checkpoint, which belongs to the last job with its prefix
    RESULTS = auto()  # a task's JSON, plot and structure


class Verdict(Enum):
    BEGIN = auto()  # nothing is there
    RESUME = auto()
    REPLACE = auto()
    SET_ASIDE = auto()  # under another name
    REFUSE = auto()


class Start(NamedTuple):
    """How a run begins. That does not change the energy's definition, but it decides which minimum is found."""

    init_guess: str | None = None  # None where it is not known, or is the checkpoint itself
    starts: int | None = None

    def differences(self, earlier: "Start", can_add_starts: bool) -> list[str]:
        """Name the options in which an earlier run cannot stand for this one."""
        names = []
        if self.init_guess and earlier.init_guess and self.init_guess != earlier.init_guess:
            names.append("init_guess")
        if self.starts and earlier.starts and self.starts != earlier.starts:
            names += [] if can_add_starts and self.starts > earlier.starts else ["starts"]
        return names


class Work(NamedTuple):
    """What a job has left, or is about to make."""

    identity: str | None  # a fingerprint of all that defines the result. None for what is never resumed
    start: Start = Start()
    owner: str | None = None  # of results, the input file. Of a checkpoint, the relaxation or the scan
    finished: bool = True


def decide(place: Place, earlier: Work | None, wanted: Work) -> Verdict:
    """Decide whether a job goes on from the earlier work in a place, takes that place, or is refused."""
    if earlier is None:
        return Verdict.BEGIN
    is_same = wanted.identity is not None and earlier.identity == wanted.identity
    if is_same and not wanted.start.differences(earlier.start, can_add_starts=place is not Place.RESULTS):
        return Verdict.RESUME
    if place is Place.OUTDIR:
        return Verdict.REPLACE
    is_own = wanted.owner is not None and earlier.owner == wanted.owner
    if place is Place.RESULTS and earlier.finished:
        return Verdict.REPLACE if is_own else Verdict.SET_ASIDE
    if is_same:  # but begun in another way. It is too valuable to replace, so the job says so and goes on
        return Verdict.RESUME
    return Verdict.REPLACE if is_own and place is Place.NAMED_CHECKPOINT else Verdict.REFUSE
