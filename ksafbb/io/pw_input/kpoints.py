"""K_POINTS."""

import re
from typing import Any

import numpy as np

from ..job import AS_TASK, KPOINT_OPTIONS, Job
from ..text.words import at_line, integer, numbers
from .cards import Card, Row
from .geometry import Geometry
from .source import Source
from .task import SPECTRA

_MOST_LISTED = 100_000


def read_kpoints(source: Source, geometry: Geometry, job: Job, file_name: str) -> None:
    """A faulty card stops the run only if the user does not replace it."""
    try:
        _read_card(source, geometry, job)
    except ValueError as error:
        job.refuse(f"its K_POINTS ({file_name}: {error})", KPOINT_OPTIONS)


def _read_card(source: Source, geometry: Geometry, job: Job) -> None:
    if "ADDITIONAL_K_POINTS" in source.cards:
        job.warn("ADDITIONAL_K_POINTS carry no weight, and their bands are not computed")
    card = source.cards.get("K_POINTS")
    if card is None:
        return
    kind = card.unit(("automatic", "gamma", "crystal_b", "crystal_c", "crystal", "tpiba_b", "tpiba_c", "tpiba"))
    if kind == "gamma":
        source.stray_rows += card.rows[:1]
        return
    if kind.endswith("_c"):
        job.refuse(f"K_POINTS {kind} (a plane of k-points)", KPOINT_OPTIONS)
        return
    if not card.rows:
        raise ValueError(f"line {card.line}: nothing follows K_POINTS")
    to_fractions = np.eye(3) if kind.startswith("crystal") else geometry.cell.T / geometry.alat
    if kind == "automatic":
        _read_mesh(source, card, job)
    elif kind.endswith("_b") or job.task["calculation"] == "bands":
        _read_path(source, card, kind, to_fractions, job)
        return
    else:
        _read_list(source, card, to_fractions, job)
    if not source.keywords.flag("nosym"):  # pw.x unfolds a list, as it does a mesh, with the lattice's rotations
        job.options["kstars"] = True


def _read_mesh(source: Source, card: Card, job: Job) -> None:
    (row,) = source.rows(card, 1, "the mesh takes one row")
    with at_line(row.line):
        values = [integer(word) for word in row.text.replace(",", " ").split()[:6]]
        if len(values) < 6 or min(values[:3]) < 1 or not set(values[3:]) <= {0, 1}:
            raise ValueError(
                f"expected three positive numbers of k-points and three shifts of 0 or 1, not {row.text!r:.60}"
            )
    job.options["kmesh"] = values[:3]
    if any(values[3:]):
        job.options["kshift"] = values[3:]


def _listed_rows(source: Source, card: Card) -> list[Row]:
    with at_line(card.rows[0].line):
        count = integer(card.rows[0].words[0])
        if not 0 < count <= _MOST_LISTED:
            raise ValueError(f"the number of k-points, {count}, is not from 1 to {_MOST_LISTED}")
        if len(card.rows[0].words) == 6 and not card.option:
            raise ValueError("a mesh needs the heading K_POINTS automatic")
    return source.rows(card, count, f"the number of k-points is {count}", skip=1)


def _read_path(source: Source, card: Card, kind: str, to_fractions: np.ndarray, job: Job) -> None:
    """In a path, the fourth number counts the steps to the next corner. One step or none is a jump."""
    corners: list[Any] = []
    steps = []
    for row in _listed_rows(source, card):
        with at_line(row.line):
            if name := kind.endswith("_b") and re.fullmatch("g?([A-Z][0-9]?)", row.words[0]):  # gG is Gamma
                corners.append(name[1])
                (count,) = numbers(row.words[1:], 1)
            else:
                *point, count = numbers(row.words, 4)
                corners.append((point @ to_fractions).tolist())
            if kind.endswith("_b") and not 0 <= count <= _MOST_LISTED:
                raise ValueError(f"the number of steps, {count:g}, is not from 0 to {_MOST_LISTED}")
        steps.append(round(count) if kind.endswith("_b") else 1)
    job.task["corners"] = corners
    job.task["steps"] = [count * (count > 1 or max(steps[:-1]) == 1) for count in steps[:-1]]
    unless = [*KPOINT_OPTIONS, *[AS_TASK] * (job.task["calculation"] in SPECTRA)]
    job.refuse(
        f"K_POINTS {kind or 'tpiba'} as a path without a ground state to start from (give kmesh for one)", unless
    )


def _read_list(source: Source, card: Card, to_fractions: np.ndarray, job: Job) -> None:
    rows = []
    for row in _listed_rows(source, card):
        with at_line(row.line):
            rows.append(numbers(row.words, 4))
    points, weights = np.array(rows)[:, :3] @ to_fractions, np.array(rows)[:, 3]
    if weights.min() < 0 or not 0 < weights.sum() < np.inf or not np.isfinite(points).all():
        job.refuse("K_POINTS whose weights are negative or all zero, or whose numbers overflow", KPOINT_OPTIONS)
    else:
        job.options["kpoints"] = np.column_stack([points, weights / weights.sum()]).tolist()
