"""Holds densities and potentials in real or in Fourier space, as each term needs them. The first axis is spin."""

import numpy as np

from ...stiefel.algebra import Array
from .grid import Grid


class Field:
    """Holds a field by its values or by its waves, and transforms it once if the other form is asked for.

    Waves that are given lie within the grid's cutoff.
    """

    def __init__(self, grid: Grid, values: Array | None = None, waves: Array | None = None) -> None:
        self.grid, self._values, self._waves = grid, values, waves

    @property
    def values(self) -> Array:
        if self._values is None:
            self._values = self.grid.to_real(self.waves, within_cutoff=True)
        return self._values

    @property
    def waves(self) -> Array:
        if self._waves is None:
            self._waves = self.grid.to_fourier(self.values)
        return self._waves


class PotentialSum:
    """Adds up a potential. Terms add to its values or to its waves, and one transform joins the two."""

    def __init__(self, like: Field) -> None:
        self._grid = like.grid
        self.values = np.zeros_like(like.values)
        self.waves = np.zeros((len(self.values), *like.grid.sphere.shape), np.result_type(self.values, np.complex64))

    def on_mesh(self) -> Field:
        return Field(self._grid, self.values + self._grid.to_real(self.waves) if self.waves.any() else self.values)

    def in_waves(self) -> Array:
        """Return the sum's waves, which are right within the cutoff."""
        waves = self._grid.to_fourier(self.values, within_cutoff=True)
        return np.add(waves, self.waves, out=waves)
