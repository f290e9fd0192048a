"""Measures the part of HSE's energy that pw.x leaves out where the density's gradient vanishes.

It skips a GGA's correction to the LDA at such points of its grid, and with it the share of semilocal exchange that HSE
takes away. On a nucleus of high symmetry with a core correction, that lowers its energy by millihartrees.
"""

import warnings
from typing import Any

import numpy as np

from ...core.structure import Structure
from ...stiefel.algebra import Array
from ...symmetry.space_group import operations_of
from ...xc.functional import Functional
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.grid import Grid
from ..fields.superposition import Superposition, spherical
from .describe import conventions_of, describe

_FLAT = 1e-10, 1e-20  # pw.x's thresholds for the gradient's square, without spin and with it
_WORTH_SAYING = 1e-4  # hartree an atom
_NOISE = 1e-6  # that square where symmetry forbids a gradient, in a run that has not imposed it


def _is_flat_by_symmetry(structure: Structure, points: Array) -> Array:
    """Mark the points, in fractions, whose site symmetry leaves no vector as it is."""
    traces = np.zeros(len(points), int)  # their mean counts the invariant vectors
    for rotation, translation in zip(*operations_of(structure), strict=True):
        steps = points @ rotation.T + translation - points
        traces += int(np.trace(rotation)) * (abs(steps - steps.round()) < 1e-6).all(axis=1)
    return traces == 0


def omitted_by_pw_x(ks: KohnSham, density: Density, conventions: dict[str, Any] | None) -> float:
    """Return by how much pw.x's HSE energy lies below the functional's, to first order."""
    model, ours = ks.model, ks.basis.grid
    grid = Grid(ours.lattice, describe(ks, conventions_of(model, conventions), density).dense.mesh, ours.cutoff)
    cores = {kind: spherical(pseudo.core) for kind, pseudo in model.pseudos.items() if pseudo.core}
    spins = model.spin.components
    own = density.field.waves + (Superposition(ours, model.structure, cores).waves() / spins if cores else 0.0)
    waves = np.zeros((spins, *grid.sphere.shape), complex)
    waves.reshape(spins, -1)[:, grid.flat_index(ours.sphere_miller)] = own[:, ours.sphere]
    factors = 1, *(1j * grid.wavevector(xyz) for xyz in range(3))
    variables = np.stack([grid.to_real(factor * waves) for factor in factors], axis=1)
    squares = np.sum(variables[:, 1:] ** 2, axis=1).max(axis=0)
    is_flat = squares < _FLAT[spins - 1]
    in_doubt = ~is_flat & (squares < _NOISE)
    is_flat[in_doubt] = _is_flat_by_symmetry(model.structure, np.argwhere(in_doubt) / grid.mesh)
    flat = np.ascontiguousarray(variables[:, :, is_flat])
    if not flat.size:
        return 0.0
    hybrid, plain = (each(flat, np.empty_like(flat)).sum() for each in (model.functional, Functional("pbe")))
    return float(hybrid - plain) * grid.element


def warn_of_flat_points(ks: KohnSham, density: Density, conventions: dict[str, Any] | None) -> None:
    """Say so if pw.x would print a much lower energy for this HSE job."""
    try:
        omitted = omitted_by_pw_x(ks, density, conventions)
    except ValueError:  # pw.x could not run this calculation
        return
    if omitted > _WORTH_SAYING * len(ks.model.structure.symbols):
        warnings.warn(
            f"pw.x's energy for this job is lower by {2 * omitted:.5f} Ry, since it leaves out part of HSE at the grid "
            "points where the density's gradient vanishes. No point is left out here",
            stacklevel=2,
        )
