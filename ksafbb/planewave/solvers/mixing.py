"""Mixes densities by Pulay's method with Kerker's preconditioner, on the waves within the density's cutoff."""

import numpy as np

from ...stiefel.algebra import Array, Blocks, as_real
from ..energy.density import Density
from ..fields.field import Field
from ..fields.grid import Grid
from ..spin import SpinLayout

_HISTORY = 8
_FRACTION = 0.8  # of the residual that is added at short wavelengths
_KERKER_WAVENUMBER = 0.7  # 1/bohr
_LEAST_DAMPING = 0.3  # a gap or a vacuum screens long waves by a finite factor only


def _extras(density: Density) -> Blocks:
    return [*density.occupancies, *(density.auxiliary[name] for name in sorted(density.auxiliary))]


class PulayMixer:
    """Proposes the next input density from the earlier inputs and residuals.

    A vector has axes (charge or magnetisation, G). Occupancies and auxiliary densities follow the G. They are mixed
    with the same weights, and have no part in choosing those.
    """

    def __init__(self, grid: Grid, spin: SpinLayout, inputs: Blocks, residuals: Blocks) -> None:
        self._grid, self.inputs, self.residuals = grid, inputs, residuals
        self._spin = spin
        g_squared = np.maximum(grid.g_squared[grid.sphere], 1e-30)
        self._waves = len(g_squared)
        ones = np.ones((spin.components - 1, self._waves))  # a row for each component of the magnetisation
        self._damping = np.vstack([np.maximum(g_squared / (g_squared + _KERKER_WAVENUMBER**2), _LEAST_DAMPING), ones])
        # The charge is weighed by its Hartree energy, and the magnetisation as if screened at 1 bohr.
        weights = np.vstack([np.where(g_squared > 1e-20, 1 / g_squared, 0.0), ones / (2 * np.pi) ** 2])
        self._root_metric = np.sqrt(weights * np.broadcast_to(grid.multiplicity, grid.sphere.shape)[grid.sphere])

    def _vector(self, density: Density) -> Array:
        waves = self._grid.to_fourier(density.field.values.astype(float))[:, self._grid.sphere]
        spins = np.hstack([waves, *(matrices.reshape(len(waves), -1) for matrices in _extras(density))])
        return np.ascontiguousarray(self._spin.to_charge_and_magnetisation(spins))

    def _density(self, vector: Array, like: Density) -> Density:
        spins = self._spin.from_charge_and_magnetisation(vector)
        ends = np.cumsum([self._waves, *(matrices.size // len(vector) for matrices in _extras(like))])
        fourier = np.zeros((len(vector), *self._grid.sphere.shape), complex)
        fourier[:, self._grid.sphere], *rest = np.split(spins, ends[:-1], axis=1)
        extras = [
            (part if np.iscomplexobj(old) else part.real).reshape(old.shape)
            for part, old in zip(rest, _extras(like), strict=True)
        ]
        count = len(like.occupancies)
        auxiliary = dict(zip(sorted(like.auxiliary), extras[count:], strict=True))
        return Density(Field(self._grid, waves=fourier), extras[:count], auxiliary)

    def next_density(self, density_in: Density, density_out: Density) -> Density:
        vector = self._vector(density_in)
        self.inputs[:] = [*self.inputs, vector][-_HISTORY:]
        self.residuals[:] = [*self.residuals, self._vector(density_out) - vector][-_HISTORY:]
        residuals = np.array(self.residuals)
        weighted = as_real(residuals[..., : self._waves] * self._root_metric).reshape(len(residuals), -1)
        differences = weighted[:-1] - weighted[-1]
        lengths = np.maximum(np.linalg.norm(differences, axis=1), 1e-300)
        differences /= lengths[:, None]
        older = np.linalg.lstsq(differences @ differences.T, -differences @ weighted[-1], rcond=1e-12)[0] / lengths
        residuals[..., : self._waves] *= self._damping
        steps = np.array(self.inputs) + _FRACTION * residuals
        return self._density(np.tensordot([*older, 1 - older.sum()], steps, 1), density_in)
