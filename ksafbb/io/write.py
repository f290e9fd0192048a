"""Writes a relaxed structure or a trajectory, in the format that the file's name asks for."""

import contextlib
import gzip
import json
import re
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from .job import MARK
from .structures.constraints import fix, free_directions
from .structures.xyz.columns import LABEL_COLUMN
from .text.unpack import read_bytes

_PW_X = "pw.x"


def _format_of(name: str, several: bool) -> str:
    """Return ASE's name of the format, or "pw.x". The name geometry.in alone is left to FHI-aims."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats  # slow to import

    plain = Path(name.removesuffix(".gz"))
    is_pw_x = plain.suffix.lower() in (".in", ".pwi") and plain.name != "geometry.in"
    if is_pw_x and not several:
        return _PW_X
    # The ending goes first, since ASE takes POSCAR-relaxed.xyz for a POSCAR.
    for candidate in () if is_pw_x else ("a" + plain.suffix, Path(name).name):
        with contextlib.suppress(UnknownFileTypeError, KeyError):
            kind = ioformats[filetype(candidate, read=False)]
            if kind.can_write and not (several and kind.single) and kind.name not in ("espresso-in", "db", "json"):
                return str(kind.name)
    raise ValueError(
        f"cannot write {name}: name a file such as {'.traj or .xyz' if several else '.xyz, .cif, .vasp or .in'}"
    )


def _with_flags(start: Atoms, kind: str) -> Atoms:
    """Copy atoms with the constraints that a format can hold: along the lattice vectors in a POSCAR, and else xyz."""
    atoms, free = start.copy(), free_directions(start)
    axes = atoms.cell.complete().array if kind == "vasp" else np.eye(3)
    atoms.set_constraint()
    if kind in ("vasp", "extxyz", "traj", _PW_X):
        fix(atoms, np.linalg.norm(axes @ free - axes, axis=2) > 1e-6, along="cell" if kind == "vasp" else "xyz")
    if kind == "extxyz" and len(atoms.constraints) > 1:  # ASE 3.26 writes only constraints of the first one's class
        from ase.constraints import FixCartesian

        atoms.set_constraint([c if isinstance(c, FixCartesian) else FixCartesian(c.index) for c in atoms.constraints])
    return atoms


def _escaped(value: Any) -> Any:
    """Prepare an entry of `info` for extended XYZ, whose readers take a backslash as an escape and ASE writes bare."""
    with contextlib.suppress(TypeError):  # an array or an object, which ASE writes in its own way
        text = json.dumps(value)
        if "\\" in text:
            return "_JSON " + text.replace("\\", "\\\\")
    return value


def _prepared(frame: Atoms, kind: str) -> Atoms:
    """Copy a frame, so that its format keeps all that it can."""
    atoms = _with_flags(frame, kind)
    atoms.calc = frame.calc
    if kind == "extxyz":
        atoms.info = {name: _escaped(value) for name, value in atoms.info.items()}
        if "species" in atoms.arrays:  # the format keeps that name for the elements
            atoms.arrays[LABEL_COLUMN] = atoms.arrays.pop("species")
    elif kind == "traj" and "species" in atoms.arrays:  # the format holds no arrays but ASE's own
        atoms.info[LABEL_COLUMN] = atoms.arrays["species"].tolist()
    return atoms


class StructureWriter:
    """Writes geometries of `start`. Construction checks that the format can hold it, before any work is done.

    Args:
        name: the file's name, which tells the format. One that ends in .in or .pwi is a pw.x input.
        start: the structure as it was read, with its labels, constraints and the options in `info`.
        several: whether the file is a trajectory.
        source: the file that `start` was read from, if there is one.
        options: those of `solve` and `relax` that were given or chosen beside what `start` states.
    """

    def __init__(self, name: str, start: Atoms, several: bool, source: Path | None, options: Mapping[str, Any]) -> None:
        self.name, self._format = name, _format_of(name, several)
        with tempfile.TemporaryDirectory() as folder:
            try:
                if self._format == _PW_X:
                    self._pw_x = _pw_x_writer(start, source, options)
                self.write(Path(folder, Path(name).name), [start])
            except Exception as error:
                raise ValueError(f"cannot write this structure as {name}, so name an .xyz: {error}") from None
        if not several and abs(free_directions(_with_flags(start, self._format)) - free_directions(start)).max() > 1e-6:
            warnings.warn(f"{name} cannot state the fixed atoms as the input does: see --output", stacklevel=2)
        if not several and "species" in start.arrays and self._format not in ("extxyz", "traj", _PW_X):
            warnings.warn(f"{name} cannot state the labels of the species: an .xyz or an .in can", stacklevel=2)

    def write(self, path: Path, frames: Sequence[Atoms]) -> None:
        """Write copies of the start at other geometries, with any results in their `calc`. `path` ends like `name`."""
        import ase.io  # slow to import

        prepared = [_prepared(frame, self._format) for frame in frames]
        if self._format == _PW_X:
            data = self._pw_x.text(prepared[-1]).encode()
            path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
        else:
            ase.io.write(path, prepared, self._format, parallel=False)

    @property
    def can_append(self) -> bool:
        return self._format in ("traj", "extxyz") and not self.name.endswith(".gz")

    def append(self, path: Path, frame: Atoms) -> None:
        """Add one frame to a trajectory that `write` has begun."""
        import ase.io  # slow to import
        from ase.parallel import DummyMPI

        if self._format == "traj":
            with ase.io.Trajectory(path, "a", master=True, comm=DummyMPI()) as trajectory:
                trajectory.write(_prepared(frame, self._format))
        else:
            ase.io.write(path, _prepared(frame, self._format), self._format, parallel=False, append=True)


def _pw_x_writer(start: Atoms, source: Path | None, options: Mapping[str, Any]) -> Any:
    from .pw_input import parse_input
    from .pw_input.writer import PwInputWriter

    data = read_bytes(Path(source).expanduser()) if source and MARK in start.info else b""
    is_pw_input = re.search(rb"[&$] *system", data.replace(b"\0", b""), re.IGNORECASE)  # and not a job in an XYZ file
    return PwInputWriter(start, parse_input(data, Path(source).parent) if source and is_pw_input else None, options)
