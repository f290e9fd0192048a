"""Numbers the neighbours of DFT+U+V as pw.x does, in a 3 x 3 x 3 supercell, and completes a list of V as it does."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from ..core.hubbard_parameters import HOME, Cell, HubbardParameters, Pair

CELLS: list[Cell] = [HOME, *((a, b, c) for a, b, c in itertools.product((-1, 0, 1), repeat=3) if a or b or c)]
_SAME_LENGTH = 6e-4  # bohr


def pair_at(first: int, neighbour: int, count: int) -> Pair:
    """Return the pair of an atom and one in the supercell, both counted from 0, in a cell of `count` atoms."""
    return Pair(first, neighbour % count, CELLS[neighbour // count])


def neighbour_in(pair: Pair, count: int) -> int:
    """Return the second atom's number in the supercell, from 0."""
    if pair.cell not in CELLS:
        raise ValueError(
            f"pw.x has no V beyond the next cell, and atom {pair.first} has one with atom {pair.second} in the cell "
            f"{pair.cell}: move the atoms into the cell"
        )
    return CELLS.index(pair.cell) * count + pair.second


def check_fits_pw_x(parameters: HubbardParameters, is_polarised: bool) -> None:
    """Refuse the parameters that pw.x would pass over, or could not number."""
    has_u = parameters.u != 0
    if parameters.is_extended and parameters.on_site[~(has_u & is_polarised)][:, [1, 3]].any():
        raise ValueError("beside a V, pw.x has hubbard_j0 and hubbard_beta only with spin, and on atoms with a U")
    if parameters.j0[~has_u & (parameters.alpha == 0)].any():
        raise ValueError("pw.x has hubbard_j0 only on atoms with a U")
    for pair in parameters.v:
        neighbour_in(pair, len(has_u))


def neighbour_lists(pairs: Iterable[Pair], count: int) -> list[list[Pair]]:
    """List each atom's pairs in pw.x's order. Every atom is its own neighbour."""
    lists = [{Pair(atom, atom, HOME)} for atom in range(count)]
    for pair in pairs:
        lists[pair.first].add(pair)
    return [sorted(own, key=lambda pair: neighbour_in(pair, count)) for own in lists]


def completed(stated: Mapping[Pair, float], cell: NDArray, positions: NDArray, kinds: NDArray) -> dict[Pair, float]:
    """Give each pair that has no V that of the first stated pair of the same species and length, in bohr."""
    count = len(kinds)
    supercell = (positions + (np.array(CELLS) @ cell)[:, None]).reshape(-1, 3)
    lengths = np.linalg.norm(supercell - positions[:, None], axis=2)
    own, theirs = kinds[:, None], np.tile(kinds, len(CELLS))
    species = np.minimum(own, theirs) * (kinds.max() + 1) + np.maximum(own, theirs)
    listed = sorted(((pair.first, neighbour_in(pair, count)), v) for pair, v in stated.items() if v)
    values = np.zeros(lengths.shape)
    for place, v in reversed(listed):
        values[(species == species[place]) & (abs(lengths - lengths[place]) <= _SAME_LENGTH)] = v
    for place, v in listed:
        values[place] = v
    return {pair_at(first, other, count): float(values[first, other]) for first, other in np.argwhere(values).tolist()}
