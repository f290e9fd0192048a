"""Writes Gaussian cube files."""

import os
from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers

from ..stiefel.algebra import Array
from . import atomic

Ion = tuple[str, float, Array]  # an element, its charge and its position


def _row(whole: int, *numbers: float) -> str:
    return f"{whole:5d}" + "".join(f" {number:13.8f}" for number in numbers) + "\n"


def write_cube(
    path: str | os.PathLike, title: str, values: Array, cell: Array, corner: Array, ions: Sequence[Ion]
) -> None:
    """Write values on a grid that spans `cell` from `corner` on. All is in atomic units."""
    steps, length = cell / np.array(values.shape)[:, None], values.shape[2]
    line = "".join(" %12.5e\n" if i % 6 == 5 or i == length - 1 else " %12.5e" for i in range(length))
    with atomic.replacing(path) as partial, open(partial, "w") as cube:
        cube.write(f"{title}\nksafbb, atomic units\n" + _row(len(ions), *corner))
        cube.writelines(_row(count, *step) for count, step in zip(values.shape, steps, strict=True))
        cube.writelines(_row(atomic_numbers[symbol], charge, *position) for symbol, charge, position in ions)
        cube.writelines(line % tuple(column) for column in values.reshape(-1, length).tolist())
