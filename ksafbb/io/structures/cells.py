"""Builds a cell from its lengths and angles, as CIF and PDB give it."""

import warnings
from collections.abc import Sequence

import numpy as np
from ase.geometry.cell import cellpar_to_cell
from numpy.typing import NDArray

from .orbits import check_cell


def is_placeholder(parameters: Sequence[float]) -> bool:
    """Tell whether the lengths are 1 or 0, by which a file of Cartesian positions says that it has no cell."""
    return set(parameters[:3]) in ({0.0}, {1.0})


def cell_of(parameters: Sequence[float]) -> NDArray:
    """Build the cell with a along x, and b in the xy plane."""
    cosines = np.cos(np.radians(parameters[3:]))
    volume_squared = 1 - cosines @ cosines + 2 * cosines.prod()
    if min(parameters) <= 0 or max(parameters[3:]) >= 180 or volume_squared < 1e-10:
        raise ValueError(f"no cell has the lengths and angles {' '.join(f'{value:g}' for value in parameters)}")
    cell = cellpar_to_cell(parameters)
    check_cell(cell)
    return cell


def fractions_of(positions: NDArray, cell: NDArray, scale: NDArray | None) -> NDArray:
    """Convert positions to fractions. `scale` is the file's own (3, 4) matrix for that, with only six decimals."""
    usual = np.linalg.inv(cell).T
    if scale is None or np.array_equal(scale, np.eye(3, 4)):
        return positions @ usual.T
    turn = cell.T @ scale[:, :3]
    if not abs(turn @ turn.T - np.eye(3)).max() < 0.01:
        warnings.warn(
            "the matrix to fractional coordinates (SCALE) does not fit the cell, and is not used", stacklevel=2
        )
        return positions @ usual.T
    left, _, right = np.linalg.svd(turn)
    turn = np.eye(3) if abs(turn - np.eye(3)).max() < 2e-3 else left @ right
    return positions @ (usual @ turn).T + scale[:, 3]
