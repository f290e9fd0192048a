"""Checks the occupations that Hubbard shells are to start from, and hands them out to the atoms."""

import json
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..stiefel.algebra import Array
from . import checks
from .structure import Structure

Stated = Mapping[str, list]  # by element, species or an atom's index as text. Axes: (spin, m, m)
Eigenvalues = Mapping[str, list]  # by the same keys, rows of a spin, a place in ascending order, and the value
_SLACK = 0.1  # by which a projection on orbitals that are not orthogonal may leave 0 to 1


def _matrices(value: Any) -> Array:
    """Turn both spins' diagonals or matrices into matrices."""
    if any(np.iscomplex(entry).any() for entry in value):
        raise ValueError
    spins = [np.array(np.real(entry), float) for entry in value]
    matrices = np.array([np.diag(entry) if entry.ndim == 1 else entry for entry in spins])
    if matrices.shape not in [(2, size, size) for size in (1, 3, 5, 7)] or not np.isfinite(matrices).all():
        raise ValueError
    return matrices


def check(name: str, value: Any) -> dict[str, list]:
    """Bring stated occupations, which a flag gives as JSON, into their standard form."""
    try:
        entries = (json.loads(value) if isinstance(value, str) else value).items()
        stated = {str(key): _matrices(entry) for key, entry in entries}
        if not all(isinstance(key, str | numbers.Integral) for key, _ in entries):
            raise ValueError
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            f"{name} must give an element, a species or an atom's index the occupations of both spins, each as 2l + 1 "
            f'real numbers or a matrix, such as {{"Fe": [[1, 1, 1, 1, 1], [0, 0, 1, 0, 0]]}}, not {value!r:.80}'
        ) from None
    for key, matrices in stated.items():
        if abs(matrices - matrices.swapaxes(1, 2)).max() > 1e-3:
            raise ValueError(f"{name} gives {key} a matrix that is not symmetric")
        if abs(np.linalg.eigvalsh(matrices) - 0.5).max() > 0.5 + _SLACK:
            raise ValueError(f"{name} gives an orbital of {key} an occupation outside 0 to 1")
    return {key: matrices.tolist() for key, matrices in stated.items()}


def check_eigenvalues(name: str, value: Any) -> dict[str, list]:
    """Bring the rows of pw.x's starting_ns_eigenvalue into their standard form."""
    return {
        kind: [[checks.whole(name, spin, 0), checks.whole(name, m, 0), checks.number(name, n)] for spin, m, n in rows]
        for kind, rows in value.items()
    }


def by_atom(
    stated: Mapping[str, Any] | None, structure: Structure, name: str = "hubbard_occupations"
) -> dict[int, Array]:
    """Return what is stated for each atom that has any. An index goes before a species, and that before an element."""
    if not stated:
        return {}
    names = [(str(atom), *pair) for atom, pair in enumerate(zip(structure.kinds, structure.symbols, strict=True))]
    for key in stated:
        if not any(key in own for own in names):
            hint = checks.suggestion(key, [*structure.kinds, *structure.symbols])
            raise ValueError(f"{name} names {key!r:.20}, and there is no such atom{hint}")
    keys = [next((key for key in own if key in stated), None) for own in names]
    return {atom: np.array(stated[key]) for atom, key in enumerate(keys) if key}
