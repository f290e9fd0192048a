"""What the tests of the formats share."""

from pathlib import Path

import numpy as np

import ksafbb
from ksafbb.core.convert import structure_of
from ksafbb.io.header import options_in_header

DATA = Path(__file__).parent / "io" / "data"


def read(folder, content, name="file.xyz"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ksafbb.read(folder / name)


def options_of(atoms, given=()):
    return options_in_header(atoms, structure_of(atoms), given)


def mismatch(atoms, symbols, positions, alike=True):
    """The farthest that any of these lies from an atom of its element, in ångström, counting periodic images."""
    offsets = np.asarray(positions)[:, None] - atoms.positions
    if atoms.pbc.any():
        offsets -= np.rint(offsets @ np.linalg.inv(atoms.cell.array)) @ atoms.cell.array
    counted = (np.array(symbols)[:, None] == np.array(atoms.get_chemical_symbols())) | (not alike)
    return np.where(counted, np.linalg.norm(offsets, axis=-1), np.inf).min(axis=1).max()
