"""Adds the local part of the pseudopotentials, cut at the density's cutoff, with its finite part at G = 0.

Where the boundary asks for it, the long range comes from a Gaussian charge on each ion, by Poisson's equation.
"""

from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class _ShortRange:
    """Gives the form factor of a local potential, less that of any Gaussian ion of this width."""

    pseudo: Pseudopotential
    width: float | None

    def __call__(self, g_squared: Array) -> Array:
        return self.pseudo.local(g_squared, self.width)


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

        short_ranges = {kind: _ShortRange(pseudo, width) for kind, pseudo in model.pseudos.items()}
        self._short_range = Superposition(grid, model.structure, short_ranges, lasting=True)
        self._ions = superposed(lambda pseudo, g_squared: -pseudo.charge * np.exp(-((width or 0) ** 2) / 2 * g_squared))
        self._slopes = superposed(lambda pseudo, g_squared: pseudo.local_slope(g_squared, width))
        potential = grid.to_real(self._short_range.waves(), within_cutoff=True)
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
        poisson, forces, strain = self._basis.poisson, self._short_range.forces(waves), self._slopes.stretch(waves)
        if poisson.ion_width is None:
            return Derivatives(forces, strain - grid.integrate(charge, self._potential.double) * np.eye(3))
        hartree = grid.to_fourier(poisson.potential(charge))
        forces += self._ions.forces(hartree)
        if not self._basis.model.boundary.has_stress:
            return Derivatives(forces)
        strain -= grid.integrate_waves(waves, self._short_range.waves()) * np.eye(3)
        strain -= poisson.ion_width**2 / 2 * self._ions.stretch(hartree)  # a Gaussian's slope by G^2
        return Derivatives(forces, strain + poisson.strain_derivative(waves, self._ions.waves()))
