"""Pulay's density mixing with Kerker's preconditioner, on the Fourier coefficients within the density's cutoff."""

import numpy as np

from ...stiefel.algebra import Array, Blocks, as_real
from ..space.grid import Grid

_HISTORY = 8
_FRACTION = 0.8  # of the residual that is added at short wavelengths
_SCREENING = 0.7  # Kerker's wavenumber, 1/bohr
_LEAST_DAMPING = 0.3  # a gap or a vacuum screens long waves by a finite factor only


class PulayMixer:
    """A vector has axes (charge or magnetisation, G)."""

    def __init__(self, grid: Grid, inputs: Blocks, residuals: Blocks) -> None:
        self._grid, self.inputs, self.residuals = grid, inputs, residuals
        g_squared = np.maximum(grid.g_squared[grid.sphere], 1e-30)
        ones = np.ones_like(g_squared)
        self._damping = _FRACTION * np.array(
            [np.maximum(g_squared / (g_squared + _SCREENING**2), _LEAST_DAMPING), ones]
        )
        # The charge is weighed by its Hartree energy, and the magnetisation as if screened at 1 bohr.
        weights = np.array([np.where(g_squared > 1e-20, 1 / g_squared, 0.0), ones / (2 * np.pi) ** 2])
        self._root_metric = np.sqrt(weights * np.broadcast_to(grid.multiplicity, grid.sphere.shape)[grid.sphere])

    def _vector(self, density: Array) -> Array:
        spins = self._grid.to_fourier(density.astype(float))[:, self._grid.sphere]
        return np.array(spins if len(spins) == 1 else [spins[0] + spins[1], spins[0] - spins[1]], order="C")

    def _density(self, vector: Array) -> Array:
        fourier = np.zeros((len(vector), *self._grid.sphere.shape), complex)
        fourier[:, self._grid.sphere] = (
            vector if len(vector) == 1 else [vector.mean(axis=0), (vector[0] - vector[1]) / 2]
        )
        return self._grid.to_real(fourier)

    def next_density(self, density_in: Array, density_out: Array) -> Array:
        spins, vector = len(density_in), self._vector(density_in)
        self.inputs[:] = [*self.inputs, vector][-_HISTORY:]
        self.residuals[:] = [*self.residuals, self._vector(density_out) - vector][-_HISTORY:]
        weighted = as_real(np.array(self.residuals) * self._root_metric[:spins]).reshape(len(self.inputs), -1)
        differences = weighted[:-1] - weighted[-1]
        lengths = np.maximum(np.linalg.norm(differences, axis=1), 1e-300)
        differences /= lengths[:, None]
        older = np.linalg.lstsq(differences @ differences.T, -differences @ weighted[-1], rcond=1e-12)[0] / lengths
        steps = [x + self._damping[:spins] * r for x, r in zip(self.inputs, self.residuals, strict=True)]
        return self._density(np.tensordot([*older, 1 - older.sum()], np.array(steps), 1))
