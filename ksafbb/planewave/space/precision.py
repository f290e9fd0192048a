"""Constant arrays in both precisions."""

import numpy as np

from ...stiefel.algebra import Array, in_single


def is_single(array: Array) -> bool:
    return array.real.dtype == np.float32


class Precisions:
    def __init__(self, double: Array) -> None:
        self.double = double
        self._single: Array | None = None

    def like(self, other: Array) -> Array:
        if not is_single(other):
            return self.double
        if self._single is None:
            self._single = in_single(self.double)
        return self._single
