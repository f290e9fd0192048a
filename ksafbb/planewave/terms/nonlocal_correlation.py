"""Adds the nonlocal correlation of vdW-DF and rVV10, by Román-Pérez and Soler's method (PRL 103, 096102, 2009).

With the fields theta_m = w T_m(x) of `xc/vdw_kernels.py`, the double integral becomes a sum of convolutions:
E = volume / 2 sum_G theta_m(G)* K_mn(|G|) theta_n(G).
"""

from collections.abc import Iterator
from itertools import chain, islice, pairwise

import numpy as np

from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array, as_real
from ...xc.vdw_kernels import Scales, kernel_spline
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.grid import Grid
from ..fields.precision import Precisions
from ..physics.model import Model
from .base import Memory
from .xc import ExchangeCorrelation

_CHUNK = 1 << 14  # points
_WAVES = 1 << 10  # that meet the kernel at a time


class _Convolution:
    """Multiplies the fields' waves by K(|G|). They are sorted by |G|, so that neighbours share one cubic of K."""

    def __init__(self, grid: Grid, table: str) -> None:
        knots, cubics = kernel_spline(table)
        lengths = np.sqrt(grid.g_squared[grid.sphere])
        if lengths.max() > knots[-1]:
            raise ValueError(f"nonlocal correlation is tabulated up to ecut_density={knots[-1] ** 2 / 2:.0f}")
        self._grid, self._order = grid, np.argsort(lengths)
        self._places, self._lengths = np.flatnonzero(grid.sphere)[self._order], lengths[self._order]
        starts = np.append(np.searchsorted(self._lengths, knots[:-1]), len(lengths))
        self._pieces = [  # of the real and imaginary parts, side by side
            (interval, slice(2 * first, 2 * min(first + _WAVES, end)))
            for interval, (start, end) in enumerate(pairwise(starts))
            for first in range(start, end, _WAVES)
        ]
        self._beyond_knot = Precisions(np.repeat(self._lengths - np.repeat(knots[:-1], np.diff(starts)), 2))
        self._cubics = Precisions(cubics)
        self.count = cubics.shape[-1]  # of fields

    def waves(self, fields: Iterator[Array], dtype: np.dtype) -> Array:
        """Transform any number of fields one after another, and return their waves with axes (field, wave)."""
        found = [self._grid.to_fourier(field.reshape(self._grid.mesh)).take(self._places) for field in fields]
        return np.array(found, np.result_type(dtype, np.complex64)).reshape(-1, len(self._places))

    def fields(self, waves: Array) -> Iterator[Array]:
        """Invert `waves`."""
        whole = np.zeros(self._grid.sphere.shape, waves.dtype)
        for own in waves:
            whole.reshape(-1)[self._places] = own
            yield self._grid.to_real(whole).ravel()

    def _times(self, polynomials: Array, waves: Array) -> Array:
        """Multiply waves (field, wave) by matrices that are polynomials in |G|, with axes (interval, power, m, n)."""
        result, beyond = np.empty_like(waves), self._beyond_knot.like(waves)
        parts, out = as_real(waves), as_real(result)
        for interval, piece in self._pieces:
            *lower, total = polynomials[interval] @ parts[:, piece]
            for term in reversed(lower):
                total *= beyond[piece]
                total += term
            out[:, piece] = total
        return result

    def __call__(self, waves: Array) -> Array:
        return self._times(self._cubics.like(waves), waves)

    def stretch(self, waves: Array) -> Array:
        """Return what the change of |G| adds to dE/d(strain)."""
        slopes = self._times(self._cubics.double[:, 1:] * np.arange(1, 4)[:, None, None], waves.astype(complex))
        weights = np.zeros(self._grid.sphere.shape)
        weights.reshape(-1)[self._places] = np.sum((waves.conj() * slopes).real, axis=0) / (self._lengths + 1e-100)
        return -self._grid.volume / 2 * self._grid.second_moment(weights)


def _chebyshev(first: Array, x: Array, count: int) -> Iterator[Array]:
    """Yield `first` times T_m(x), for m below `count`. Each array is overwritten two steps later."""
    twice, lower, upper, work = 2 * x, first.copy(), first * x, np.empty_like(x)
    yield lower
    yield upper
    for _ in range(count - 2):
        lower, upper = upper, np.subtract(np.multiply(twice, upper, out=work), lower, out=lower)
        yield upper


