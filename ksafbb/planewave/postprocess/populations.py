"""Counts the electrons in each atomic orbital, by Löwdin's population analysis."""

from typing import Any

import numpy as np

from ...stiefel.algebra import Array
from ..energy.kohn_sham import KohnSham
from ..solvers.objective import Orbitals
from .projections import Projection, SpinProjection, atomic_orbitals, grouped


def _by_orbital(ks: KohnSham, orbitals: Orbitals, count: int) -> Array:
    """Add up the filled states' shares in each of the `count` atomic orbitals. Axes: (spin, orbital)."""
    shares = Projection(ks, {place: [place] for place in range(count)}).of_ground_state(ks, orbitals.coefficients)
    electrons = np.zeros((ks.model.spin.channels, count))
    for (spin, k), occupations, own in zip(ks.basis.channels, orbitals.occupations, shares, strict=True):
        electrons[spin] += ks.basis.kpoints.weights[k] * occupations @ own
    return electrons


def _vector_moments(ks: KohnSham, orbitals: Orbitals, groups: dict[Any, list[int]]) -> dict[Any, list[float]]:
    """Add up the spinors' moments in each shell. `groups` is keyed by the atom and the shell's number."""
    if not ks.model.spin.is_polarised:
        return {key: [0.0] * 3 for key in groups}
    shares = SpinProjection(ks, groups).of_ground_state(ks, orbitals.coefficients)
    sums = sum(w * f @ own for w, f, own in zip(ks.basis.kpoints.weights, orbitals.occupations, shares, strict=True))
    atoms, numbers = np.transpose([*groups])
    table = np.zeros((numbers.max() + 1, 4, atoms.max() + 1, 1, 1))  # each shell turns as an s shell's matrix does
    table[numbers, 1:, atoms, 0, 0] = np.reshape(sums, (-1, 3))
    table = np.array([ks.basis.symmetry.matrices(np.arange(atoms.max() + 1), (0,), own) for own in table])
    return dict(zip(groups, table[numbers, 1:, atoms, 0, 0].tolist(), strict=True))


def populations(ks: KohnSham, orbitals: Orbitals) -> list[dict[str, Any]]:
    """Describe each shell of each atom: its electrons, their moment, and those of each m with an axis for spin."""
    if not (atomic := atomic_orbitals(ks)):
        return []
    electrons, shells = _by_orbital(ks, orbitals, len(atomic)), []
    groups = grouped(atomic, lambda orbital: (orbital.atom, orbital.number))
    vectors = _vector_moments(ks, orbitals, groups) if ks.model.spin.spinor == 2 else {}
    for key, places in sorted(groups.items()):
        first, by_spin = atomic[places[0]], electrons[:, places].sum(axis=1)
        shells.append(
            {"atom": first.atom, "symbol": first.symbol, "shell": first.shell, "l": first.letter}
            | {"electrons": float(by_spin.sum()), "moment": vectors.get(key, float(by_spin[0] - by_spin[-1]))}
            | {"m": {atomic[place].harmonic: electrons[:, place].tolist() for place in places}}
        )
    return shells


def net_charges(ion_charges: Array, shells: list[dict[str, Any]]) -> Array:
    """Subtract the electrons in each atom's shells from the charge of its ion."""
    atoms, electrons = (np.array([shell[key] for shell in shells]) for key in ("atom", "electrons"))
    return ion_charges - np.bincount(atoms.astype(int), electrons, len(ion_charges))
