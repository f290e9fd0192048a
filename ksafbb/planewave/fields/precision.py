"""Keeps constant arrays in single and in double precision."""

from ...stiefel.algebra import Array, in_single, is_single


class Precisions:
    """Keeps an array in double precision, and makes a copy in single when that is first needed."""

    def __init__(self, double: Array) -> None:
        self.double = double
        self._single: Array | None = None

    def like(self, other: Array) -> Array:
        """Return the array in the precision of `other`."""
        if not is_single(other):
            return self.double
        if self._single is None:
            self._single = in_single(self.double)
        return self._single