def _series(amounts: Iterator[Array], x: Array) -> tuple[Array, Array]:
    """Sum a_m T_m(x) and its slope by x, by Clenshaw's recurrence. The a_m come last first, and are overwritten."""
    twice, value, work = 2 * x, next(amounts), np.empty_like(x)
    older, slope, older_slope = np.zeros((3, len(x)), x.dtype)  # each slope is halved
    for amount in amounts:
        np.multiply(twice, slope, out=work)
        work += value
        slope, older_slope = np.subtract(work, older_slope, out=older_slope), slope
        amount -= older
        amount += np.multiply(twice, value, out=work)
        value, older = amount, value
    return value - x * older, 2 * slope - twice * older_slope - older


class NonlocalCorrelation(ExchangeCorrelation):
    """Applies a GGA together with nonlocal correlation. The two share the density's gradient and the core charges."""

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.functional.nonlocal_kernel is not None

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        return Memory(grids=super().memory(basis).grids + 18 + 2 * basis.model.spin.components)

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        assert basis.model.functional.nonlocal_kernel
        self._kernel = basis.model.functional.nonlocal_kernel
        self._convolution = _Convolution(basis.grid, self._kernel.table)

    def _felt(self, variables: Array) -> Array:
        """Return the density and its gradient that the kernel depends on. Axes: (spin, variable, point)."""
        flat = variables.reshape(*variables.shape[:2], -1)
        return flat if self._kernel.feels_spin or len(flat) == 1 else flat.sum(axis=0, keepdims=True)

    def _whole(self, own: Array, part: slice, length: int) -> Array:
        """Join the parts that the processes hold of an array's first axis."""
        if self._layout.world.size == 1:
            return own
        padded = np.zeros((length, *own.shape[1:]), own.dtype)
        padded[part] = own
        return self._layout.world.sum(padded)

    def _convolved(self, weight: Array, x: Array) -> tuple[Array, Array, Array]:
        """Return the waves of the fields theta, dE/dw, and dE/dx over w. Each process transforms some of the fields."""
        convolution, world, count = self._convolution, self._layout.world, self._convolution.count
        mine = world.share(count)
        thetas = islice(_chebyshev(weight, x, count), mine.start, mine.stop)
        waves = self._whole(convolution.waves(thetas, x.dtype), mine, count)
        lower = (np.zeros_like(x) for _ in range(mine.start))
        amounts = chain(convolution.fields(convolution(waves)[mine][::-1]), lower)
        by_weight, by_x = _series(amounts, x) if mine.stop else np.zeros((2, len(x)), x.dtype)
        return waves, world.sum(by_weight), world.sum(by_x)

    def _with_nonlocal(self, variables: Array) -> tuple[float, Array, Array]:
        """Return the energy, its derivatives by the variables, and the waves of the fields theta."""
        world, threads, constant = self._layout.world, self._layout.threads, self._kernel.per_electron
        energy, derivatives = self._on_own_points(variables)
        size, mine = self._grid.size, world.share(self._grid.size)
        felt, out = self._felt(variables)[..., mine], derivatives.reshape(*derivatives.shape[:2], -1)[..., mine]
        chunks = bounded_slices(felt.shape[-1], _CHUNK)

        def scales_of(chunk: slice) -> Scales:
            return self._kernel.scales_of(felt[..., chunk])

        scales = threads.map(scales_of, chunks)
        weight, x = np.concatenate([own.weight for own in scales]), np.concatenate([own.x for own in scales])
        waves, by_weight, by_x = self._convolved(self._whole(weight, mine, size), self._whole(x, mine, size))
        by_weight, by_x = by_weight[mine], by_x[mine] * weight

        def add_derivatives(index: int) -> None:
            chunk, own = chunks[index], scales[index]
            out[:, 0, chunk] += by_x[chunk] * own.x_by_n + (by_weight[chunk] * own.weight_by_n + constant)
            out[:, 1:, chunk] += (2 * by_x[chunk] * own.x_by_sigma)[:, None] * felt[:, 1:, chunk]

        threads.map(add_derivatives, range(len(scales)))
        energy += self._grid.element * float(np.sum(by_weight * weight) / 2 + constant * felt[:, 0].sum())
        return float(world.sum(energy)), world.sum(derivatives), waves

    def _pointwise(self, variables: Array) -> tuple[float, Array]:
        return self._with_nonlocal(variables)[:2]

    def _with_stretch(self, variables: Array) -> tuple[float, Array, Array]:
        energy, derivatives, waves = self._with_nonlocal(variables)
        return energy, derivatives, self._convolution.stretch(waves)
