"""Finds the orbitals that a descent starts from, given a Hamiltonian or a density matrix."""

from typing import Any

import numpy as np
from pyscf import lib

from ...stiefel.algebra import Array
from ..fock.builder import FockBuilder
from ..orbitals.channels import ChannelLayout, Orbitals
from ..orbitals.occupations import aufbau_occupations, why_invalid

_NEARLY_WHOLE = 0.2  # electrons by which a natural occupation may miss a whole number
_MOST_SCF_STEPS = 4


def aufbau_orbitals(mf: Any, layout: ChannelLayout, hamiltonian: Any, s1e: Array, x_orth: Any) -> list[Orbitals]:
    """Diagonalise and occupy by PySCF's own rules, which know of irreps, k-points and linear dependence."""
    mo_energy, mo_coeff = mf.eig(hamiltonian, s1e, x=x_orth)
    return layout.from_pyscf(mo_coeff, mo_energy, aufbau_occupations(mf, layout, mo_energy, mo_coeff))


def aufbau_orbitals_by_irrep(
    mf: Any, layout: ChannelLayout, hamiltonian: Any, s1e: Array, x_orth: Any
) -> list[Orbitals]:
    """Diagonalise each irrep on its own, and occupy the result.

    In a linear group PySCF would give the y partners the orbitals of the x, which loses an unevenly filled shell.
    """
    with lib.temporary_env(mf.mol, groupname="C1"):
        mo_energy, mo_coeff = mf.eig(hamiltonian, s1e, x=x_orth)
    return layout.from_pyscf(mo_coeff, mo_energy, aufbau_occupations(mf, layout, mo_energy, mo_coeff))


def _hamiltonian_shape(layout: ChannelLayout, s1e: Array) -> tuple[int, ...]:
    return (2, *np.shape(s1e)) if layout.spins == 2 else np.shape(s1e)


def natural_orbitals(builder: FockBuilder, layout: ChannelLayout, dm: Any, x_orth: Any) -> list[Orbitals] | None:
    """Return the natural orbitals of a density that is nearly one determinant, and otherwise None.

    They keep the state that the density describes, whereas its Fock matrix could lead to another.
    """
    s1e = np.asarray(builder.s1e)
    dm = np.asarray(dm)
    if layout.is_restricted_open and dm.ndim == s1e.ndim + 1:
        dm = dm[0] + dm[1]
    if dm.shape != _hamiltonian_shape(layout, s1e):
        return None
    # The levels of -SDS are minus the natural occupations.
    channels = aufbau_orbitals_by_irrep(builder.mf, layout, -s1e @ dm @ s1e, builder.s1e, x_orth)
    is_determinant = all(abs(orbitals.levels + orbitals.occupations).max() < _NEARLY_WHOLE for orbitals in channels)
    return channels if is_determinant else None


def random_density(mf: Any, layout: ChannelLayout, s1e: Array, x_orth: Any, seed: int) -> Array:
    """Return the density matrix of a random Hamiltonian's lowest states."""
    noise = np.random.default_rng(seed).standard_normal(_hamiltonian_shape(layout, s1e))
    hamiltonian = np.asarray(s1e) @ (noise + noise.swapaxes(-1, -2)) @ np.asarray(s1e)
    return layout.density_matrix_of(mf, aufbau_orbitals(mf, layout, hamiltonian, s1e, x_orth))


def with_valid_occupations(
    builder: FockBuilder, layout: ChannelLayout, channels: list[Orbitals], x_orth: Any
) -> list[Orbitals]:
    """Return orbitals whose occupations describe a state of the system, or raise ValueError.

    A guess's levels can be in an order that fits no symmetric k-point mesh. A few SCF steps may put that right.
    """
    mf = builder.mf
    for steps_left in reversed(range(_MOST_SCF_STEPS if layout.has_kpoint_symmetry else 1)):
        reason = why_invalid(mf, layout, channels, builder.s1e)
        if not reason:
            return channels
        if steps_left:
            fock = builder(layout.density_matrix_of(mf, channels)).fock
            channels = aufbau_orbitals(mf, layout, fock, builder.s1e, x_orth)
    raise ValueError(reason)
