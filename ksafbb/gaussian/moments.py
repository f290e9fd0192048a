"""Magnetic moments of atoms: those that a start is given, and those that a result has."""

from typing import Any

import numpy as np
from pyscf import scf
from scipy.linalg import block_diag

from ..core.convert import is_cell
from ..stiefel.algebra import Array, matrix_power
from .form import Form

_KEPT = 0.1  # the share of an initial moment that a density must still have
_MAGNETIC = 0.25  # the share of the largest initial moment from which an atom counts as magnetic


def stated(mol: Any) -> Array:
    moments = np.array(mol.magmom if mol.magmom is not None and len(mol.magmom) else np.zeros(mol.natm), float)
    if not moments.any():
        return np.zeros(mol.natm)
    if moments.shape != (mol.natm,) or not np.isfinite(moments).all():
        raise ValueError("magmom must have one finite number for each atom, since spin is collinear")
    return moments


def are_opposed(moments: Array) -> bool:
    return bool((moments > 0).any() and (moments < 0).any())


def needs_two_spins(mol: Any) -> bool:
    return bool(mol.spin) or are_opposed(stated(mol))


def summing_to(moments: Array, spin: int) -> Array:
    """`spin` fixes the sum, and each atom takes up the difference in proportion to its moment."""
    if not moments.any() or not (spin or are_opposed(moments)):
        return np.zeros(len(moments))
    return moments + (spin - moments.sum()) * abs(moments) / abs(moments).sum()


def _by_atom(mol: Any, populations: Array) -> Array:
    return np.array([populations[start:stop].real.sum() for start, stop in mol.aoslice_by_atom()[:, 2:]])


def follow(found: Array, moments: Array) -> bool:
    magnetic = abs(moments) >= _MAGNETIC * abs(moments).max()
    return bool((found[magnetic] / moments[magnetic] > _KEPT).all())


def has_pattern(mol: Any, dm: Array, s1e: Array, moments: Array) -> bool:
    return follow(_by_atom(mol, np.einsum("pq,qp->p", dm[0] - dm[1], s1e)), moments)


def polarised(mol: Any, dm: Array, s1e: Array, moments: Array) -> Array:
    """Both spins' densities, with the sum of those in `dm`. Each atom's moment goes first into its open shells."""
    total = np.reshape(dm, (-1, *s1e.shape)).sum(axis=0).real
    regular = s1e + 1e-8 * np.eye(len(s1e))
    root, inverse_root = matrix_power(regular, 0.5), matrix_power(regular, -0.5)
    lowdin, spin = root @ total @ root, np.zeros_like(total)
    for moment, (start, stop) in zip(moments, mol.aoslice_by_atom()[:, 2:], strict=True):
        filled, orbitals = np.linalg.eigh(lowdin[start:stop, start:stop])
        room = np.minimum(filled, 2 - filled).clip(0)
        unpaired = room * min(1.0, abs(moment) / (room.sum() + 1e-12))
        unpaired += (abs(moment) - unpaired.sum()) * filled / (filled.sum() + 1e-12)
        spin[start:stop, start:stop] = np.sign(moment) * (orbitals * unpaired) @ orbitals.T
    spin = inverse_root @ spin @ inverse_root
    return np.array([total + spin, total - spin]) / 2


def free_atom(mol: Any, label: str, size: float) -> Array:
    """The total and the spin density of a neutral atom, in the high-spin state nearest to a moment of `size`."""
    atom = mol.copy().set(atom=[(label, (0, 0, 0))], charge=0, spin=None, magmom=[], symmetry=False, verbose=0)
    atom.set(_nelectron=None, output=None, basis=mol._basis, ecp=mol._ecp, pseudo=mol._pseudo).build(False, False)
    count = atom.nelectron
    possible = range(count % 2, min(count, 2 * atom.nao - count) + 1, 2)
    atom.spin = min((spin for spin in possible if spin), key=lambda spin: abs(spin - size - 1e-3), default=0)
    if not size or not atom.spin:
        total = scf.hf.init_guess_by_minao(atom) if count else np.zeros((atom.nao,) * 2)
        return np.array([total, total * size / max(count, 1)])
    up, down = scf.uhf.UHF(atom).run(conv_tol=1e-4, max_cycle=20, chkfile=None).make_rdm1()
    return np.array([up + down, (up - down) * size / atom.spin])


def of_free_atoms(mol: Any, moments: Array) -> Array:
    """Both spins' densities. A spherical guess's d levels are in an order that would lose the moments at once."""
    kinds = [(mol.atom_symbol(atom), abs(moment)) for atom, moment in enumerate(moments)]
    solved = {kind: free_atom(mol, *kind) for kind in set(kinds)}
    total = block_diag(*(solved[kind][0] for kind in kinds))
    spin = block_diag(*(np.sign(moment) * solved[kind][1] for kind, moment in zip(kinds, moments, strict=True)))
    return np.array([total + spin, total - spin]) / 2


def check_symmetry(mol: Any, moments: Array) -> None:
    """Atoms that the point group exchanges share its adapted functions, and so must share their moment."""
    of_function = np.repeat(moments, np.diff(mol.aoslice_by_atom()[:, 2:]).ravel())
    for adapted in mol.symm_orb if mol.symmetry else ():
        if any(np.ptp(of_function[abs(column) > 1e-6]) > 1e-6 for column in adapted.T):
            raise ValueError(
                f"the initial moments in magmom break the point group {mol.groupname}: set the Mole's symmetry to False"
            )


def of_density(mf: Any, dm: Array) -> Array:
    """Mulliken's N_up - N_down of each atom."""
    mol, form = mf.mol, Form(mf)
    if not mol.natm or (form.capacity == 2 and not form.open_shell):
        return np.zeros(mol.natm)
    if form.is_spinor:
        to_spins = np.vstack(mol.sph2spinor_coeff())
        dm = to_spins @ dm @ to_spins.conj().T
    size = dm.shape[-1] // 2
    is_generalised = form.spins == 1 and not form.open_shell
    spin = dm[..., :size, :size] - dm[..., size:, size:] if is_generalised else dm[0] - dm[1]
    if form.has_kpoint_symmetry:
        spin, overlap = mf.kpts.transform_dm(spin), mol.pbc_intor("int1e_ovlp", kpts=mf.kpts.kpts)
    elif form.is_spinor or (is_generalised and not is_cell(mol)):
        overlap = mol.intor("int1e_ovlp")
    else:
        overlap = np.asarray(mf.get_ovlp())[..., : spin.shape[-1], : spin.shape[-1]]
    populations = np.einsum("...pq,...qp->...p", spin, np.asarray(overlap))
    moments = _by_atom(mol, populations.reshape(-1, spin.shape[-1]).mean(axis=0))
    # Some of PySCF's restricted classes put the open shells in the up spin whatever the sign of `spin`.
    return -moments if form.open_shell and mol.spin < 0 < moments.sum() else moments
