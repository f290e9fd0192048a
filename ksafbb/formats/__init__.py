"""Structure files, as people really save them."""

import os
import re
from pathlib import Path

from ase import Atoms

from ..common.convert import structure_of
from .cif import parse_cif
from .pdb import parse_pdb
from .poscar import parse_poscar
from .pw_input import parse_pw_input
from .text import read_text
from .xyz import parse_xyz

_PARSERS = {"xyz": parse_xyz, "cif": parse_cif, "vasp": parse_poscar, "pdb": parse_pdb, "pw": parse_pw_input}
_SUFFIXES = {
    "xyz": (".xyz", ".extxyz"),
    "cif": (".cif",),
    "vasp": (".vasp", ".poscar", ".contcar"),
    "pdb": (".pdb", ".ent"),
    "pw": (".pwi",),
}
_SIGNS = {
    "pw": r"^ *&system",
    "cif": r"^ *_cell_length_a",
    "pdb": r"^(ATOM  |HETATM)",
    "vasp": r"^ *(direct|cartesian) *$",
}


def _format_of(path: Path, text: str) -> str:
    """By the extension, else by the content, else by the name."""
    by_suffix = (kind for kind, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes)
    by_content = (kind for kind, sign in _SIGNS.items() if re.search(sign, text, re.IGNORECASE | re.MULTILINE))
    by_name = "vasp" if re.search("poscar|contcar", path.name, re.IGNORECASE) else "xyz"
    return next(by_suffix, None) or next(by_content, by_name)


def read_atoms(path: str | os.PathLike) -> Atoms:
    """Whatever is ambiguous or wrong is a ValueError that names the file."""
    path = Path(path).expanduser()
    try:
        text = read_text(path)
        atoms = _PARSERS[_format_of(path, text)](text)
        structure_of(atoms)  # checks the geometry
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return atoms
