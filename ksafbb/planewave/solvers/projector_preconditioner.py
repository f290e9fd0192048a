"""Corrects the preconditioner near the nuclei, where H - eS is far from the kinetic energy.

An ultrasoft or PAW atom has states of almost no norm, which are soft, and states of a large one, which are stiff. With
K the plain preconditioner, K + K B C B* K acts as 1 / |H - eS| on the functions K B of each atom. This extends Hasnip
and Pickard's correction for S (CPC 174, 24, 2006) to H.
"""

import numpy as np

from ...core.harmonics import expand_shells
from ...stiefel.algebra import Array, Blocks, adjoint, matrix_power
from ..basis.atom_centred import AtomCentred, Group
from ..basis.projectors import Projectors
from ..basis.stacks import first_member
from ..energy.hamiltonian import Hamiltonian
from .preconditioner import SHIFT

_LEAST, _MOST = 0.25, 30.0  # factors on K. The first leaves room for the atoms' overlap, so that K stays positive
_DEPENDENT = 1e-5


def _spherical(projectors: Projectors, species: int, matrix: Array) -> Array:
    """Average a matrix over m and any spin, and return it between the shells."""
    ls = projectors.groups[species].radials.ls
    shells, lms = expand_shells(ls)
    unit, spinor = projectors.spinless(species, np.eye(len(lms))), len(matrix) // len(lms)
    members = np.equal.outer(np.arange(len(ls)), np.repeat(shells, spinor))
    members = members / np.sqrt(members @ unit.diagonal().real)[:, None]
    is_same = np.kron(np.equal.outer(lms, lms), np.eye(spinor))
    return members @ (projectors.within_j(species, matrix).real * is_same) @ members.T


def _correction(hamiltonian: Array, overlap: Array, plain: Array, top: float) -> Array:
    """Compute C from the matrices of H, S and 1 / K between the functions K B."""
    scale = 1 / np.sqrt(np.maximum(plain.diagonal(), 1e-30))
    values, vectors = np.linalg.eigh(plain * np.outer(scale, scale))
    frame = scale[:, None] * vectors[:, values > _DEPENDENT] / np.sqrt(values[values > _DEPENDENT])
    shifted, weight = (frame.T @ matrix @ frame for matrix in (hamiltonian - top * overlap, SHIFT * overlap))
    factors, modes = np.linalg.eigh(
        matrix_power(shifted @ shifted + weight @ weight + 1e-8 * np.eye(len(weight)), -0.5)
    )
    return (frame @ modes) * (np.clip(factors, _LEAST, _MOST) - 1) @ (frame @ modes).T


def projector_corrections(hamiltonian: Hamiltonian, top: float) -> Blocks:
    """Compute C for each species, from its first atom at one k-point. `top` is the highest occupied level."""
    ks = hamiltonian.ks
    stack, algebra, corrections = first_member(ks.basis.stacks[0]), ks.basis.layout.algebra, []
    inverse = np.sqrt(stack.spheres.kinetic**2 + SHIFT**2).astype(np.float32)[..., None]
    for species, (group, pseudo) in enumerate(zip(ks.projectors.groups, ks.projectors.pseudos, strict=True)):
        one_atom = AtomCentred(
            stack.spheres.scalar, [Group(group.radials, group.atoms[:1])], ks.model.structure.fractions
        )
        projectors = np.ascontiguousarray(adjoint(one_atom.bras(stack.spheres.dtype(single=True))))
        projectors = stack.spheres.for_each_spin(projectors)
        functions = projectors / inverse
        matrices = *hamiltonian.subspace(stack, functions, np.zeros((1, 0), int)), algebra.gram(functions, projectors)
        h, s, plain = (_spherical(ks.projectors, species, matrix[0]) for matrix in matrices)
        corrections.append(ks.projectors.spinless(species, pseudo.between_projectors(_correction(h, s, plain, top))))
    return ks.basis.layout.world.broadcast(corrections)
