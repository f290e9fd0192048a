"""Adds a slab's dipole correction (Bengtsson, PRB 59, 12301, 1999), and a uniform field across it.

Both are a sawtooth potential along one lattice vector, which turns back in the vacuum. With p the dipole of the ions
and the electrons, measured by that sawtooth, E = 2 pi p^2 / volume - field p.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ...core.structure import Structure
from ...core.vacuum import vacuum_gaps
from ...stiefel.algebra import Array
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.field import Field, PotentialSum
from ..fields.grid import Grid
from ..physics.model import Model
from .base import DensityTerm

_TURN = 1.0  # bohr in which the sawtooth turns back
_THINNEST_VACUUM = 10.0  # bohr between nuclei


class Sawtooth(NamedTuple):
    """Describes a potential that rises along one lattice vector, and turns back within `width`."""

    axis: int
    start: float  # of the turn, as a fraction of the lattice vector
    width: float  # likewise
    field: float = 0.0
    corrects: bool = True

    @classmethod
    def in_vacuum(cls, structure: Structure, grid: Grid, axis: int) -> "Sawtooth":
        """Put the turn in the middle of the vacuum. It ends on grid points, so small moves of atoms leave it there."""
        middle, gap = (part[axis] for part in vacuum_gaps(structure.fractions))
        height, points = 2 * np.pi / np.linalg.norm(grid.reciprocal[axis]), grid.mesh[axis]
        if gap * height < _THINNEST_VACUUM:
            warnings.warn(
                f"dipole={axis} needs a vacuum along that lattice vector, and finds only {gap * height:.1f} bohr",
                stacklevel=2,
            )
        half = max(round(_TURN / 2 / height * points), 1)
        return cls(axis, (round(middle * points) - half) / points, 2 * half / points)

    def __call__(self, fractions: Array) -> tuple[Array, Array]:
        """Return the sawtooth and its slope, in heights of the cell."""
        past = (fractions - self.start) % 1
        turning = past <= self.width
        values = np.where(turning, 0.5 - past / self.width, (past - self.width) / (1 - self.width) - 0.5)
        return values * (1 - self.width), np.where(turning, 1 - 1 / self.width, 1.0)


def _sawtooth_of(model: Model, grid: Grid) -> Sawtooth:
    """Take the stated sawtooth, or place one in the vacuum with any stated field."""
    if model.dipole_axis is None:
        assert model.sawtooth
        return Sawtooth(*model.sawtooth)
    field = Sawtooth(*model.sawtooth).field if model.sawtooth else 0.0
    return Sawtooth.in_vacuum(model.structure, grid, model.dipole_axis)._replace(field=field)


class Dipole(DensityTerm):
    """Applies the sawtooth potential of a dipole correction and of an external field."""

    name = "dipole"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.dipole_axis is not None or model.sawtooth is not None

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        structure, charges, grid = basis.model.structure, basis.model.charges, basis.grid
        self.sawtooth = sawtooth = _sawtooth_of(basis.model, grid)
        self._grid, axis = grid, sawtooth.axis
        self._height = 2 * np.pi / np.linalg.norm(grid.reciprocal[axis])
        self._normal = grid.reciprocal[axis] * self._height / (2 * np.pi)
        self._across = tuple(other for other in range(3) if other != axis)
        self._profile = self._height * sawtooth(np.arange(grid.mesh[axis]) / grid.mesh[axis])[0]
        values, slopes = sawtooth(structure.fractions[:, axis])
        self._ions, self._levers = self._height * charges @ values, charges * slopes

    def _state(self, density: Field) -> tuple[float, float, float]:
        """Return the dipole, the energy of its correction, and the whole field on the slab."""
        planes = self._spin.total(density.values).sum(axis=self._across, dtype=float)
        dipole = float(self._ions - self._grid.element * planes @ self._profile)
        depolarising = 4 * np.pi * dipole / self._grid.volume * self.sawtooth.corrects
        return dipole, depolarising * dipole / 2, self.sawtooth.field - depolarising

    def figures(self, density: Field) -> tuple[float, float, float, float]:
        """Return the dipole, the ions' part of it, the cancelled field, and the length of the sawtooth's rise."""
        dipole, _, field = self._state(density)
        length = np.linalg.norm(self._grid.lattice[self.sawtooth.axis]) * (1 - self.sawtooth.width)
        return dipole, float(self._ions), self.sawtooth.field - field, float(length)

    def evaluate(self, density: Field, potential: PotentialSum) -> float:
        dipole, correction, field = self._state(density)
        ramp = np.expand_dims(field * self._profile, self._across).astype(potential.values.dtype)
        self._spin.add_scalar_potential(potential.values, ramp)
        return correction - self.sawtooth.field * dipole

    def derivatives(self, density: Field) -> Derivatives:
        dipole, correction, field = self._state(density)
        strain = -field * dipole * np.outer(self._normal, self._normal) - correction * np.eye(3)
        return Derivatives(field * np.outer(self._levers, self._normal), strain)
