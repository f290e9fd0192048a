"""The memory that several caches share."""


class Allowance:
    """In bytes. First come, first served."""

    def __init__(self, left: float) -> None:
        self.left = left

    def take(self, size: float) -> bool:
        fits = self.left > size
        self.left -= size * fits
        return fits
