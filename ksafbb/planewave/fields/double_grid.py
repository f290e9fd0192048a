"""Carries fields between the orbitals' smooth FFT grid and the density's dense one (Laasonen et al., PRB 47, 10142)."""

from typing import NamedTuple

from ...stiefel.algebra import Array
from .field import Field, PotentialSum, Transfer
from .grid import Grid
from .stars import Orbits, Stars


class DoubleGrid(NamedTuple):
    """Interpolates a field from the smooth FFT grid to the dense one, and symmetrises it. Axes: (spin, *mesh)."""

    grid: Grid  # the dense one
    transfer: Transfer | None  # None if the orbitals have that grid too
    stars: Stars | None  # None where a field needs no Fourier transform on its way
    orbits: Orbits | None  # symmetrises in place of the stars, where the grid is too coarse for them

    def to_dense(self, values: Array, star_amplitudes: Array | float = 0.0) -> Field:
        """Return the symmetrised density. `star_amplitudes` are those of a field to add, such as the augmentation."""
        if self.stars is None:
            return Field(self.grid, self.orbits.average(values) if self.orbits else values)
        waves = self.transfer.to_dense(values) if self.transfer else self.grid.to_fourier(values, within_cutoff=True)
        field = Field(self.grid, waves=self.stars.expand(self.stars.reduce(waves) + star_amplitudes))
        return Field(self.grid, self.orbits.average(field.values)) if self.orbits else field

    def to_smooth(self, potential: PotentialSum) -> tuple[Array, Array | None]:
        """Apply the adjoint of `to_dense`. Returns the values on the smooth grid, and any amplitudes of the stars."""
        if self.stars is None or self.orbits:
            values = self.orbits.average(potential.on_mesh().values) if self.orbits else potential.on_mesh().values
            if self.stars is None:
                return values, None
        amplitudes = self.stars.reduce(self.grid.to_fourier(values) if self.orbits else potential.in_waves())
        waves = self.stars.expand(amplitudes)
        return self.transfer.to_smooth(waves) if self.transfer else self.grid.to_real(
            waves, within_cutoff=True
        ), amplitudes
