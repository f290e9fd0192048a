"""Input files of Quantum ESPRESSO's pw.x, each a whole job."""

from pathlib import Path

import numpy as np
from ase import Atoms

from ..job import Job
from ..structures.constraints import fix
from .geometry import read_geometry
from .hubbard import read_hubbard
from .kpoints import read_kpoints
from .options import is_keyed_by_label, read_options, starting_moments
from .source import Source
from .species import read_species
from .task import read_task


def parse(text: str, path: Path) -> Atoms:
    source, job = Source.of(text, path.parent), Job()
    species = read_species(source)
    geometry = read_geometry(source, species)
    present = [species[kind] for kind in sorted(set(geometry.kinds))]
    read_task(source, geometry, job)
    read_kpoints(source, geometry, job, path.name)
    shells = read_hubbard(source, species, job)
    read_options(source, present, shells, job)
    symbols = [species[kind].symbol for kind in geometry.kinds]
    atoms = Atoms(symbols, geometry.positions, cell=geometry.cell, pbc=True, info=job.info())
    moments = np.array(starting_moments(source.keywords, species))[geometry.kinds]
    if moments.any():
        atoms.set_initial_magnetic_moments(moments)
    if is_keyed_by_label(present, shells):
        atoms.new_array("species", np.array([species[kind].label for kind in geometry.kinds]))
    fix(atoms, geometry.fixed, along="xyz")
    return atoms
