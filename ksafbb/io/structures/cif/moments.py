"""Reads the moments of a magnetic CIF, in Bohr magnetons."""

import warnings

import numpy as np
from numpy.typing import NDArray

from ....core.convert import MOMENT_AXIS
from ..orbits import Operations, Orbit
from .document import Block, measured

_ROUNDING = 0.02  # of the largest moment


def _site_moments(block: Block, labels: list[str], cell: NDArray) -> NDArray | None:
    """Return the sites' Cartesian moments, taking the crystal's axes as unit vectors. Axes: (site, xyz)."""
    named = block.column("_atom_site_moment_label")
    if named is None:
        if tag := block.has("_magnetic_atom_site|_atom_site_moment"):
            warnings.warn(f"the moments of {tag:.60} are not read: they need _atom_site_moment.label", stacklevel=2)
        return None
    kind = "cartn" if block.has("_atom_site_moment_cartn") else "crystalaxis"
    columns = [block.column(f"_atom_site_moment_{kind}_{axis}") for axis in "xyz"]
    components = [column.converted(measured) for column in columns if column and len(column) == len(named)]
    if len(components) < 3:
        raise ValueError(f"line {named.start}: each moment needs _atom_site_moment.crystalaxis_x, y and z")
    by_label, known = dict(zip(named.values, np.transpose(components), strict=True)), set(labels)
    for row, label in enumerate(named.values):
        if label not in known or not abs(by_label[label]).max() < 1e3:
            raise ValueError(f"line {named.line(row)}: the moment of {label!r:.40} has no site, or is absurdly large")
    moments = np.array([by_label.get(label, np.zeros(3)) for label in labels])
    if len(by_label) < len(named):  # labels that repeat go with the sites in order
        sites = [site for site, label in enumerate(labels) if label in by_label]
        if [labels[site] for site in sites] != named.values or not abs(np.array(components)).max() < 1e3:
            raise ValueError(f"line {named.start}: the moments' labels repeat: give each site a label of its own")
        moments[sites] = np.transpose(components)
    return moments if kind == "cartn" else moments @ (cell / np.linalg.norm(cell, axis=1)[:, None])


def initial_moments(
    block: Block,
    labels: list[str],
    orbits: list[Orbit],
    operations: Operations,
    reversals: NDArray | None,
    cell: NDArray,
) -> tuple[NDArray | None, dict[str, list[float]]]:
    """Return one number for each atom if the moments are collinear, with their axis for `info`, and else vectors."""
    of_sites = _site_moments(block, labels, cell)
    if of_sites is None or not of_sites.any():
        return None, {}
    turns = np.broadcast_to(np.eye(3), operations.rotations.shape)  # an ordinary group copies a moment
    if reversals is not None:  # an axial vector, odd in time
        signs = reversals * np.linalg.det(operations.rotations)
        turns = signs[:, None, None] * (cell.T @ operations.rotations @ np.linalg.inv(cell.T))
    tolerance, images = _ROUNDING * abs(of_sites).max(), []
    for orbit in orbits:
        symmetric = turns[orbit.stabiliser].mean(axis=0) @ of_sites[orbit.site]  # which undoes the file's rounding
        if abs(symmetric - of_sites[orbit.site]).max() > 5 * tolerance:
            raise ValueError(f"the moment of {labels[orbit.site]:.40} does not have the symmetry of its site")
        images.append(turns[orbit.operations] @ symmetric)
    vectors = np.concatenate(images)
    axis = np.linalg.eigh(vectors.T @ vectors)[1][:, -1]
    axis *= np.sign(axis[(abs(axis) > 0.5).argmax()])
    along = vectors @ axis
    if abs(vectors - np.outer(along, axis)).max() > tolerance:
        return vectors, {}
    return along.round(10), {} if axis[2] > 1 - 1e-12 else {MOMENT_AXIS: (axis.round(12) + 0.0).tolist()}
