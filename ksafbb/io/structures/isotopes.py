"""Gives deuterium and tritium their masses. To the electrons they are hydrogen."""

import re
from collections.abc import Sequence

from ase import Atoms

_MASSES = {"D": 2.01410177812, "T": 3.0160492779}


def weigh_isotopes(atoms: Atoms, names: Sequence[str]) -> Atoms:
    """Set the masses of the hydrogen atoms that a file names D or T, or by a label such as D1. Returns the atoms."""
    letters = [re.split("[^A-Za-z]", name.strip("'\" "))[0].upper() for name in names]
    heavy = [atom for atom, number in enumerate(atoms.numbers) if number == 1 and letters[atom] in _MASSES]
    if heavy:
        masses = atoms.get_masses()
        masses[heavy] = [_MASSES[letters[atom]] for atom in heavy]
        atoms.set_masses(masses)
    return atoms
