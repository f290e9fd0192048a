"""Carries waves from one array to another, as symmetrisation and interpolation do.

The compiled kernel, _wave_map_kernel.c, does the work if it is built, and NumPy if not.
"""

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np

from ...core.libraries import load, structure
from ...stiefel.algebra import Array, is_single
from .precision import Precisions

_INTERFACE = 1
_Job = structure("entries", "sources targets is_conjugate factors given sums")


@cache
def library() -> Any:
    """Load the compiled kernel, if there is one."""
    return load(f"{__package__}._wave_map_kernel", _INTERFACE)


class WaveMap:
    """Adds each source, or its conjugate, times any factor to its target. Both are flat indices.

    `shape` is that of one field's targets. An entry with a negative source or target is dropped.
    """

    def __init__(
        self, sources: Array, targets: Array, is_conjugate: Array, shape: tuple[int, ...], factors: Array | None = None
    ) -> None:
        is_kept = (sources >= 0) & (targets >= 0)
        kept = slice(None) if is_kept.all() else is_kept
        self.sources, self.targets = (np.ascontiguousarray(places[kept], np.int32) for places in (sources, targets))
        self.is_conjugate, self.shape = np.ascontiguousarray(is_conjugate[kept], bool), shape
        self._factors = None if factors is None else Precisions(np.ascontiguousarray(factors[kept], complex))

    @property
    def factors(self) -> Array | None:
        return self._factors.double if self._factors else None

    def __call__(self, waves: Array) -> Array:
        """Map each field along the first axis."""
        waves, sums = np.ascontiguousarray(waves), np.zeros((len(waves), math.prod(self.shape)), waves.dtype)
        factors = self._factors.like(waves) if self._factors else None
        for given, out in zip(waves, sums, strict=True):
            if library():
                arrays = self.sources, self.targets, self.is_conjugate, factors, given, out
                job = _Job(len(self.sources), *(None if array is None else array.ctypes.data for array in arrays))
                (library().ksafbb_map_single if is_single(waves) else library().ksafbb_map_double)(ctypes.byref(job))
            else:
                values = given.take(self.sources)
                np.conjugate(values, out=values, where=self.is_conjugate)
                np.add.at(out, self.targets, values if factors is None else values * factors)
        return sums.reshape(len(waves), *self.shape)
