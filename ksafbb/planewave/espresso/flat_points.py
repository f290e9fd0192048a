"""Measures the part of HSE's energy that pw.x leaves out where the density's gradient vanishes.

It skips a GGA's correction to the LDA at such points of its grid, and with it the share of semilocal exchange that HSE
takes away. On a nucleus of high symmetry with a core correction, that lowers its energy by millihartrees.
"""

import warnings
from typing import Any

import numpy as np

from ...xc.functional import Functional
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.grid import Grid
from ..fields.superposition import Superposition, spherical
from .describe import conventions_of, describe

_FLAT = 1e-10  # pw.x's threshold for the gradient's square, without spin
_WORTH_SAYING = 1e-4  # hartree an atom


def omitted_by_pw_x(ks: KohnSham, density: Density, conventions: dict[str, Any] | None) -> float:
    """Return by how much pw.x's HSE energy lies below the functional's, to first order."""
    model, ours = ks.model, ks.basis.grid
    grid = Grid(ours.lattice, describe(ks, conventions_of(model, conventions), density).dense.mesh, ours.cutoff)
    cores = {kind: spherical(pseudo.core) for kind, pseudo in model.pseudos.items() if pseudo.core}
    own = density.field.waves[0] + (Superposition(ours, model.structure, cores).waves() if cores else 0.0)
    waves = np.zeros(grid.sphere.shape, complex)
    waves.ravel()[grid.flat_index(ours.sphere_miller)] = own[ours.sphere]
    variables = grid.to_real(np.array([waves, *(1j * grid.wavevector(xyz) * waves for xyz in range(3))]))
    flat = np.ascontiguousarray(variables[None, :, np.sum(variables[1:] ** 2, axis=0) < _FLAT])
    if not flat.size:
        return 0.0
    hybrid, plain = (each(flat, np.empty_like(flat)).sum() for each in (model.functional, Functional("pbe")))
    return float(hybrid - plain) * grid.element


def warn_of_flat_points(ks: KohnSham, density: Density, conventions: dict[str, Any] | None) -> None:
    """Say so if pw.x would print a much lower energy for this HSE job."""
    if "wpbeh" not in ks.basis.settings.xc or ks.model.spin.is_polarised:
        return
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
