"""The way of a field between the orbitals' mesh and the density's, on which it is averaged over the symmetry."""

from typing import NamedTuple

from ...stiefel.algebra import Array
from .field import Field, Sum, Transfer
from .grid import Grid
from .stars import Orbits, Stars


class Passage(NamedTuple):
    """`down` is the adjoint of `up`. Values have axes (spin, *mesh)."""

    grid: Grid  # the density's
    transfer: Transfer | None  # None if the orbitals have that mesh too
    stars: Stars | None  # None where a field can stay on the mesh
    orbits: Orbits | None  # in place of the stars' symmetry, where the mesh is too coarse for it

    def up(self, values: Array, firsts: Array | float = 0.0) -> Field:
        """`firsts` is a further field to add, by the first waves of its stars."""
        if self.stars is None:
            return Field(self.grid, self.orbits.average(values) if self.orbits else values)
        waves = self.transfer.to_dense(values) if self.transfer else self.grid.to_fourier(values)
        field = Field(self.grid, waves=self.stars.expand(self.stars.reduce(waves) + firsts))
        return Field(self.grid, self.orbits.average(field.values)) if self.orbits else field

    def down(self, potential: Sum) -> tuple[Array, Array | None]:
        """Its values on the orbitals' mesh, and the first waves of its stars if there are any."""
        if self.stars is None or self.orbits:
            values = self.orbits.average(potential.on_mesh().values) if self.orbits else potential.on_mesh().values
            if self.stars is None:
                return values, None
        firsts = self.stars.reduce(self.grid.to_fourier(values) if self.orbits else potential.in_waves())
        waves = self.stars.expand(firsts)
        return self.transfer.to_smooth(waves) if self.transfer else self.grid.to_real(waves), firsts
