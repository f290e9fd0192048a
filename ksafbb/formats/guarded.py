"""ASE's readers, with checks for what they pass over in silence."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import ase.io
from ase import Atoms

from .words import check_atom_count, refuse_decimal_comma


def check_numbers(text: str, applies: Callable[[int, str], object]) -> None:
    """ASE would take a decimal comma or NaN for something else, or fail without saying where."""
    for line_number, line in enumerate(text.split("\n"), 1):
        for word in re.split("[#!]", line)[0].split() if applies(line_number, line) else ():
            try:
                refuse_decimal_comma(re.sub(r"\(\d+\)$", "", word))
                if word.lower().lstrip("+-") in ("nan", "inf"):
                    raise ValueError(f"{word!r} is not a finite number")
            except ValueError as error:
                raise ValueError(f"line {line_number}: {error}") from None


def through_ase(text: str, ase_format: str, name: str) -> Atoms:
    stream = io.BytesIO(text.encode("ascii", "replace")) if ase_format == "cif" else io.StringIO(text)
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            frames = [atoms for atoms in ase.io.read(stream, ":", ase_format, parallel=False) if len(atoms)]
    except Exception as error:  # ASE's readers fail in many ways
        cause = " ".join(str(error).split())[:200] or "it ends early or lacks a section"
        raise ValueError(f"cannot be read as {name}: {cause}") from None
    for remark in remarks:
        if "Wrong number" in str(remark.message):  # a row of a CIF loop that ASE has dropped
            raise ValueError(f"cannot be read as {name}: {' '.join(str(remark.message).split())[:200]}")
    if len(frames) != 1:
        raise ValueError(
            f"holds {len(frames)} frames, and one structure is needed" if frames else f"holds no atoms as {name}"
        )
    check_atom_count(len(frames[0]))
    return frames[0]


def refuse_partial(occupancies: Any) -> None:
    for occupancy in occupancies:
        if isinstance(occupancy, float | int) and abs(occupancy - 1) > 1e-3:
            raise ValueError(f"a site has the partial occupancy {occupancy:g}: choose one ordered structure")
