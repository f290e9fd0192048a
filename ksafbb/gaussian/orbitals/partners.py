"""Pairs the x and y partners of a linear molecule's degenerate irreps, as PySCF's CASSCF and FCI need them."""

from typing import Any

import numpy as np

from ...core.convert import is_cell
from ...stiefel.algebra import Array, adjoint
from .channels import ChannelLayout, Orbitals
from .sectors import multiplet_of

_SAME_DENSITY = 3e-5  # in the orthonormal basis. PySCF's default tolerance leaves as much


def _partner_columns(orbitals: Orbitals, mol: Any) -> list[tuple[Array, Array]]:
    """Index the two partners' orbitals for each degenerate irrep. The partner with more electrons comes first."""
    if orbitals.irreps is None or is_cell(mol) or mol.groupname not in ("Dooh", "Coov"):
        return []
    multiplets: dict[int, list[Array]] = {}
    for irrep in np.unique(orbitals.irreps):
        multiplets.setdefault(multiplet_of(irrep, mol.groupname), []).append(np.flatnonzero(orbitals.irreps == irrep))
    pairs = [sorted(columns, key=lambda own: -orbitals.occupations[own].sum()) for columns in multiplets.values()]
    return [(pair[0], pair[1]) for pair in pairs if len(pair) == 2 and len(pair[0]) == len(pair[1])]


def _images(orbitals: Orbitals, fuller: Array, emptier: Array, mol: Any) -> Array:
    """Return orbitals of the emptier partner's irrep that have the fuller one's radial coefficients."""
    assert orbitals.irreps is not None
    adapted = dict(zip(mol.irrep_id, mol.symm_orb, strict=True))
    source, target = adapted[orbitals.irreps[fuller[0]]], adapted[orbitals.irreps[emptier[0]]]
    return target @ adjoint(source) @ orbitals.coefficients[:, fuller]


def _can_pair(orbitals: Orbitals, fuller: Array, emptier: Array, mol: Any, s1e: Array) -> bool:
    """Tell whether the images of the fuller partner's orbitals have the density of the emptier one's."""
    overlap = adjoint(orbitals.coefficients[:, emptier]) @ s1e @ _images(orbitals, fuller, emptier, mol)
    occupations = orbitals.occupations[emptier]
    return bool(abs(overlap * occupations @ adjoint(overlap) - np.diag(occupations)).max() < _SAME_DENSITY)


def with_paired_partners(layout: ChannelLayout, channels: list[Orbitals], mol: Any, s1e: Array) -> list[Orbitals]:
    """Give both partners the radial coefficients of the fuller one, as PySCF does, if that keeps the density.

    Only restricted open-shell orbitals are changed. The others stay canonical, since MP2 and TDDFT rely on that.
    """
    if not layout.is_restricted_open:
        return channels
    orbitals = channels[0]
    pairs = _partner_columns(orbitals, mol)
    is_even = all(np.array_equal(orbitals.occupations[x], orbitals.occupations[y]) for x, y in pairs)
    if is_even or not all(_can_pair(orbitals, *pair, mol, s1e) for pair in pairs):
        return channels
    assert orbitals.irreps is not None
    coefficients, levels, occupations = orbitals.coefficients.copy(), orbitals.levels.copy(), orbitals.occupations
    for fuller, emptier in pairs:
        is_empty = occupations[emptier] == 0
        coefficients[:, emptier] = _images(orbitals, fuller, emptier, mol)
        levels[emptier[is_empty]] = levels[fuller[is_empty]]
    order = np.lexsort((levels.round(9), -occupations))
    return [Orbitals(coefficients[:, order], levels[order], occupations[order], orbitals.irreps[order])]


def has_unpaired_partners(layout: ChannelLayout, channels: list[Orbitals], mol: Any, s1e: Array) -> bool:
    """Tell whether some orbital differs from its partner's image by more than a phase."""
    for orbitals in [] if layout.is_generalised else channels:
        for fuller, emptier in _partner_columns(orbitals, mol):
            overlap = adjoint(orbitals.coefficients[:, emptier]) @ s1e @ _images(orbitals, fuller, emptier, mol)
            if (np.sort(abs(overlap), axis=0)[:-1] > _SAME_DENSITY).any():
                return True
    return False
