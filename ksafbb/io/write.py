"""Writes a relaxed structure or a trajectory, in the format that the file's name asks for."""

import contextlib
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from .structures.constraints import fix, free_directions


def _format_of(name: str, several: bool) -> str:
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats  # slow to import

    ending = "a" + Path(name.removesuffix(".gz")).suffix  # first, since ASE takes POSCAR-relaxed.xyz for a POSCAR
    for candidate in (ending, Path(name).name):
        with contextlib.suppress(UnknownFileTypeError, KeyError):
            kind = ioformats[filetype(candidate, read=False)]
            if kind.can_write and not (several and kind.single) and kind.name not in ("espresso-in", "db", "json"):
                return str(kind.name)
    raise ValueError(
        f"cannot write {name}: name a file such as {'.traj or .xyz' if several else '.xyz, .cif or .vasp'}"
    )


def _with_flags(start: Atoms, kind: str) -> Atoms:
    """With the constraints that a format can hold: a POSCAR's go along the lattice vectors, and others along xyz."""
    atoms, free = start.copy(), free_directions(start)
    axes = atoms.cell.complete().array if kind == "vasp" else np.eye(3)
    atoms.set_constraint()
    if kind in ("vasp", "extxyz", "traj"):
        fix(atoms, np.linalg.norm(axes @ free - axes, axis=2) > 1e-6, along="cell" if kind == "vasp" else "xyz")
    return atoms


class StructureWriter:
    """Writes geometries of `start`. Construction checks that the format can hold it, before any work is done.

    Args:
        name: the file's name, which tells the format.
        start: the structure as it was read, with its labels, constraints and the options in `info`.
        several: whether the file is a trajectory.
        source: the file that `start` was read from, if there is one.
        options: those of `solve` that were given or chosen beside what `start` states. UPF files go by their paths.
    """

    def __init__(self, name: str, start: Atoms, several: bool, source: Path | None, options: Mapping[str, Any]) -> None:
        self.name, self._format = name, _format_of(name, several)
        with tempfile.TemporaryDirectory() as folder:
            try:
                self.write(Path(folder, Path(name).name), [start])
            except Exception as error:
                raise ValueError(f"cannot write this structure as {name}, so name an .xyz: {error}") from None
        if not several and abs(free_directions(_with_flags(start, self._format)) - free_directions(start)).max() > 1e-6:
            warnings.warn(f"{name} cannot state the fixed atoms as the input does: see --output", stacklevel=2)

    def write(self, path: Path, frames: Sequence[Atoms]) -> None:
        """Write copies of the start at other geometries, with any results in their `calc`. `path` ends like `name`."""
        import ase.io  # slow to import

        flagged = [_with_flags(frame, self._format) for frame in frames]
        for copy, frame in zip(flagged, frames, strict=True):
            copy.calc = frame.calc
        ase.io.write(path, flagged, self._format, parallel=False)
