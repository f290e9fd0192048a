"""The local part of the pseudopotentials, cut at the density's cutoff, with its finite part at G = 0.

In an isolated system the long range comes from a Gaussian charge on each ion, through the isolated kernel.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ...core.structure import Structure
from ...pseudo.description import Pseudopotential
from ...stiefel.algebra import Array
from ..electrostatics.isolated import Coulomb, IsolatedCoulomb
from ..fields.field import Field, Sum, total
from ..fields.precision import Precisions
from ..fields.superposition import Superposition
from .base import DensityTerm, Derivatives


class LocalPseudopotential(DensityTerm):
    name = "local"

    def __init__(self, structure: Structure, pseudos: Mapping[str, Pseudopotential], coulomb: Coulomb) -> None:
        def superposed(form: Callable[[Pseudopotential, Array], Array]) -> Superposition:
            return Superposition(grid, structure, {kind: partial(form, pseudo) for kind, pseudo in pseudos.items()})

        self._coulomb, grid = coulomb, coulomb.grid
        width = coulomb.width if isinstance(coulomb, IsolatedCoulomb) else None
        self._short_range = superposed(lambda pseudo, g_squared: pseudo.local(g_squared, width))
        self._ions = superposed(lambda pseudo, g_squared: -pseudo.charge * np.exp(-((width or 0) ** 2) / 2 * g_squared))
        self._slopes = superposed(Pseudopotential.local_slope)
        potential = grid.to_real(self._short_range.waves())
        if isinstance(coulomb, IsolatedCoulomb):
            potential += coulomb.potential(grid.to_real(self._ions.waves()))
        self._potential = Precisions(potential)

    def evaluate(self, density: Field, potential: Sum) -> float:
        local = self._potential.like(density.values)
        potential.values += local
        return density.grid.integrate(total(density.values), local)

    def derivatives(self, density: Field) -> Derivatives:
        grid, charge, waves = density.grid, total(density.values), total(density.waves)
        forces = self._short_range.forces(waves)
        if isinstance(self._coulomb, IsolatedCoulomb):
            return Derivatives(forces + self._ions.forces(grid.to_fourier(self._coulomb.potential(charge))))
        return Derivatives(
            forces, self._slopes.stretch(waves) - grid.integrate(charge, self._potential.double) * np.eye(3)
        )
