"""Carries fields between the orbitals' smooth FFT grid and the density's dense one (Laasonen et al., PRB 47, 10142)."""

from typing import NamedTuple

from ...stiefel.algebra import Array
from .field import Field, PotentialSum
from .grid import Grid
from .stars import Orbits, Stars


class DoubleGrid(NamedTuple):
    """Interpolates a field from the smooth FFT grid to the dense one, and symmetrises it. Axes: (spin, *mesh)."""

    grid: Grid  # the dense one
    smooth: Grid  # which may be the same
    stars: Stars | None  # None where a field needs no Fourier transform on its way
    smooth_stars: Stars | None  # the same stars, for fields on the smooth grid
    orbits: Orbits | None  # symmetrises in place of the stars, where the grid is too coarse for them

    def to_dense(self, values: Array, star_amplitudes: Array | float = 0.0) -> Field:
        """Return the symmetrised density. `star_amplitudes` are those of a field to add, such as the augmentation."""
        if self.stars is None or self.smooth_stars is None:
            return Field(self.grid, self.orbits.average(values) if self.orbits else values)
        amplitudes = self.smooth_stars.reduce(self.smooth.to_fourier(values, within_cutoff=True))
        amplitudes += star_amplitudes
        field = Field(self.grid, waves=self.stars.expand(amplitudes))
        return Field(self.grid, self.orbits.average(field.values)) if self.orbits else field

    def to_smooth(self, potential: PotentialSum) -> tuple[Array, Array | None]:
        """Apply the adjoint of `to_dense`. Returns the values on the smooth grid, and any amplitudes of the stars."""
        if self.stars is None or self.smooth_stars is None:
            values = potential.on_mesh().values
            return self.orbits.average(values) if self.orbits else values, None
        if self.orbits:
            amplitudes = self.stars.reduce(self.grid.to_fourier(self.orbits.average(potential.on_mesh().values)))
        else:
            amplitudes = self.stars.reduce(potential.in_waves())
        return self.smooth.to_real(self.smooth_stars.expand(amplitudes), within_cutoff=True), amplitudes
