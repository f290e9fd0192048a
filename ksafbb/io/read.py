"""Reads a structure file as people really save it: tells its format, and hands it to that format's parser."""

import importlib
import os
import re
from pathlib import Path

import numpy as np
from ase import Atoms

from ..core.convert import structure_of
from .text.cleaning import clean_text
from .text.unpack import COMPRESSED_SUFFIXES, read_bytes

# Each format's module has a function parse(text, path), and is imported when a file needs it.
_SUFFIXES = {
    "xyz": (".xyz", ".extxyz"),
    "cif": (".cif", ".mcif", ".mmcif"),
    "poscar": (".vasp", ".poscar", ".contcar"),
    "pdb": (".pdb", ".ent"),
    "espresso": (".pwi",),
}
_SIGNS = {
    "espresso": r"^ *+[&$] *+system|/ *+&system",
    "cif": r"^ *+_(cell[_.]length_a|atom_site[_.])",
    "molfile": r"^[ \d]{6,40}V[23]000 *$",
    "orca": r"^ *+\* *+(xyz|int|gzmt)",
    "turbomole": r"^ *+\$coord\b",
    "pdb": r"^(ATOM  |HETATM)",
    "poscar": r"^ *+(direct|cartesian) *$",
}
# Other programs use these names too, so the content goes first.
_LOOSE_NAMES = {
    "poscar": "poscar|contcar",
    "molfile": r"\.(mol|sdf|mdl)$",
    "gaussian_input": r"\.(com|gjf|gau)$",
    "orca": r"\.(inp|orca)$",
    "xsf": r"\.xsf$",
    "dftb": r"\.gen$",
    "turbomole": r"\.(tmol|coord)$|^coord$",
}
# A namelist or a banner: pw.x's parser refuses such a file with the name of its program.
_OTHER_ESPRESSO_FILE = r"^ *+(&[A-Za-z]|Program \w++ v\.\S++ starts)"
_TRAJECTORY_MARKS = (b"- of Ulm", b"AFFormat")


def _format_of(path: Path, text: str) -> str:
    """Tell the format by the extension, else by the content, else by the name."""
    by_suffix = (kind for kind, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes)
    by_content = (kind for kind, sign in _SIGNS.items() if re.search(sign, text, re.IGNORECASE | re.MULTILINE))
    by_name = (kind for kind, name in _LOOSE_NAMES.items() if re.search(name, path.name, re.IGNORECASE))
    begins_as_xyz = re.match(r" *+\d++ *+\n.*+\n *+[A-Za-z]", text)
    if kind := next(by_suffix, None) or next(by_content, None):
        return kind
    if begins_as_xyz:
        return "xyz"
    return "espresso" if re.search(_OTHER_ESPRESSO_FILE, text, re.MULTILINE) else next(by_name, "xyz")


def _parse(path: Path) -> Atoms:
    data = read_bytes(path)
    if path.suffix.lower() in COMPRESSED_SUFFIXES:
        path = path.with_suffix("")
    if data.startswith(_TRAJECTORY_MARKS):
        from .structures.trajectory import parse_trajectory

        return parse_trajectory(data)
    if data.startswith((b"PickleTrajectory", b"\x80")):
        raise ValueError("this looks like a pickle, which is never loaded, since that could run code")
    text = clean_text(data)
    kind = _format_of(path, text)
    module = ".pw_input" if kind == "espresso" else f".structures.{kind}"
    return importlib.import_module(module, __package__).parse(text, path)


def read(path: str | os.PathLike) -> Atoms:
    """Read the structure in a file, with the options that the file states in `info`, in atomic units.

    A job that `solve` would refuse is read all the same.

    Raises:
        ValueError: if the file is ambiguous or wrong. It names the file, the cause and, where there is one, the line.
    """
    path = Path(path).expanduser()
    try:
        with np.errstate(all="ignore"):  # what overflows is refused by name
            atoms = _parse(path)
            structure_of(Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc))  # checks the geometry
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return atoms


read_atoms = read
