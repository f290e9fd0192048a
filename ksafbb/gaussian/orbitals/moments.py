"""Builds starting densities that have given atomic magnetic moments, and measures the moments of a density."""

from typing import Any

import numpy as np
from pyscf import scf
from scipy.linalg import block_diag

from ...core.convert import is_cell
from ...stiefel.algebra import Array, matrix_power
from .channels import ChannelLayout

_KEPT_SHARE = 0.1  # of an initial moment, which a density must still have to count as keeping it
_MAGNETIC_SHARE = 0.25  # of the largest initial moment, from which an atom counts as magnetic


def atom_of_each_ao(mol: Any) -> Array:
    return np.repeat(np.arange(mol.natm), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel())


def lowdin_roots(s1e: Array) -> tuple[Array, Array]:
    """Return S^1/2 and S^-1/2, which lead to Löwdin's orthonormal basis and back."""
    regularised = s1e + 1e-8 * np.eye(len(s1e))
    return matrix_power(regularised, 0.5), matrix_power(regularised, -0.5)


def initial_moments(mol: Any) -> Array:
    """Read and check `mol.magmom`."""
    moments = np.array(mol.magmom if mol.magmom is not None and len(mol.magmom) else np.zeros(mol.natm), float)
    if not moments.any():
        return np.zeros(mol.natm)
    if moments.shape != (mol.natm,) or not np.isfinite(moments).all():
        raise ValueError("magmom must have one finite number for each atom, since spin is collinear")
    return moments


def have_both_signs(moments: Array) -> bool:
    return bool((moments > 0).any() and (moments < 0).any())


def needs_two_spins(mol: Any) -> bool:
    return bool(mol.spin) or have_both_signs(initial_moments(mol))


def adjusted_to_spin(moments: Array, spin: int) -> Array:
    """Make the moments sum to `spin`. Each atom takes up the difference in proportion to its moment."""
    if not moments.any() or not (spin or have_both_signs(moments)):
        return np.zeros(len(moments))
    return moments + (spin - moments.sum()) * abs(moments) / abs(moments).sum()


def _sum_by_atom(mol: Any, populations: Array) -> Array:
    return np.array([populations[start:stop].real.sum() for start, stop in mol.aoslice_by_atom()[:, 2:]])


def keep_pattern(found: Array, initial: Array) -> bool:
    """Tell whether every magnetic atom has kept the sign, and a part of the size, of its initial moment."""
    magnetic = abs(initial) >= _MAGNETIC_SHARE * abs(initial).max()
    return bool((found[magnetic] / initial[magnetic] > _KEPT_SHARE).all())


def density_keeps_pattern(mol: Any, dm: Array, s1e: Array, initial: Array) -> bool:
    return keep_pattern(_sum_by_atom(mol, np.einsum("pq,qp->p", dm[0] - dm[1], s1e)), initial)


def polarised_density(mol: Any, dm: Array, s1e: Array, moments: Array) -> Array:
    """Share the total density of `dm` between the spins. Each atom's moment goes first into its open shells."""
    total = np.reshape(dm, (-1, *s1e.shape)).sum(axis=0).real
    root, inverse_root = lowdin_roots(s1e)
    lowdin_density = root @ total @ root
    spin = np.zeros_like(total)
    for moment, (start, stop) in zip(moments, mol.aoslice_by_atom()[:, 2:], strict=True):
        occupations, orbitals = np.linalg.eigh(lowdin_density[start:stop, start:stop])
        most_unpaired = np.minimum(occupations, 2 - occupations).clip(0)
        unpaired = most_unpaired * min(1.0, abs(moment) / (most_unpaired.sum() + 1e-12))
        unpaired += (abs(moment) - unpaired.sum()) * occupations / (occupations.sum() + 1e-12)
        spin[start:stop, start:stop] = np.sign(moment) * (orbitals * unpaired) @ orbitals.T
    spin = inverse_root @ spin @ inverse_root
    return np.array([total + spin, total - spin]) / 2


