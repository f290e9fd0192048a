"""Checks of option values, with errors that name the option."""

import difflib
import math
import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def suggestion(word: object, known: Iterable[str]) -> str:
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
    """The numbers of up and down electrons for 2S = `spin`."""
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
