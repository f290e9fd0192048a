"""Decides by the distances between atoms, where a file's words leave two readings open."""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from numpy.typing import NDArray

_NEIGHBOURS = 6
_UNBOUND = dict.fromkeys(("He", "Ne"), 1.5)  # Å: these radii stand for no bond
# Distances, in sums of covalent radii.
_TOO_SHORT = 0.75
_LONGEST_BOND = 1.12
_NO_BOND = 1.25
_NO_BOND_OF_P_OR_S = 1.07  # which are nearly as large as Pt, Pd and Se


class Name(NamedTuple):
    """Holds an atom's name, such as CA, the element that it is taken for, and the other one that it may mean."""

    text: str
    symbol: str
    alternative: str | None = None


def _radii(symbols: Sequence[str]) -> NDArray:
    return np.array([_UNBOUND.get(symbol, covalent_radii[atomic_numbers[symbol]]) for symbol in symbols])


def _neighbours(positions: NDArray, cell: NDArray | None) -> tuple[NDArray, NDArray]:
    """Return the distances to the nearest atoms, and their indices, with axes (atom, neighbour)."""
    from scipy.spatial import KDTree

    images = positions
    if cell is not None:
        positions = (positions @ np.linalg.inv(cell)) % 1 @ cell
        shifts = np.array([*itertools.product((0, 1, -1), repeat=3)]) @ cell
        images = (shifts[:, None] + positions).reshape(-1, 3)
    distances, indices = KDTree(images).query(positions, range(2, _NEIGHBOURS + 2))
    return distances, indices % len(positions)


def closest_contact(symbols: Sequence[str], positions: NDArray, cell: NDArray) -> float:
    """Return the shortest distance in sums of covalent radii, so that a bond is about 1."""
    radii, (distances, others) = _radii(symbols), _neighbours(positions, cell)
    return float((distances / (radii[:, None] + radii[others])).min())


def elements_by_contacts(names: Sequence[Name], positions: NDArray, cell: NDArray | None) -> list[str]:
    """Return each name's element. Where its neighbours rule the first out, take the other one and warn."""
    symbols = [name.symbol for name in names]
    if len(names) < 2 or not any(name.alternative for name in names):
        return symbols
    first, second = _radii(symbols), _radii([name.alternative or name.symbol for name in names])
    distances, others = _neighbours(positions, cell)
    as_first, as_second = (
        (distances / (own[:, None] + np.minimum(first, second)[others])).min(axis=1) for own in (first, second)
    )
    too_large = (first > second) & (as_first < _TOO_SHORT) & (as_second < _LONGEST_BOND)
    is_unbound = as_first > np.where(np.isin(symbols, ("P", "S")), _NO_BOND_OF_P_OR_S, _NO_BOND)
    too_small = (first < second) & is_unbound & (np.char.str_len(symbols) == 1)  # a lone KR is still krypton
    changed = {atom: names[atom].alternative or "" for atom in np.flatnonzero(too_large | too_small).tolist()}
    if changed:
        told = [*dict.fromkeys(f"{names[atom].text:.20} as {symbol}" for atom, symbol in changed.items())]
        listed = ", ".join(told[:10]) + " and more" * (len(told) > 10)
        warnings.warn(f"no elements are stated, and the distances between the atoms give {listed}", stacklevel=2)
    return [changed.get(atom, symbol) for atom, symbol in enumerate(symbols)]
