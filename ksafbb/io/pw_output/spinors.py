"""Lays out what pw.x prints of noncollinear spin: the atoms' vector moments, and DFT+U's matrices over spin."""

from collections.abc import Iterator

import numpy as np

from ...core.spin_angle import PAULI
from ...stiefel.algebra import Array
from ..pw_input.moments import angles_of
from ..pw_save.record import Crystal
from .frame import indented
from .summary import row

_RULE = "\n " + 78 * "=" + "\n"


def vector_moments(crystal: Crystal, sites: Array) -> str:
    """Give each atom's block. A row of `sites` holds a sphere's radius, its charge and its moment."""
    text = _RULE
    for atom, (place, site) in enumerate(zip(crystal.positions / crystal.alat, sites, strict=True), 1):
        (radius, charge), moment = site[:2], site[2:]
        polar = np.append(np.linalg.norm(moment), angles_of(moment.round(9)))
        lines = indented(
            f"atom number {atom:4d} relative position : {row(place, 9, 4)}",
            f"charge : {charge:12.6f}  (integrated on a sphere of radius {radius / crystal.alat:5.3f})",
            f"magnetization :      {row(moment, 12, 6)}",
            f"magnetization/charge:{row(moment / charge, 12, 6)}",
            f"polar coord.: r, theta, phi [deg] : {row(polar, 12, 6)}",
        )
        text += lines + _RULE
    return text


def hubbard_lines(atom: int, matrices: Array) -> Iterator[str]:
    """Describe one atom's occupations, which have the axes (spin, spin, m, m)."""
    by_spin, whole = np.trace(matrices, axis1=2, axis2=3), np.block([[*blocks] for blocks in matrices])
    traces = by_spin.diagonal().real
    yield f"Tr[ns({atom:3d})] (up, down, total) = {row(np.append(traces, traces.sum()), 9, 5)}"
    yield from ("eigenvalues:", row(np.linalg.eigvalsh(whole), 7, 3))
    yield from ("occupations, | n_(i1, i2)^(sigma1, sigma2) |:", *(row(entries, 7, 3) for entries in abs(whole)))
    yield f"Atomic magnetic moment mx, my, mz = {row(np.einsum('xst,ts->x', PAULI, by_spin).real, 12, 6)}"
