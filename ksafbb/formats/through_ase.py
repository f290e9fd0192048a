"""Formats whose readers in ASE evaluate nothing, open no other file, and guess no element."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ase import Atoms

from .text import line_of
from .words import MOST_ATOMS, check_atom_count

T = TypeVar("T")

_BY_ENDING = {".xsf": "xsf", ".gen": "gen", ".tmol": "turbomole", "coord": "turbomole"}
# What ASE would pass over, or take for something else.
_UNREAD = {
    "xsf": r"^ *+ANIMSTEPS *+(?!1\b)\d",
    "gen": r"\A\s*+\d++ ++H\b",
    "turbomole": r"^ *+\$(periodic *+[1-3]|cell|lattice|coord *+(frac|ang))",
}


def guarded(reader: Callable[[], T], name: str) -> T:
    try:
        return reader()
    except Exception as error:  # ASE's readers fail in many ways
        cause = " ".join(str(error).split())[:200] or "it ends early or lacks a section"
        raise ValueError(f"cannot be read as {name}: {cause}") from None


def parse(text: str, path: Path) -> Atoms:
    import ase.io

    name = next(name for ending, name in _BY_ENDING.items() if path.name.lower().endswith(ending))
    text = text.partition("BEGIN_BLOCK_DATAGRID")[0]
    if unread := re.search(_UNREAD[name], text, re.IGNORECASE | re.MULTILINE):
        raise ValueError(f"line {line_of(unread)}: {unread[0].strip()!r:.40} is unsupported in the format {name}")
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    if len(lines) > 4 * MOST_ATOMS:
        raise ValueError(f"{len(lines)} lines are more than the limit of {MOST_ATOMS} atoms needs")
    for word in re.findall(r"\A\d{6,12}(?= +[CSF])|(?<=PRIMCOORD\n)\d{6,12}", "\n".join(lines), re.IGNORECASE):
        check_atom_count(int(word))
    found = guarded(lambda: ase.io.read(io.StringIO("\n".join(lines) + "\n"), 0, name, parallel=False), name)
    assert isinstance(found, Atoms)
    check_atom_count(len(found))
    if not len(found) or not found.numbers.all():
        raise ValueError(f"holds no atoms as {name}, or a dummy atom")
    if state := re.search(r"^ *+\$(eht|chrg|charge|spin|uhf).*", text, re.IGNORECASE | re.MULTILINE):
        warnings.warn(f"line {line_of(state)}: {state[0]!r:.60} is not read: pass charge and spin", stacklevel=2)
    return found.copy()  # without the forces' calculator
