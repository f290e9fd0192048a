"""Structure files, as people really save them."""

import importlib
import os
import re
from pathlib import Path

from ase import Atoms

from ..common.convert import structure_of
from .text import read_text

# Each format's module has a function parse(text, path), and is imported when a file needs it.
_SUFFIXES = {
    "xyz": (".xyz", ".extxyz"),
    "cif": (".cif",),
    "poscar": (".vasp", ".poscar", ".contcar"),
    "pdb": (".pdb", ".ent"),
    "espresso": (".pwi",),
}
_SIGNS = {
    "espresso": r"^ *[&$] *system",
    "cif": r"^ *_cell_length_a",
    "pdb": r"^(ATOM  |HETATM)",
    "poscar": r"^ *(direct|cartesian) *$",
}


def _format_of(path: Path, text: str) -> str:
    """By the extension, else by the content, else by the name."""
    by_suffix = (kind for kind, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes)
    by_content = (kind for kind, sign in _SIGNS.items() if re.search(sign, text, re.IGNORECASE | re.MULTILINE))
    by_name = "poscar" if re.search("poscar|contcar", path.name, re.IGNORECASE) else "xyz"
    return next(by_suffix, None) or next(by_content, by_name)


def read_atoms(path: str | os.PathLike) -> Atoms:
    """Whatever is ambiguous or wrong is a ValueError that names the file."""
    path = Path(path).expanduser()
    try:
        text = read_text(path)
        atoms = importlib.import_module(f".{_format_of(path, text)}", __name__).parse(text, path)
        structure_of(atoms)  # checks the geometry
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return atoms


read = read_atoms
