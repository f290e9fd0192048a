"""Adds the nonlocal correlation of vdW-DF and rVV10, by Román-Pérez and Soler's method (PRL 103, 096102, 2009).

With the fields theta_m = w T_m(x) of `xc/vdw_kernels.py`, the double integral becomes a sum of convolutions:
E = volume / 2 sum_G theta_m(G)* K_mn(|G|) theta_n(G).
"""

import numpy as np

from ...stiefel.algebra import Array
from ...xc.vdw_kernels import Scales
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.slabs import Response, Slabs
from ..physics.model import Model
from .base import Memory
from .theta_fields import FIELDS, Convolution, expand, series
from .xc import ExchangeCorrelation


class NonlocalCorrelation(ExchangeCorrelation):
    """Applies a GGA together with nonlocal correlation. The two share the density's gradient and the core charges."""

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.functional.nonlocal_kernel is not None

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        return Memory(grids=super().memory(basis).grids + 2 * FIELDS + 6 + 6 * basis.model.spin.components)

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        assert basis.model.functional.nonlocal_kernel
        self._kernel = basis.model.functional.nonlocal_kernel
        self._convolution = Convolution(basis.grid, self._kernel.table, basis.layout.threads)

    def _felt(self, variables: Array) -> Array:
        """Return the density and its gradient that the kernel depends on. Axes: (spin, variable, point)."""
        return variables if self._kernel.feels_spin or len(variables) == 1 else variables.sum(axis=0, keepdims=True)

    def _respond(self, slabs: Slabs) -> Response:
        """Go through the slabs twice: to make the fields theta, and to take their convolutions' derivatives."""
        transforms, halfway, constant = slabs.transforms, slabs.transforms.halfway(FIELDS), self._kernel.per_electron

        def make_fields(index: int) -> tuple[Array, Scales]:
            variables = slabs.variables(index)
            scales = self._kernel.scales_of(self._felt(variables))
            transforms.from_values(slabs.on_planes(expand(scales.weight, scales.x)), halfway, slabs.planes[index])
            return variables, scales

        kept = slabs.map(make_fields)
        waves = slabs.waves_of(halfway)
        stretch = self._convolution(waves, slabs.strained)
        transforms.from_waves(waves, halfway)

        def differentiate(index: int) -> float:
            variables, scales = kept[index]
            felt, amounts = self._felt(variables), np.empty((FIELDS, len(scales.x)), variables.dtype)
            transforms.to_values(slabs.on_planes(amounts), halfway, slabs.planes[index])
            by_weight, by_x = series(amounts, scales.x)
            by_x *= scales.weight
            energy = self._functional(variables, derivatives := np.empty_like(variables))
            derivatives[:, 0] += by_x * scales.x_by_n + (by_weight * scales.weight_by_n + constant)
            derivatives[:, 1:] += (2 * by_x * scales.x_by_sigma)[:, None] * felt[:, 1:]
            slabs.collect(index, variables, derivatives)
            return (
                float(energy.sum()) + float(np.sum(by_weight * scales.weight)) / 2 + constant * float(felt[:, 0].sum())
            )

        return slabs.response(sum(slabs.map(differentiate), 0.0), stretch)
