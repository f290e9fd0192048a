"""Shares a limited amount of memory between several caches."""


class MemoryBudget:
    """Grants memory to whichever cache asks first."""

    def __init__(self, free_bytes: float) -> None:
        self.free_bytes = free_bytes

    def reserve(self, size: float) -> bool:
        """Take `size` bytes from the budget if they fit, and tell whether they did."""
        if self.free_bytes <= size:
            return False
        self.free_bytes -= size
        return True
