"""Derives a net charge and a spin from what a file says of its atoms."""

import warnings
from collections.abc import Sequence

from ase import Atoms
from numpy.typing import NDArray

_ROUNDING = 0.02  # of a sum of partial charges


def whole_sum(charges: Sequence[float] | NDArray) -> int:
    """Return the net charge, or 0 if the charges do not sum to a whole one."""
    total = float(sum(charges))
    return round(total) if abs(total) < 1e6 and abs(total - round(total)) <= _ROUNDING else 0


def honour_charges(atoms: Atoms, charges: Sequence[float] | NDArray, source: str) -> None:
    """Set the net charge from the atoms' charges. A charge that the file states outright wins."""
    total = whole_sum(charges)
    if total and atoms.info.setdefault("charge", total) != total:
        warnings.warn(f"{source} sum to {total:+d}, but the stated charge={atoms.info['charge']} is used", stacklevel=2)


def warn_of_charges(charges: Sequence[float] | NDArray, source: str) -> None:
    if total := whole_sum(charges):
        warnings.warn(
            f"{source} sum to {total:+d}, which is not read: pass charge={total} if it is meant", stacklevel=2
        )


def charge_and_spin(charge: int, multiplicity: int) -> dict[str, int]:
    if multiplicity < 1:
        raise ValueError(f"the multiplicity is {multiplicity}, and must be at least 1")
    return {"charge": charge, "spin": multiplicity - 1}