def free_atom_density(mol: Any, label: str, moment: float) -> Array:
    """Return the total and the spin density matrix of a neutral atom, in the UHF state nearest to `moment` >= 0."""
    atom = mol.copy().set(atom=[(label, (0, 0, 0))], charge=0, spin=None, magmom=[], symmetry=False, verbose=0)
    atom.set(_nelectron=None, output=None, basis=mol._basis, ecp=mol._ecp, pseudo=mol._pseudo)
    atom.build(dump_input=False, parse_arg=False)
    count = atom.nelectron
    possible_spins = range(count % 2, min(count, 2 * atom.nao - count) + 1, 2)
    atom.spin = min((spin for spin in possible_spins if spin), key=lambda spin: abs(spin - moment - 1e-3), default=0)
    if not moment or not atom.spin:
        total = scf.hf.init_guess_by_minao(atom) if count else np.zeros((atom.nao,) * 2)
        return np.array([total, total * moment / max(count, 1)])
    up, down = scf.uhf.UHF(atom).run(conv_tol=1e-4, max_cycle=20, chkfile=None).make_rdm1()
    return np.array([up + down, (up - down) * moment / atom.spin])


def superposition_of_atoms(mol: Any, moments: Array) -> Array:
    """Sum the densities of high-spin free atoms. Axes: (spin, AO, AO).

    Spherical atoms would not do: their d levels are in an order that loses the moments at once.
    """
    kinds = [(mol.atom_symbol(atom), abs(moment)) for atom, moment in enumerate(moments)]
    densities = {kind: free_atom_density(mol, *kind) for kind in set(kinds)}
    total = block_diag(*(densities[kind][0] for kind in kinds))
    spin = block_diag(*(np.sign(moment) * densities[kind][1] for kind, moment in zip(kinds, moments, strict=True)))
    return np.array([total + spin, total - spin]) / 2


def check_point_group(mol: Any, moments: Array) -> None:
    """Refuse moments that differ between atoms which share a symmetry-adapted function."""
    moment_by_ao = moments[atom_of_each_ao(mol)]
    for adapted in mol.symm_orb if mol.symmetry else ():
        if any(np.ptp(moment_by_ao[abs(column) > 1e-6]) > 1e-6 for column in adapted.T):
            raise ValueError(
                f"the initial moments in magmom break the point group {mol.groupname}: set the Mole's symmetry to False"
            )


def mulliken_moments(mf: Any, dm: Array) -> Array:
    """Return N_up - N_down of each atom, by Mulliken's population analysis."""
    mol = mf.mol
    layout = ChannelLayout(mf)
    if not mol.natm or layout.is_closed_shell:
        return np.zeros(mol.natm)
    if layout.is_spinor:
        to_spins = np.vstack(mol.sph2spinor_coeff())
        dm = to_spins @ dm @ to_spins.conj().T
    size = dm.shape[-1] // 2
    spin = dm[..., :size, :size] - dm[..., size:, size:] if layout.is_generalised else dm[0] - dm[1]
    if layout.has_kpoint_symmetry:
        spin = mf.kpts.transform_dm(spin)
        overlap = mol.pbc_intor("int1e_ovlp", kpts=mf.kpts.kpts)
    elif layout.is_spinor or (layout.is_generalised and not is_cell(mol)):
        overlap = mol.intor("int1e_ovlp")
    else:
        overlap = np.asarray(mf.get_ovlp())[..., : spin.shape[-1], : spin.shape[-1]]
    populations = np.einsum("...pq,...qp->...p", spin, np.asarray(overlap))
    moments = _sum_by_atom(mol, populations.reshape(-1, spin.shape[-1]).mean(axis=0))
    # Some of PySCF's restricted classes put the open shells in the up spin whatever the sign of `spin`.
    return -moments if layout.is_restricted_open and mol.spin < 0 < moments.sum() else moments
