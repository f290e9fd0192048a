"""Adds the penalty that holds the moments of the cell, or those within pw.x's spheres about the atoms."""

from dataclasses import replace

import numpy as np

from ...core.structure import Structure
from ...stiefel.algebra import Array
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.atomic_spheres import sphere_form, sphere_radius, sphere_slope
from ..fields.field import Field, PotentialSum
from ..fields.superposition import Superposition
from ..physics.held_moments import HeldMoments
from ..physics.model import Model
from ..physics.settings import Settings
from .base import DensityTerm


def _radii(structure: Structure, settings: Settings) -> dict[str, float]:
    """Return the radius of each species' spheres: the fixed one, or else that which fits this structure."""
    fixed = settings.hold_radii or {}
    return {
        kind: fixed.get(kind) or sphere_radius(structure.cell, structure.fractions, atoms)
        for kind, atoms in structure.species().items()
    }


def with_fixed_radii(structure: Structure, settings: Settings) -> Settings:
    """Return settings that keep this structure's spheres at any geometry, so that forces are the energy's slopes."""
    held = HeldMoments.of(structure, settings)
    return replace(settings, hold_radii=_radii(structure, settings)) if held and not held.is_net else settings


class MomentPenalty(DensityTerm):
    """Applies the constraining fields. Its forces and stress are those of spheres that keep their radii."""

    name = "penalty"
    is_electrostatic = False

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.held_moments is not None

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        structure = basis.model.structure
        assert basis.model.held_moments
        self._held = basis.model.held_moments
        radii = _radii(structure, basis.settings)
        self._spheres, self._slopes = (
            Superposition(basis.grid, structure, {kind: form(radius) for kind, radius in radii.items()})
            for form in (sphere_form, sphere_slope)
        )

    def _penalty(self, density: Field) -> tuple[float, Array]:
        """Return the penalty, and the field on the cell or in each sphere. Axes: (xyz, sphere)."""
        if self._held.is_net:
            moments = density.grid.volume * density.waves[1:, :1, 0, 0].real.astype(float)
        else:
            moments = np.array([self._spheres.integrals(waves) for waves in density.waves[1:]])
        energy, fields = self._held.penalty(moments.T)
        return energy, fields.T

    def evaluate(self, density: Field, potential: PotentialSum) -> float:
        energy, fields = self._penalty(density)
        if self._held.is_net:
            potential.waves[1:, :1, 0, 0] += fields
        else:
            potential.waves[1:] += [self._spheres.waves(amounts) for amounts in fields]
        return energy

    def derivatives(self, density: Field) -> Derivatives:
        if self._held.is_net:
            return Derivatives()
        forces, strain = np.zeros((len(self._held.targets), 3)), np.zeros((3, 3))
        for amounts, waves in zip(self._penalty(density)[1], density.waves[1:], strict=True):
            forces += amounts[:, None] * self._spheres.forces(waves)
            strain += self._slopes.stretch(waves, amounts) - amounts @ self._spheres.integrals(waves) * np.eye(3)
        return Derivatives(forces, strain)
