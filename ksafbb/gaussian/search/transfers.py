"""Finds the moves of one electron between a metal's valence shells, such as from 3d to 4s.

The shells' radial functions relax so much on such a move that each configuration is a minimum of its own, and the
order of the levels does not tell which is the lowest.
"""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from ...stiefel.algebra import Array
from ..orbitals.channels import Orbitals
from ..orbitals.moments import atom_of_each_ao

# The nuclear charges of the elements whose d or f shell competes with the next s shell, and those shells' l.
_VALENCE_SHELLS = {
    range(20, 30): (0, 2),
    range(38, 48): (0, 2),
    range(56, 71): (0, 2, 3),
    range(71, 80): (0, 2),
    range(88, 104): (0, 2, 3),
}
_LEAST_SHARE = 0.6  # of an orbital's Löwdin population, for it to belong to a shell
_WIDEST_GAP = 1.0  # hartree, which keeps out the core. Hartree-Fock's gaps reach 0.8


class Transfer(NamedTuple):
    """Names two orbitals of one channel that are to exchange their occupations."""

    channel: int
    donor: int
    acceptor: int


def valence_shells(symbol: str) -> tuple[int, ...]:
    """Return the angular momenta between which an element's electrons can move, if it is a d- or f-block metal."""
    return next((shells for charges, shells in _VALENCE_SHELLS.items() if gto.charge(symbol) in charges), ())


def _shell_masks(mol: Any) -> list[dict[int, Array]]:
    """Mark the AOs of each valence shell, for each metal. Its atoms count together, since they may share orbitals."""
    symbols = np.array([mol.atom_pure_symbol(atom) for atom in range(mol.natm)])
    symbol_of_ao = symbols[atom_of_each_ao(mol)]
    l_of_ao = np.repeat([mol.bas_angular(index) for index in range(mol.nbas)], np.diff(mol.ao_loc_nr()))
    return [
        {l: (symbol_of_ao == symbol) & (l_of_ao == l) for l in valence_shells(str(symbol))}
        for symbol in np.unique(symbols)
    ]


def shell_transfers(mol: Any, channels: list[Orbitals], lowdin_root: Array) -> list[Transfer]:
    """List a move for each pair of shells and of occupations, from the highest orbital of one to the other's lowest."""
    transfers = []
    for masks in _shell_masks(mol):
        for channel, (coefficients, levels, occupations, _) in enumerate(channels):
            populations = abs(lowdin_root @ coefficients) ** 2
            members = {l: populations[mask].sum(axis=0) > _LEAST_SHARE for l, mask in masks.items()}
            for (source, target), (fuller, emptier) in _moves(list(masks), occupations):
                donors = np.flatnonzero(members[source] & (occupations == fuller))
                acceptors = np.flatnonzero(members[target] & (occupations == emptier))
                if len(donors) and len(acceptors) and levels[acceptors].min() - levels[donors].max() < _WIDEST_GAP:
                    donor, acceptor = donors[levels[donors].argmax()], acceptors[levels[acceptors].argmin()]
                    transfers.append(Transfer(channel, int(donor), int(acceptor)))
    return transfers


def _moves(shells: list[int], occupations: Array) -> list[tuple[tuple[int, ...], tuple[float, ...]]]:
    """Combine each ordered pair of shells with each falling pair of occupations."""
    falling = [pair for pair in permutations(np.unique(occupations), 2) if pair[0] > pair[1]]
    return [(pair, counts) for pair in permutations(shells, 2) for counts in falling]
