"""Puts orbitals on the mesh, and writes fields as Gaussian cube files."""

import os
from typing import Any

import numpy as np

from ...core import checks
from ...io.cube import write_cube
from ...stiefel.algebra import Array
from ..basis.spheres import complex_from_real
from ..basis.stacks import Stack
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.grid import sphere_indices
from ..spin import SpinLayout
from .exchange_off_mesh import FilledOrbitals
from .levels import solve_levels

_RESIDUAL = 1e-4


def orbital_on_mesh(ks: KohnSham, miller: Array, coefficients: Array, real: bool) -> Array:
    """Return a real orbital's values on the dense grid, or the modulus of a complex one or of a spinor."""
    components = (complex_from_real(coefficients) if real else coefficients).reshape(len(miller), -1).T
    fourier = np.zeros((len(components), *ks.basis.mesh), complex)
    fourier[:, *miller.T] = components
    values = np.fft.ifftn(fourier, axes=(1, 2, 3), norm="forward") / np.sqrt(ks.basis.grid.volume)
    return values[0].real if real else np.linalg.norm(values, axis=0)


def check_magnetisation(spin: SpinLayout, axis: Any) -> None:
    """Refuse a magnetisation, or a component of it, that this kind of spin lacks."""
    if not spin.is_polarised:
        raise ValueError("there is no magnetisation to write, since the run has no initial moments and no spin")
    if axis is not None and checks.one_of("the magnetisation's axis", axis, ("x", "y", "z")) and spin.spinor == 1:
        raise ValueError("a collinear magnetisation has no axis to choose")


def check_kpoint(ks: KohnSham, kpoint: Any) -> Array:
    """Check the three fractions of a k-point, and move it into the cell around Gamma."""
    if np.shape(kpoint) != (3,):
        raise ValueError(f"kpoint is an index, or three fractions of the reciprocal vectors, not {kpoint!r}")
    fractions = np.array([checks.number("kpoint", fraction) for fraction in kpoint], float)
    if fractions.any() and not ks.model.boundary.is_periodic:
        raise ValueError("an isolated system has no k-point but Gamma")
    return fractions - fractions.round()


def solved_orbital(
    ks: KohnSham, density: Density, kpoint: Array, spin: int, band: int, filled: FilledOrbitals | None
) -> Array:
    """Solve one band at any k-point in the ground state's potential, and return it as `orbital_on_mesh` does."""
    world, pieces = ks.basis.layout.world, []

    def keep(host: KohnSham, stack: Stack, levels: Array, states: Array) -> None:
        if stack.spin == spin:
            pieces.append((stack.spheres.rows.start or 0, states[0, :, band], stack.spheres.real))

    solve_levels(ks, density, kpoint[None], band + 1, 0.0, tolerance=_RESIDUAL, receive=keep, filled=filled)
    _, columns, reals = zip(*sorted(world.join(pieces), key=lambda piece: piece[0]), strict=True)
    (miller,) = sphere_indices(ks.model.structure.cell, ks.basis.settings.ecut, kpoint[None])
    return orbital_on_mesh(ks, miller, np.concatenate(columns), reals[0])


def write_field(path: str | os.PathLike, ks: KohnSham, values: Array, title: str) -> None:
    """Write values on the dense grid or a multiple of it, where the boundary chooses. The first process writes."""
    structure = ks.model.structure
    first_point, corner, positions = ks.basis.poisson.window()
    ions = list(zip(structure.symbols, ks.model.charges, positions + structure.origin, strict=True))
    shown = np.roll(values, -first_point * np.floor_divide(values.shape, ks.basis.mesh), (0, 1, 2))
    ks.basis.layout.world.on_first(
        lambda: write_cube(path, title, shown, structure.cell, corner + structure.origin, ions)
    )
