"""Reads the input files of Quantum ESPRESSO's pw.x, each of which is a whole job.

`parse_input` turns the text into a `PwInput`, which keeps pw.x's names and units. `atoms_of` translates that record
into atoms that carry our options, and `writer.py` goes the other way.
"""

from pathlib import Path

import numpy as np
from ase import Atoms

from ..job import Job
from ..structures.constraints import fix
from .conventions import conventions_of
from .hubbard import translate_hubbard
from .kpoints import translate_kpoints
from .moments import starting_moments
from .options import is_keyed_by_label, translate_options
from .record import PwInput, parse_input
from .remarks import remark_on_unused
from .task import translate_task

__all__ = ["PwInput", "atoms_of", "parse", "parse_input"]


def atoms_of(pw: PwInput, name: str = "the input") -> Atoms:
    """Translate an input into atoms, with its options, task, refusals and warnings in `info`.

    `name` is the input's name in those messages.
    """
    job, geometry = Job(), pw.geometry
    translate_task(pw, job)
    translate_kpoints(pw, job, name)
    shells = translate_hubbard(pw, job)
    translate_options(pw, shells, job)
    remark_on_unused(pw, job)
    job.conventions = conventions_of(pw)
    species = [pw.species[kind] for kind in geometry.kinds]
    atoms = Atoms([one.symbol for one in species], geometry.positions, cell=geometry.cell, pbc=True, info=job.info())
    moments = starting_moments(pw)[geometry.kinds]
    if moments.any():
        atoms.set_initial_magnetic_moments(moments)
    if is_keyed_by_label(pw, shells):
        atoms.new_array("species", np.array([one.key for one in species]))
    fix(atoms, geometry.fixed, along="xyz")
    return atoms


def parse(text: str, path: Path) -> Atoms:
    """Read the job in the text of the file at `path`."""
    return atoms_of(parse_input(text, path.parent), path.name)
