"""Checks of option values, with errors that name the option."""

import json
import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


def suggestion(word: object, known: Iterable[str]) -> str:
    import difflib  # only bad input needs it

    close = difflib.get_close_matches(str(word), list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}{suggestion(value, choices)}")
    return value


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def positive(name: str, value: Any) -> float:
    if not _is_finite_number(value) or value <= 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int | None = None) -> int:
    if not _is_finite_number(value) or value != int(value) or (least is not None and value < least):
        bound = "" if least is None else f" of at least {least}"
        raise ValueError(f"{name} must be a whole number{bound}, not {value!r}")
    return int(value)


def starts(name: str, value: Any) -> int | str:
    try:
        return value if isinstance(value, str) and value == "auto" else whole(name, value, 1)
    except ValueError:
        raise ValueError(f"{name} must be 'auto' or a whole number of at least 1, not {value!r}") from None


def triple(name: str, value: Any) -> tuple[int, int, int]:
    try:
        first, second, third = (whole(name, entry, 1) for entry in value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be three positive whole numbers, not {value!r}") from None
    return first, second, third


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def split_electrons(electrons: int, spin: int) -> tuple[int, int]:
    """Return the numbers of up and down electrons for 2S = `spin`."""
    if electrons <= 0:
        raise ValueError(f"the system has {electrons} electrons: check the charge")
    if abs(spin) > electrons:
        raise ValueError(f"spin={spin} asks for more unpaired electrons than the {electrons} there are")
    if (electrons + spin) % 2:
        parity, fitting = ("odd", 1) if electrons % 2 else ("even", 0)
        raise ValueError(
            f"an {parity} electron count ({electrons}) does not fit spin={spin}: spin is 2S, the number of "
            f"unpaired electrons, so give spin={fitting} or check the charge"
        )
    return (electrons + spin) // 2, (electrons - spin) // 2


def path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError(f"{name} must be the path of a file, not {value!r}")
    return Path(os.path.realpath(os.path.expanduser(value)))


def number(name: str, value: Any) -> float:
    """Check for a finite number. A whole one is returned as an int."""
    if not _is_finite_number(value):
        raise ValueError(f"{name} must be a number, not {value!r}")
    return int(value) if value == int(value) else float(value)


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise ValueError(f"{name} must be a function of one argument, not {value!r}")
    return value


def shift(name: str, value: Any) -> tuple[int, int, int]:
    try:
        first, second, third = ((0, 1).index(entry) for entry in value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be three of 0 and 1, where 1 is half a step, not {value!r}") from None
    return first, second, third


def kpoints(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    """Make rows (k1, k2, k3, weight) from such rows, from rows without weights, or from a pair (points, weights)."""
    try:
        entries = list(value)
        if len(entries) == 2 and isinstance(next(iter(entries[0])), Iterable):
            entries = [(*point, weight) for point, weight in zip(*entries, strict=True)]
        rows = tuple(tuple(float(number(name, entry)) for entry in row) for row in entries)
    except (TypeError, ValueError, StopIteration):
        rows = ()
    if {len(row) for row in rows} not in ({3}, {4}):
        raise ValueError(f"{name} must be rows of three fractions and a weight, such as [[0.25, 0.25, 0.25, 1]]")
    rows = tuple((*row, 1.0)[:4] for row in rows)
    if min(row[3] for row in rows) < 0 or not any(row[3] for row in rows):
        raise ValueError(f"the weights in {name} must not be negative, nor all zero")
    return rows


def occupations(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    """Make one row of electrons by band, or one for each spin, from such rows or from their JSON."""
    try:
        entries = list(json.loads(value) if isinstance(value, str) else value)
        rows = entries if isinstance(entries[0], Iterable) else [entries]
        checked = tuple(tuple(float(number(name, entry)) for entry in row) for row in rows)
    except (TypeError, ValueError, IndexError, RecursionError):
        checked = ()
    if len(checked) not in (1, 2) or not any(map(any, checked)):
        raise ValueError(
            f"{name} must be the electrons in each band, as [2, 0.5, 0.5], or by spin, as [[1, 1], [1, 0]]"
        )
    if (least := min(min(row, default=0.0) for row in checked)) < 0:
        raise ValueError(f"{name} must not be negative, as {least:g} is")
    return checked


def pseudo(name: str, value: Any) -> str | dict[str, str]:
    def text(entry: Any) -> str:
        if not isinstance(entry, str | os.PathLike) or not os.fspath(entry):
            raise ValueError(f"{name} must be the name of a table, a path, or a dict of those by element")
        return entry if isinstance(entry, str) else os.path.abspath(os.path.expanduser(entry))

    return {key: text(entry) for key, entry in value.items()} if isinstance(value, Mapping) else text(value)


def axis(name: str, value: Any) -> int:
    if not _is_finite_number(value) or value not in (0, 1, 2):
        raise ValueError(f"{name} must be the index of a lattice vector, 0, 1 or 2, not {value!r}")
    return int(value)


def sawtooth(name: str, value: Any) -> tuple[int, float, float, float, bool]:
    try:
        along, start, width, field, corrects = value
        if 0 < number(name, width) < 1:
            return axis(name, along), number(name, start), width, number(name, field), flag(name, corrects)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be an axis, a start, a width between 0 and 1, a field and a switch, not {value!r}")


def hubbard(name: str, value: Any) -> dict[str, tuple[str, float]]:
    """Check each species' shell and U. A shell such as "d", without its number, is the outermost of that kind."""
    try:
        if isinstance(value, str):
            entries = (word.split(":") for word in value.replace(",", " ").split())
            value = {species: (shell, float(u)) for species, shell, u in entries}
        shells = {key: (shell.lower(), float(number(name, u))) for key, (shell, u) in value.items()}
        if all(isinstance(key, str) and re.fullmatch("[1-7]?[spdf]", shell) for key, (shell, _) in shells.items()):
            return shells
    except (TypeError, ValueError, AttributeError):
        pass
    raise ValueError(
        f"{name} must give an element a shell and U in hartree, as {{'Ni': ('3d', 0.22)}} or Ni:3d:0.22, "
        f"not {value!r:.80}"
    )
