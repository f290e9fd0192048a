"""CIF, with its magnetic and macromolecular kinds."""

import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from numpy.typing import NDArray

from ..cells import cell_of, fractions_of, is_placeholder
from ..charges import honour_charges, warn_of_charges
from ..orbits import Operations, Orbit, Sites, expand, same_atoms, wrapped
from ..words import at_line, is_number, number
from .contents import Contents
from .document import Block, read_blocks
from .moments import initial_moments
from .sites import Rows, check_order, rows_of, symbols_and_labels
from .symmetry import read_symmetry


def parse(text: str, path: Path) -> Atoms:
    structures = [rows for block in read_blocks(text) if (rows := rows_of(block)) is not None and rows.kept]
    if not structures:
        raise ValueError("holds no atoms as CIF: _atom_site_fract_x and _atom_site_Cartn_x are missing")
    if len(structures) > 1:
        raise ValueError(
            f"line {structures[1].first.start}: holds {len(structures)} frames, and one structure is needed"
        )
    rows, block = structures[0], structures[0].block
    cell, coordinates = _cell(block, rows.cartesian), rows.coordinates()
    contents = Contents(block, rows.texts("symmetry_multiplicity", "site_symmetry_multiplicity"))
    symbols, labels = symbols_and_labels(rows, contents.elements)
    charges = [number(word) if is_number(word) else 0.0 for word in rows.texts("pdbx_formal_charge", "charge")]
    if cell is None:
        check_order(rows, labels)
        atoms = Atoms(symbols, coordinates)
        honour_charges(atoms, charges, "the atoms' charges")
        return atoms
    fractions = fractions_of(coordinates, cell, _scale(block)) if rows.cartesian else coordinates
    sites, symmetry = Sites(symbols, labels, fractions, rows.line), read_symmetry(block, cell)
    operations, orbits = _one_reading(rows, sites, symmetry.readings, contents, cell)
    origins = [orbit.site for orbit in orbits for _ in orbit.operations]
    warn_of_charges([charges[site] for site in origins], "the atoms' charges")
    return Atoms(
        [symbols[site] for site in origins],
        wrapped(np.concatenate([orbit.fractions for orbit in orbits])) @ cell,
        magmoms=initial_moments(block, labels, orbits, operations, symmetry.time_reversals, cell),
        cell=cell,
        pbc=True,
    )


def _cell(block: Block, cartesian: bool) -> NDArray | None:
    lengths = [block.real(f"_cell_length_{axis}") for axis in "abc"]
    angles = [block.real(f"_cell_angle_{name}") for name in ("alpha", "beta", "gamma")]
    # An angle that is left out is a right one, by the dictionary.
    parameters = [length or 0.0 for length in lengths] + [90.0 if angle is None else angle for angle in angles]
    if cartesian and is_placeholder(parameters):
        return None
    if None in lengths:
        raise ValueError(f"_cell_length_{'abc'[lengths.index(None)]} is missing")
    if None in angles and set(angles) != {None}:
        raise ValueError(f"_cell_angle_{('alpha', 'beta', 'gamma')[angles.index(None)]} is missing")
    with at_line(block.columns["_cell_length_a"][0].start):
        return cell_of(parameters)


def _scale(block: Block) -> NDArray | None:
    """The matrix from (x, y, z, 1) to fractions, under mmCIF's tags or the core dictionary's."""
    start = "_atom_sites_fract_tran"
    matrix = [[block.real(f"{start}sf_matrix[{i}][{j}]", f"{start}_matrix_{i}{j}") for j in "123"] for i in "123"]
    shift = [block.real(f"{start}sf_vector[{i}]", f"{start}_vector_{i}") or 0.0 for i in "123"]
    return None if any(None in row for row in matrix) else np.column_stack([np.array(matrix), shift])


def _one_reading(
    rows: Rows, sites: Sites, readings: dict[str, Operations], contents: Contents, cell: NDArray
) -> tuple[Operations, list[Orbit]]:
    """Where the origin is left open, the formula and the multiplicities may tell it."""
    expanded = {name: expand(sites, operations, cell) for name, operations in readings.items()}
    check_order(rows, sites.labels)  # after the expansion, which names both elements of a shared site
    objections = {name: contents.objections(orbits, sites.symbols, sites.labels) for name, orbits in expanded.items()}
    best, *others = [name for name in readings if all(found.hydrogen for found in objections[name])] or readings
    if not all(same_atoms(expanded[best], expanded[other], cell) for other in others):
        raise ValueError(f"the origin choice is not stated: name the space group {' or '.join(map(repr, readings))}")
    for objection in objections[best]:
        if objection.fatal:
            raise ValueError(f"{objection.text}: check the sites and the symmetry, or correct the formula")
        warnings.warn(objection.text, stacklevel=2)
    return readings[best], expanded[best]
