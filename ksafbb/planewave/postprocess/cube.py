"""The density and the orbitals on the mesh, as Gaussian cube files."""

import os

import numpy as np
from ase.data import atomic_numbers

from ...stiefel.algebra import Array
from ..basis.spheres import complex_from_real
from ..electrostatics.isolated import IsolatedCoulomb
from ..energy.kohn_sham import Model


def orbital_on_mesh(model: Model, kpoint: int, coefficients: Array) -> Array:
    """A real orbital's values, or a complex one's modulus."""
    real = model.settings.real
    fourier = np.zeros(model.mesh, complex)
    fourier[tuple(model.millers[kpoint].T)] = complex_from_real(coefficients) if real else coefficients
    values = np.fft.ifftn(fourier, norm="forward") / np.sqrt(model.grid.volume)
    return values.real if real else abs(values)


def write_cube(path: str | os.PathLike, model: Model, values: Array, title: str) -> None:
    structure = model.structure
    steps = structure.cell / np.array(model.mesh)[:, None]
    corner, positions = np.zeros(3), structure.fractions % 1 @ structure.cell
    if isinstance(model.coulomb, IsolatedCoulomb):  # show the molecule in one piece
        first, positions = model.coulomb.first_point, model.coulomb.positions
        shift = (
            np.round(np.mean(structure.fractions, axis=0) - np.mean(positions, axis=0) @ np.linalg.inv(structure.cell))
            @ structure.cell
            if structure.symbols
            else 0.0
        )
        corner, positions, values = first @ steps + shift, positions + shift, np.roll(values, -first, (0, 1, 2))

    def row(whole: int, *numbers: float) -> str:
        return f"{whole:5d}" + "".join(f" {number:13.8f}" for number in numbers) + "\n"

    line = "".join(" %12.5e" + "\n" * (i % 6 == 5 or i == model.mesh[2] - 1) for i in range(model.mesh[2]))
    with open(path, "w") as cube:
        cube.write(f"{title}\nksafbb, atomic units\n" + row(len(positions), *(corner + structure.origin)))
        cube.writelines(row(count, *step) for count, step in zip(model.mesh, steps, strict=True))
        for symbol, valence, position in zip(structure.symbols, model.charges, positions, strict=True):
            cube.write(row(atomic_numbers[symbol], valence, *(position + structure.origin)))
        cube.writelines(line % tuple(column) for column in values.reshape(-1, model.mesh[2]).tolist())
