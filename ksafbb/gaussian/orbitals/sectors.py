"""Splits the orbitals into symmetry sectors, and joins them again.

A sector is a subspace of one spin, k-point and irrep. No step mixes two sectors, so each is one block of the
optimiser's point.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ...core.convert import is_cell
from ...stiefel.algebra import Array, Blocks, adjoint
from .channels import Orbitals

_SIGMA_IRREPS = (0, 1, 4, 5)  # PySCF's numbers for the one-dimensional irreps of a linear molecule


class Sector(NamedTuple):
    """Holds an orthonormal basis of one sector. The orbitals are C = bases @ X, so that X*X = I means C*SC = I."""

    channel: int
    irreps: Array  # several where degenerate partners share their coefficients; empty without symmetry
    bases: Array  # (partner, AO, orbital), orthonormal in the overlap
    occupations: Array  # of X's columns, falling

    def project(self, matrix: Array) -> Array:
        """Transform an AO matrix to this sector's basis, and average it over the degenerate partners."""
        return np.mean([adjoint(basis) @ matrix @ basis for basis in self.bases], axis=0)


def multiplet_of(irrep: int, group: str) -> int:
    """Return a label that the partners of a degenerate irrep share."""
    if group in ("Dooh", "Coov") and irrep not in _SIGMA_IRREPS:
        return irrep & ~1
    return irrep // 100 if group == "SO3" else irrep


def _sector(channel: int, orbitals: Orbitals, irrep: int | None) -> Sector:
    members = np.arange(len(orbitals.levels)) if irrep is None else np.flatnonzero(orbitals.irreps == irrep)
    members = members[np.argsort(-orbitals.occupations[members], kind="stable")]
    occupations = orbitals.occupations[members]
    irreps = np.array([] if irrep is None else [irrep], int)
    return Sector(channel, irreps, orbitals.coefficients[:, members][None], occupations[occupations > 0])


def _merge_partners(partners: list[Sector], mol: Any) -> Sector:
    """Merge degenerate partners into one sector, in which all have the radial coefficients of the first."""
    adapted = dict(zip(mol.irrep_id, mol.symm_orb, strict=True))
    irreps = np.concatenate([sector.irreps for sector in partners])
    radial = adjoint(adapted[irreps[0]]) @ partners[0].bases[0]
    return partners[0]._replace(irreps=irreps, bases=np.array([adapted[irrep] @ radial for irrep in irreps]))


def split_into_sectors(channels: list[Orbitals], mol: Any) -> list[Sector]:
    """Make the sectors whose bases are the given orbitals, with the occupied ones first."""
    if channels[0].irreps is None:
        return [_sector(channel, orbitals, None) for channel, orbitals in enumerate(channels)]
    group = "" if is_cell(mol) else mol.groupname
    by_multiplet = defaultdict(list)
    for channel, orbitals in enumerate(channels):
        for irrep in np.unique(np.asarray(orbitals.irreps)):
            by_multiplet[channel, multiplet_of(irrep, group)].append(_sector(channel, orbitals, irrep))
    multiplets = list(by_multiplet.values())
    # Partners stay degenerate only while every shell is evenly filled.
    is_evenly_filled = all(
        np.array_equal(sector.occupations, partners[0].occupations) for partners in multiplets for sector in partners
    )
    if is_evenly_filled and len(channels[0].coefficients) == mol.nao:
        return [_merge_partners(partners, mol) if len(partners) > 1 else partners[0] for partners in multiplets]
    return [sector for partners in multiplets for sector in partners]


def join_sectors(sectors: list[Sector], unitaries: Blocks, levels: Blocks, occupations: Blocks) -> list[Orbitals]:
    """Rotate each sector's basis by a unitary matrix, and gather the orbitals of each channel.

    They are sorted by falling occupation and then by rising level. The largest coefficient of each is made positive.
    """
    pieces = defaultdict(list)
    for sector, unitary, energies, occupied in zip(sectors, unitaries, levels, occupations, strict=True):
        filled = np.append(occupied, np.zeros(len(energies) - len(occupied)))
        for basis, irrep in zip(sector.bases, sector.irreps if len(sector.irreps) else [0], strict=True):
            pieces[sector.channel].append((basis @ unitary, energies, filled, np.full(len(energies), irrep)))
    channels = []
    for channel in sorted(pieces):
        columns = zip(*pieces[channel], strict=True)
        coefficients, energies, filled, irreps = (np.concatenate(parts, axis=-1) for parts in columns)
        order = np.lexsort((energies.round(9), -filled))
        largest = coefficients[abs(coefficients).argmax(axis=0), np.arange(len(energies))]
        coefficients = coefficients * (abs(largest) / largest)
        sorted_irreps = irreps[order] if len(sectors[0].irreps) else None
        channels.append(Orbitals(coefficients[:, order], energies[order], filled[order], sorted_irreps))
    return channels


def electron_configuration(channels: list[Orbitals]) -> tuple:
    """List the irrep and the occupation of each channel's occupied orbitals, as a key that can be compared."""

    def of_channel(orbitals: Orbitals) -> tuple:
        occupied = np.flatnonzero(orbitals.occupations)
        irreps = np.zeros(len(orbitals.occupations), int) if orbitals.irreps is None else orbitals.irreps
        return tuple(sorted((int(irreps[index]), orbitals.occupations[index]) for index in occupied))

    return tuple(map(of_channel, channels))
