"""Keeps a workflow that solves many ground states from repeating their warnings."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def warning_once() -> Iterator[None]:
    """Show each warning once, though every geometry repeats it with other numbers."""
    show, seen = warnings.showwarning, set()

    def show_new(message: Warning | str, *details: Any) -> None:
        if (text := re.sub(r"[\d.]+", "", str(message))) not in seen:
            seen.add(text)
            show(message, *details)

    warnings.showwarning = show_new  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show
