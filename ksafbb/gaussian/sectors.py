"""Sectors: the subspaces (spin x k-point x irrep) that no step mixes. Each is one block of the point."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ..core.convert import is_cell
from ..stiefel.algebra import Array, Blocks, adjoint
from .form import Orbitals

_ONE_DIMENSIONAL = (0, 1, 4, 5)  # PySCF's numbers for the sigma irreps of a linear molecule


class Sector(NamedTuple):
    """The orbitals are bases @ X, so that X*X = I is C*SC = I."""

    channel: int
    irreps: Array  # several where degenerate partners share their coefficients; empty without symmetry
    bases: Array  # (partner, AO, orbital), orthonormal in the overlap
    occupations: Array  # of X's columns, falling

    def reduce(self, matrix: Array) -> Array:
        """An AO matrix in this sector, averaged over the partners."""
        return np.mean([adjoint(basis) @ matrix @ basis for basis in self.bases], axis=0)


def _family(irrep: int, group: str) -> int:
    """The same for the partners in a degenerate irrep."""
    if group in ("Dooh", "Coov") and irrep not in _ONE_DIMENSIONAL:
        return irrep & ~1
    return irrep // 100 if group == "SO3" else irrep


def _sector(channel: int, orbitals: Orbitals, irrep: int | None) -> Sector:
    members = np.arange(len(orbitals.levels)) if irrep is None else np.flatnonzero(orbitals.irreps == irrep)
    members = members[np.argsort(-orbitals.occupations[members], kind="stable")]
    occupations = orbitals.occupations[members]
    irreps = np.array([] if irrep is None else [irrep], int)
    return Sector(channel, irreps, orbitals.coefficients[:, members][None], occupations[occupations > 0])


def _tied(family: list[Sector], mol: Any) -> Sector:
    """One sector whose partners are the first one's images."""
    adapted = dict(zip(mol.irrep_id, mol.symm_orb, strict=True))
    irreps = np.concatenate([sector.irreps for sector in family])
    radial = adjoint(adapted[irreps[0]]) @ family[0].bases[0]
    return family[0]._replace(irreps=irreps, bases=np.array([adapted[irrep] @ radial for irrep in irreps]))


def divide(channels: list[Orbitals], mol: Any) -> list[Sector]:
    """Sectors whose bases are the given orbitals, the occupied ones first."""
    if channels[0].irreps is None:
        return [_sector(channel, orbitals, None) for channel, orbitals in enumerate(channels)]
    families, group = defaultdict(list), "" if is_cell(mol) else mol.groupname
    for channel, orbitals in enumerate(channels):
        for irrep in np.unique(np.asarray(orbitals.irreps)):
            families[channel, _family(irrep, group)].append(_sector(channel, orbitals, irrep))
    # Partners stay degenerate only while every shell is evenly filled.
    even = all(np.array_equal(s.occupations, family[0].occupations) for family in families.values() for s in family)
    if even and len(channels[0].coefficients) == mol.nao:
        return [_tied(family, mol) if len(family) > 1 else family[0] for family in families.values()]
    return [sector for family in families.values() for sector in family]


def assemble(sectors: list[Sector], frames: Blocks, levels: Blocks, occupations: Blocks) -> list[Orbitals]:
    """Each channel's orbitals, by falling occupation and then by rising level, from a unitary frame in each sector."""
    pieces = defaultdict(list)
    for sector, frame, e, f in zip(sectors, frames, levels, occupations, strict=True):
        for basis, irrep in zip(sector.bases, sector.irreps if len(sector.irreps) else [0], strict=True):
            pieces[sector.channel].append(
                (basis @ frame, e, np.append(f, np.zeros(len(e) - len(f))), np.full(len(e), irrep))
            )
    channels = []
    for channel in sorted(pieces):
        c, e, f, irreps = (np.concatenate(parts, axis=-1) for parts in zip(*pieces[channel], strict=True))
        order = np.lexsort((e.round(9), -f))
        largest = c[abs(c).argmax(axis=0), np.arange(len(e))]
        c = c * (abs(largest) / largest)
        channels.append(Orbitals(c[:, order], e[order], f[order], irreps[order] if len(sectors[0].irreps) else None))
    return channels


def configuration(channels: list[Orbitals]) -> tuple:
    """Which occupations each channel holds in each irrep."""
    return tuple(
        tuple(
            sorted(
                (0 if o.irreps is None else int(o.irreps[i]), o.occupations[i]) for i in np.flatnonzero(o.occupations)
            )
        )
        for o in channels
    )
