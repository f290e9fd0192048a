"""Writes the density and the orbitals as Gaussian cube files."""

import os

import numpy as np

from ...io.cube import write_cube
from ...stiefel.algebra import Array
from ..basis.spheres import complex_from_real
from ..energy.kohn_sham import KohnSham


def orbital_on_mesh(ks: KohnSham, kpoint: int, coefficients: Array) -> Array:
    """Return a real orbital's values on the dense grid, or a complex one's modulus."""
    real = ks.basis.settings.real
    fourier = np.zeros(ks.basis.mesh, complex)
    fourier[tuple(ks.basis.millers[kpoint].T)] = complex_from_real(coefficients) if real else coefficients
    values = np.fft.ifftn(fourier, norm="forward") / np.sqrt(ks.basis.grid.volume)
    return values.real if real else abs(values)


def write_field(path: str | os.PathLike, ks: KohnSham, values: Array, title: str) -> None:
    """Write values on the dense grid, in the piece of space that the boundary chooses. The first process writes."""
    structure = ks.model.structure
    first_point, corner, positions = ks.basis.poisson.window()
    ions = list(zip(structure.symbols, ks.model.charges, positions + structure.origin, strict=True))
    shown = np.roll(values, -first_point, (0, 1, 2))
    ks.basis.layout.world.on_first(
        lambda: write_cube(path, title, shown, structure.cell, corner + structure.origin, ions)
    )
