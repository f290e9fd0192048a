"""Runs one of ASE's readers, and turns its failure into a message of one line."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def guarded(reader: Callable[[], T], name: str) -> T:
    try:
        return reader()
    except Exception as error:  # ASE's readers fail in many ways
        cause = " ".join(str(error).split())[:200] or "it ends early or lacks a section"
        raise ValueError(f"cannot be read as {name}: {cause}") from None
