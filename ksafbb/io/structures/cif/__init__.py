"""Reads CIF, with its magnetic and macromolecular kinds."""

import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from numpy.typing import NDArray

from ...text.words import at_line, is_number, number
from ..cells import cell_of, fractions_of, is_placeholder
from ..charges import honour_charges, warn_of_charges
from ..contacts import closest_contact, elements_by_contacts
from ..isotopes import weigh_isotopes
from ..orbits import Operations, Orbit, SharedSiteError, Sites, expand, same_atoms, wrapped
from .contents import Contents
from .document import Block, read_blocks
from .moments import initial_moments
from .sites import Rows, check_order, names_of, rows_of
from .symmetry import read_symmetry

_MULTIPLICITIES = ("symmetry_multiplicity", "site_symmetry_multiplicity", "wyckoff_symbol", "wyckoff_label")


def parse(text: str, path: Path) -> Atoms:
    blocks = read_blocks(text)
    structures = [rows for block in blocks if (rows := rows_of(block)) is not None and rows.kept]
    if not structures:
        raise ValueError("holds no atoms as CIF: _atom_site_fract_x and _atom_site_Cartn_x are missing")
    if len(structures) > 1:
        raise ValueError(
            f"line {structures[1].first.start}: holds {len(structures)} frames, and one structure is needed"
        )
    rows, block = structures[0], structures[0].block
    cell, coordinates = _cell(block, rows.cartesian), rows.coordinates()
    contents = Contents(block, rows.texts(*_MULTIPLICITIES))
    names = names_of(rows, contents.elements)
    symbols, labels = [name.symbol for name in names], [name.text for name in names]
    charges = [number(word) if is_number(word) else 0.0 for word in rows.texts("pdbx_formal_charge", "charge")]
    kinds = [kind or label for kind, label in zip(rows.texts("type_symbol"), labels, strict=True)]
    if cell is None:
        check_order(rows, labels)
        atoms = Atoms(elements_by_contacts(names, coordinates, None), coordinates)
        honour_charges(atoms, charges, "the atoms' charges")
        return weigh_isotopes(atoms, kinds)
    fractions = fractions_of(coordinates, cell, _scale(block)) if rows.cartesian else coordinates
    sites, symmetry = Sites(symbols, labels, fractions, rows.line), read_symmetry(block, cell, blocks)
    operations, orbits = _one_reading(rows, sites, symmetry.readings, contents, cell)
    origins = [orbit.site for orbit in orbits for _ in orbit.operations]
    warn_of_charges([charges[site] for site in origins], "the atoms' charges")
    positions = wrapped(np.concatenate([orbit.fractions for orbit in orbits])) @ cell
    moments, info = initial_moments(block, labels, orbits, operations, symmetry.time_reversals, cell)
    atoms = Atoms(
        elements_by_contacts([names[site] for site in origins], positions, cell),
        positions,
        magmoms=moments,
        info=info,
        cell=cell,
        pbc=True,
    )
    return weigh_isotopes(atoms, [kinds[site] for site in origins])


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
    """Return the matrix from (x, y, z, 1) to fractions, under mmCIF's tags or the core dictionary's."""
    start = "_atom_sites_fract_tran"
    matrix = [[block.real(f"{start}sf_matrix[{i}][{j}]", f"{start}_matrix_{i}{j}") for j in "123"] for i in "123"]
    shift = [block.real(f"{start}sf_vector[{i}]", f"{start}_vector_{i}") or 0.0 for i in "123"]
    return None if any(None in row for row in matrix) else np.column_stack([np.array(matrix), shift])


def _one_reading(
    rows: Rows, sites: Sites, readings: dict[str, Operations], contents: Contents, cell: NDArray
) -> tuple[Operations, list[Orbit]]:
    """Choose the origin where it is left open, by the formula, the multiplicities or the distances."""
    expanded = _expanded(sites, readings, cell)
    check_order(rows, sites.labels)  # after the expansion, which names both elements of a shared site
    objections = {name: contents.objections(orbits, sites.symbols, sites.labels) for name, orbits in expanded.items()}
    best, *others = [name for name in expanded if all(found.hydrogen for found in objections[name])] or expanded
    if not all(same_atoms(expanded[best], expanded[other], cell) for other in others):
        best = _uncrowded(expanded, sites.symbols, cell)
    for objection in objections[best]:
        if objection.fatal:
            raise ValueError(f"{objection.text}: check the sites and the symmetry, or correct the formula")
        warnings.warn(objection.text, stacklevel=2)
    _warn_of_split_sites(sites, expanded[best], cell)
    return readings[best], expanded[best]


def _expanded(sites: Sites, readings: dict[str, Operations], cell: NDArray) -> dict[str, list[Orbit]]:
    """Expand the sites under each reading. Drop one that puts two elements in one place, unless all do."""
    expanded, errors = {}, []
    for name, operations in readings.items():
        try:
            expanded[name] = expand(sites, operations, cell)
        except SharedSiteError as error:
            errors.append(error)
    if not expanded:
        raise errors[0]
    return expanded


def _uncrowded(expanded: dict[str, list[Orbit]], symbols: list[str], cell: NDArray) -> str:
    """Choose the origin that does not crowd the atoms. The wrong one takes sites off their special positions."""
    counts, contacts = {}, {}
    for name, orbits in expanded.items():
        atoms = [symbols[orbit.site] for orbit in orbits for _ in orbit.operations]
        positions = np.concatenate([orbit.fractions for orbit in orbits]) @ cell
        counts[name], contacts[name] = len(atoms), closest_contact(atoms, positions, cell)
    fewer, more = sorted(expanded, key=counts.__getitem__)
    is_crowded = contacts[more] < min(0.9, contacts[fewer] - 0.15)
    if counts[fewer] == counts[more] or not is_crowded or not 0.8 < contacts[fewer] < 1.25:
        raise ValueError(f"the origin choice is not stated: name the space group {' or '.join(map(repr, expanded))}")
    warnings.warn(
        f"the origin choice is not stated, and {fewer!r} with {counts[fewer]} atoms is assumed: "
        f"the {counts[more]} of {more!r} would be too close together",
        stacklevel=2,
    )
    return fewer


def _warn_of_split_sites(sites: Sites, orbits: list[Orbit], cell: NDArray) -> None:
    """Warn of sites that are too far from a special position for rounding, and too near it for several atoms."""
    for orbit in orbits:
        if len(orbit.operations) == len(orbit.stabiliser) == 1:
            continue
        label, offsets = sites.labels[orbit.site], orbit.fractions - sites.fractions[orbit.site]
        offsets -= np.rint(offsets)
        lengths = np.linalg.norm(offsets @ cell, axis=1)
        if abs(offsets[0]).max() > 0.0099:
            text = f"is moved by {lengths[0]:.2g} angstrom onto a special position"
        elif (nearest := lengths[1:].min(initial=np.inf)) < 0.5:
            text = f"is only {nearest:.2g} angstrom from its own image"
        else:
            continue
        warnings.warn(f"the site {label:.40} {text}: it may be disordered, or need more decimals", stacklevel=2)
        return
