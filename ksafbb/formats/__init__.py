"""Structure files, as people really save them."""

import os
from pathlib import Path

from ase import Atoms

from ..common.convert import structure_of
from .crystals import READERS, format_of
from .text import read_text
from .xyz import parse_xyz


def read_atoms(path: str | os.PathLike) -> Atoms:
    """Whatever is ambiguous or wrong is a ValueError that names the file."""
    path = Path(path).expanduser()
    try:
        text = read_text(path)
        kind = format_of(path, text)
        atoms = parse_xyz(text) if kind == "xyz" else READERS[kind](text)
        structure_of(atoms)  # checks the geometry
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return atoms
