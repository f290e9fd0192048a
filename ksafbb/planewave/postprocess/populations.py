"""Counts the electrons in each atomic orbital, by Löwdin's population analysis."""

from typing import Any

import numpy as np

from ...stiefel.algebra import Array
from ..energy.kohn_sham import KohnSham
from ..solvers.objective import Orbitals
from .projections import Projection, atomic_orbitals, grouped


def _by_orbital(ks: KohnSham, orbitals: Orbitals, count: int) -> Array:
    """Add up the filled states' shares in each of the `count` atomic orbitals. Axes: (spin, orbital)."""
    shares = Projection(ks, {place: [place] for place in range(count)}).of_ground_state(ks, orbitals.coefficients)
    electrons = np.zeros((ks.model.spin.channels, count))
    for (spin, k), occupations, own in zip(ks.basis.channels, orbitals.occupations, shares, strict=True):
        electrons[spin] += ks.basis.kpoints.weights[k] * occupations @ own
    return electrons


def populations(ks: KohnSham, orbitals: Orbitals) -> list[dict[str, Any]]:
    """Describe each shell of each atom: its electrons, their moment, and those of each m with an axis for spin."""
    if not (atomic := atomic_orbitals(ks)):
        return []
    electrons, shells = _by_orbital(ks, orbitals, len(atomic)), []
    groups = grouped(atomic, lambda orbital: (orbital.atom, orbital.number))
    for _, places in sorted(groups.items()):
        first, by_spin = atomic[places[0]], electrons[:, places].sum(axis=1)
        shells.append(
            {"atom": first.atom, "symbol": first.symbol, "shell": first.shell, "l": first.letter}
            | {"electrons": float(by_spin.sum()), "moment": float(by_spin[0] - by_spin[-1])}
            | {"m": {atomic[place].harmonic: electrons[:, place].tolist() for place in places}}
        )
    return shells


def net_charges(ion_charges: Array, shells: list[dict[str, Any]]) -> Array:
    """Subtract the electrons in each atom's shells from the charge of its ion."""
    atoms, electrons = (np.array([shell[key] for shell in shells]) for key in ("atom", "electrons"))
    return ion_charges - np.bincount(atoms.astype(int), electrons, len(ion_charges))
