"""Constant arrays in both precisions."""

from ...stiefel.algebra import Array, in_single, is_single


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
