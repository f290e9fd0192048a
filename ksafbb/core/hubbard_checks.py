"""Checks the options of DFT+U beyond U, and brings them into their standard form."""

import numbers
from typing import Any

from . import checks


def on_site(name: str, value: Any) -> dict[str, float]:
    """Check one energy for each element, species or atom. A flag gives them as Ni:0.03,2:0.04."""
    try:
        if isinstance(value, str):
            entries = (word.split(":") for word in value.replace(",", " ").split())
            value = {key: float(number) for key, number in entries}
        if all(isinstance(key, str | numbers.Integral) for key in value):
            return {str(key): float(checks.number(name, number)) for key, number in value.items()}
    except (TypeError, ValueError, AttributeError):
        pass
    raise ValueError(
        f"{name} must give an element, a species or an atom's index an energy in hartree, as {{'Ni': 0.03}} or "
        f"Ni:0.03, not {value!r:.80}"
    )


def _row(name: str, first: Any, second: Any, v: Any, *cell: Any) -> list:
    strength = float(checks.number(name, v))
    if isinstance(first, str) and isinstance(second, str) and not cell:
        return [first, second, strength]
    steps = list(cell[0] if len(cell) == 1 else cell or (0, 0, 0))
    if len(steps) != 3:
        raise ValueError
    atoms = checks.whole(name, first, 0), checks.whole(name, second, 0)
    return [*atoms, strength, *(checks.whole(name, step) for step in steps)]


def pairs(name: str, value: Any) -> list[list]:
    """Bring the rows of V into their standard form: two species and V, or two atoms, V and the second one's cell."""
    try:
        rows = value
        if isinstance(value, str):
            words = (row.split(":") for row in value.replace(",", " ").split())
            rows = [[word if word[:1].isalpha() else float(word) for word in row] for row in words]
        return [_row(name, *row) for row in rows]
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must list two species and V in hartree, or two atoms' indices, V and the second one's cell, as "
            f"[('Ni', 'O', 0.03), (0, 2, 0.04, (0, 0, -1))] or Ni:O:0.03,0:2:0.04:0:0:-1, not {value!r:.80}"
        ) from None
