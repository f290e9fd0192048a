"""Adds the local part of the pseudopotentials, cut at the density's cutoff, with its finite part at G = 0.

Where the boundary asks for it, the long range comes from a Gaussian charge on each ion, by Poisson's equation.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...pseudo.description import Pseudopotential
from ...stiefel.algebra import Array
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.field import Field, PotentialSum
from ..fields.precision import Precisions
from ..fields.superposition import Superposition
from .base import DensityTerm, Memory


class LocalPseudopotential(DensityTerm):
    """Applies the sum of the ions' local potentials."""

    name = "local"

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        return Memory(grids=1.5)  # the potential, in both precisions

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        model, grid, width = basis.model, basis.grid, basis.poisson.ion_width

        def superposed(form: Callable[[Pseudopotential, Array], Array]) -> Superposition:
            forms = {kind: partial(form, pseudo) for kind, pseudo in model.pseudos.items()}
            return Superposition(grid, model.structure, forms)

        self._short_range = superposed(lambda pseudo, g_squared: pseudo.local(g_squared, width))
        self._ions = superposed(lambda pseudo, g_squared: -pseudo.charge * np.exp(-((width or 0) ** 2) / 2 * g_squared))
        self._slopes = superposed(Pseudopotential.local_slope)
        potential = grid.to_real(self._short_range.waves())
        if width is not None:
            potential += basis.poisson.potential(grid.to_real(self._ions.waves()))
        self._potential = Precisions(potential)

    def evaluate(self, density: Field, potential: PotentialSum) -> float:
        local = self._potential.like(density.values)
        self._spin.add_scalar_potential(potential.values, local)
        return density.grid.integrate(self._spin.total(density.values), local)

    def forces(self, density: Field) -> Derivatives:
        if self._basis.poisson.ion_width is not None:
            return self.derivatives(density)
        return Derivatives(self._short_range.forces(self._spin.total(density.waves)))

    def derivatives(self, density: Field) -> Derivatives:
        grid, charge, waves = density.grid, self._spin.total(density.values), self._spin.total(density.waves)
        forces = self._short_range.forces(waves)
        if self._basis.poisson.ion_width is not None:
            return Derivatives(forces + self._ions.forces(grid.to_fourier(self._basis.poisson.potential(charge))))
        return Derivatives(
            forces, self._slopes.stretch(waves) - grid.integrate(charge, self._potential.double) * np.eye(3)
        )
