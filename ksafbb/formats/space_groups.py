"""Symmetry operations from gemmi."""

from collections.abc import Iterable

import gemmi
import numpy as np

from .orbits import Operations


def as_arrays(operations: Iterable[gemmi.Op]) -> Operations:
    """gemmi's groups have the identity first."""
    matrices = np.array([operation.float_seitz() for operation in operations])
    return Operations(matrices[:, :3, :3], matrices[:, :3, 3])
