"""The options that a structure carries with it: in an extended XYZ header, or in `Atoms.info`."""

from typing import Any

import numpy as np
from ase import Atoms

from ..common import checks
from ..common.structure import Structure
from .text import number

KEYS = ("ecut", "charge", "spin", "multiplicity", "occupancy", "pseudo", "trap")
UNREAD_KEYS = ("xc", "basis", "kmesh", "kpts", "smearing")  # as often a record of another program's run


def _pseudo(value: Any) -> Any:
    """One name, or "Ni:gth-pade-q10 Pt:gth-pade-q10"."""
    if not isinstance(value, str) or ":" not in value:
        return value
    return {symbol: name for symbol, _, name in (word.partition(":") for word in value.replace(",", " ").split())}


def parse_option(name: str, value: Any) -> Any:
    if name == "pseudo":
        return _pseudo(value)
    try:
        return number(value.rstrip(",;)")) if isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{name} in the header: {error}") from None


def options_in_header(atoms: Atoms, structure: Structure) -> dict[str, Any]:
    options = {name: parse_option(name, atoms.info[name]) for name in KEYS if name in atoms.info}
    if "multiplicity" in options:
        spin = checks.whole("multiplicity", options.pop("multiplicity"), 1) - 1
        if options.setdefault("spin", spin) != spin:
            raise ValueError(f"multiplicity={spin + 1} in the header contradicts its spin, which is 2S")
    if "trap" in options:  # a harmonic well of this frequency, at the centre of the cell
        if structure.lattice is None:
            raise ValueError("trap in the header needs a cell")
        frequency, centre = options.pop("trap"), structure.lattice.sum(axis=0) / 2
        options["external"] = lambda points: frequency**2 / 2 * np.sum((points - centre) ** 2, axis=-1)
    if structure.lattice is not None and not atoms.pbc.any():
        options["isolated"] = True
    return options
