"""Exchange and correlation through libxc: E = the integral of e(n, grad n), for LDA and GGA."""

from functools import cached_property

import numpy as np
from pyscf.dft import libxc

from ...common.functionals import check_functional
from ...common.threads import bounded_slices
from ...parallel.layout import Layout
from ...stiefel.algebra import Array
from ..space.grid import Grid
from ..space.precision import Precisions, is_single
from .base import DensityTerm

_CHUNK = 1 << 15  # points


def uses_gradient(xc: str) -> bool:
    """Whether a functional that plane waves support is a GGA. Any other is an error."""
    check_functional(xc)
    kind = libxc.xc_type(xc)
    unsupported = {
        "a dispersion correction": any(mark in xc.lower() for mark in ("-d3", "-d4", "-3c")),
        "exact exchange": kind == "HF" or libxc.is_hybrid_xc(xc),
        "the kinetic energy density": kind == "MGGA",
        "nonlocal correlation": libxc.is_nlc(xc),
    }
    for need, needed in unsupported.items():
        if needed:
            raise ValueError(
                f"the functional {xc!r} is unsupported in plane waves, since it needs {need}: "
                "use an LDA or a GGA, or a Gaussian basis"
            )
    return kind == "GGA"


class _LdaTable:
    """An unpolarised LDA in single precision, interpolated between the numbers whose low bits are zero.

    With 256 knots in an octave the potential is within 4e-7 of libxc's, relatively, at a tenth of the cost.
    """

    _LOW_BITS = 15
    _RANGE = np.array([2.0**-44, 2.0**12], np.float32)  # of the density

    def __init__(self, xc: str) -> None:
        self._first, last = self._RANGE.view(np.int32) >> self._LOW_BITS
        knots = (np.arange(self._first, last + 2, dtype=np.int32) << self._LOW_BITS).view(np.float32)
        per_electron, (potential, *_) = libxc.eval_xc(xc, knots.astype(float))[:2]
        self._values = np.array([per_electron, potential], np.float32)
        self._slopes = (np.diff([per_electron, potential]) / 2**self._LOW_BITS).astype(np.float32)

    def __call__(self, density: Array) -> tuple[Array, Array]:
        """The energy per electron, and the potential."""
        bits = np.clip(density, *self._RANGE).view(np.int32)
        index = ((bits >> self._LOW_BITS) - self._first).astype(np.intp)
        beyond = (bits & (2**self._LOW_BITS - 1)).astype(np.float32)
        per_electron, potential = (
            v.take(index) + s.take(index) * beyond for v, s in zip(self._values, self._slopes, strict=True)
        )
        return per_electron, potential


class ExchangeCorrelation(DensityTerm):
    name = "xc"

    def __init__(self, xc: str, grid: Grid, layout: Layout) -> None:
        self._xc, self._grid, self._layout = xc, grid, layout
        self._nabla = None  # i G, with axes (xyz, G)
        if uses_gradient(xc):
            self._nabla = Precisions(np.array([1j * grid.wavevector(xyz) * grid.sphere for xyz in range(3)]))

    @cached_property
    def _table(self) -> _LdaTable:
        return _LdaTable(self._xc)

    def _variables(self, density: Array) -> Array:
        """n and any gradient, with axes (spin, variable, *mesh)."""
        if self._nabla is None:
            return density[:, None]
        gradient = self._grid.to_real(self._nabla.like(density) * self._grid.to_fourier(density)[:, None])
        return np.concatenate([density[:, None], gradient], axis=1)

    def _at_points(self, variables: Array, derivatives: Array) -> float:
        """Fill in de/d(variable), with axes (spin, variable, point), and return the sum of e."""
        spins, count, _ = variables.shape
        if spins == count == 1 and is_single(variables):
            per_electron, derivatives[0, 0] = self._table(variables[0, 0])
            return float(np.sum(per_electron * variables[0, 0]))
        variables = variables.astype(float)
        np.maximum(variables[:, 0], 0.0, out=variables[:, 0])  # a mixed density can dip below zero
        argument = variables if count > 1 else variables[:, 0]
        per_electron, first = libxc.eval_xc(self._xc, argument if spins == 2 else argument[0], spins - 1)[:2]
        derivatives[:, 0] = first[0].T
        if count > 1:  # first[1] is de/d(sigma), with sigma = grad n . grad n for (up up, up down, down down)
            by_sigma, gradient = np.atleast_2d(first[1].T), variables[:, 1:]
            derivatives[:, 1:] = 2 * by_sigma[::2, None] * gradient
            if spins == 2:
                derivatives[:, 1:] += by_sigma[1] * gradient[::-1]
        return float(per_electron @ variables[:, 0].sum(axis=0))

    def _pointwise(self, variables: Array) -> tuple[float, Array]:
        world, threads = self._layout.world, self._layout.threads
        flat = variables.reshape(*variables.shape[:2], -1)
        derivatives = np.zeros_like(flat)
        mine, out = (array[..., world.share(self._grid.size)] for array in (flat, derivatives))
        chunks = bounded_slices(mine.shape[-1], _CHUNK, threads.count)
        energy = sum(threads.map(lambda chunk: self._at_points(mine[..., chunk], out[..., chunk]), chunks))
        return float(world.sum(energy * self._grid.element)), world.sum(derivatives).reshape(variables.shape)

    def evaluate(self, density: Array, potential: Array) -> float:
        energy, derivatives = self._pointwise(self._variables(density))
        potential += derivatives[:, 0]
        if self._nabla is not None:
            flux = self._grid.to_fourier(derivatives[:, 1:])
            potential -= self._grid.to_real(np.sum(self._nabla.like(density) * flux, axis=1))
        return energy

    def strain_derivative(self, density: Array) -> Array:
        variables = self._variables(density)
        energy, derivatives = self._pointwise(variables)
        products = np.einsum("saijk,sbijk->ab", derivatives, variables, optimize=True) * self._grid.element
        isotropic = (energy - np.trace(products)) * np.eye(3)
        return isotropic if self._nabla is None else isotropic - products[1:, 1:]
