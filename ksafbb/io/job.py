"""Keeps a job's options, refusals and warnings as plain data in `Atoms.info`, until the job is run."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

MARK = "pw_job"  # the key of `info` that makes the other keys a job, and not the record of some run
KPOINT_OPTIONS = ("kmesh", "kpoints", "kspacing")
AS_TASK = "calculation"  # settles a remark if the job is run as its calculation says, and not as one ground state


@dataclass
class Job:
    """Collects what a pw.x input is translated into."""

    options: dict[str, Any] = field(default_factory=dict)
    results: list[str] = field(default_factory=list)  # kept apart, since ASE takes info["stress"] for a tensor
    refusals: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[dict[str, Any]] = field(default_factory=list)
    task: dict[str, Any] = field(default_factory=dict)  # what the command line does beyond one ground state
    missing: list[str] = field(default_factory=list)  # the pseudopotentials' files that were not found

    def refuse(self, text: str, unless: Collection[str] = ()) -> None:
        """Refuse the job when it is run, unless the user passes one of the options that `unless` names."""
        self.refusals.append({"text": text, "unless": [*unless]})

    def warn(self, text: str, unless: Collection[str] = ()) -> None:
        """Warn when the job is run, unless the user passes one of the options that `unless` names."""
        self.warnings.append({"text": text, "unless": [*unless]})

    def info(self) -> dict[str, Any]:
        """Return the job as the entries of `Atoms.info`."""
        return self.options | {MARK: {name: value for name, value in vars(self).items() if name != "options"}}


def task_of(info: Mapping[str, Any]) -> dict[str, Any]:
    """Return the job's task, which is empty for a structure that is no job."""
    remarks = info.get(MARK)
    return dict(remarks["task"]) if isinstance(remarks, Mapping) and isinstance(remarks.get("task"), Mapping) else {}


def missing_pseudopotentials(info: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names of the files that a job asks for and that were not found."""
    remarks = info.get(MARK)
    names = remarks.get("missing") if isinstance(remarks, Mapping) else None
    return tuple(map(str, names)) if isinstance(names, list) else ()


def as_task(info: Mapping[str, Any], also_refusals: bool = False) -> dict[str, Any]:
    """Return the job of the task's ground state: drop the task, and the remarks that say that it is not carried out."""
    if not task_of(info):
        return dict(info)
    kinds = ("warnings", "refusals")[: 1 + also_refusals]
    kept = {kind: [remark for remark in info[MARK][kind] if AS_TASK not in remark["unless"]] for kind in kinds}
    return {**info, MARK: info[MARK] | kept | {"task": {}}}


def announce(remarks: Mapping[str, Any], given: Collection[str]) -> dict[str, bool]:
    """Raise or warn as `info[MARK]` says, and return the options that ask for results."""
    try:
        results = {name: True for name in ("forces", "stress") if name in remarks["results"]}
        refused, noted = (
            [str(remark["text"]) for remark in remarks[kind] if not set(remark["unless"]) & set(given)]
            for kind in ("refusals", "warnings")
        )
    except (KeyError, TypeError, IndexError):
        raise ValueError(f"{MARK} in the header is damaged: read the pw.x input again") from None
    if refused:
        raise ValueError(f"the pw.x input asks for what is not supported: {'; '.join(refused)}")
    for text in noted:
        warnings.warn(text, stacklevel=3)
    return results
