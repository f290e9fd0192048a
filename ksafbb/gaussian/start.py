"""The first orbitals, from a density matrix."""

from typing import Any

import numpy as np
from pyscf import lib

from ..stiefel.algebra import Array
from . import filling
from .fock import FockBuilder
from .form import Form, Orbitals

_NEARLY_WHOLE = 0.2  # electrons by which a natural occupation may miss a whole number
_MOST_SCF_STEPS = 4


def filled(mf: Any, form: Form, hamiltonian: Any, s1e: Array, x_orth: Any) -> list[Orbitals]:
    """Eigenvectors and occupations by PySCF's own rules, which know of irreps, k-points and linear dependence."""
    return _occupied(mf, form, *mf.eig(hamiltonian, s1e, x=x_orth))


def filled_apart(mf: Any, form: Form, hamiltonian: Any, s1e: Array, x_orth: Any) -> list[Orbitals]:
    """In a linear group PySCF gives the y partners the orbitals of the x, which loses an unevenly filled shell."""
    with lib.temporary_env(mf.mol, groupname="C1"):
        mo_energy, mo_coeff = mf.eig(hamiltonian, s1e, x=x_orth)
    return _occupied(mf, form, mo_energy, mo_coeff)


def _occupied(mf: Any, form: Form, mo_energy: Any, mo_coeff: Any) -> list[Orbitals]:
    return form.channels(mo_coeff, mo_energy, filling.occupations(mf, filling.untied(form, mo_energy), mo_coeff))


def _matrix_shape(form: Form, s1e: Array) -> tuple[int, ...]:
    return (2,) * (form.spins == 2) + np.shape(s1e)


def natural_orbitals(builder: FockBuilder, form: Form, dm: Any, x_orth: Any) -> list[Orbitals] | None:
    """Those of a density that is nearly one determinant. Its Fock matrix could lead to another state."""
    s1e, dm = np.asarray(builder.s1e), np.asarray(dm)
    if form.open_shell and dm.ndim == s1e.ndim + 1:
        dm = dm[0] + dm[1]
    if dm.shape != _matrix_shape(form, s1e):
        return None
    channels = filled_apart(builder.mf, form, -s1e @ dm @ s1e, builder.s1e, x_orth)  # levels are minus occupations
    return channels if all(abs(c.levels + c.occupations).max() < _NEARLY_WHOLE for c in channels) else None


def random_density(mf: Any, form: Form, s1e: Array, x_orth: Any, seed: int) -> Array:
    noise = np.random.default_rng(seed).standard_normal(_matrix_shape(form, s1e))
    channels = filled(mf, form, np.asarray(s1e) @ (noise + noise.swapaxes(-1, -2)) @ np.asarray(s1e), s1e, x_orth)
    mo_coeff, _, mo_occ = form.arrays(channels)
    return form.density(mf, mo_coeff, mo_occ)


def sound_filling(builder: FockBuilder, form: Form, channels: list[Orbitals], x_orth: Any) -> list[Orbitals]:
    """A guess's levels can be in an order that no filling of a symmetric mesh fits. SCF steps may put that right."""
    mf = builder.mf
    for steps_left in reversed(range(_MOST_SCF_STEPS if form.has_kpoint_symmetry else 1)):
        if not (reason := filling.flaw(mf, form, channels, builder.s1e)):
            return channels
        if steps_left:
            mo_coeff, _, mo_occ = form.arrays(channels)
            channels = filled(mf, form, builder(form.density(mf, mo_coeff, mo_occ)).fock, builder.s1e, x_orth)
    raise ValueError(reason)
