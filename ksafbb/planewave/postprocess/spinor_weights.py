"""Weighs spinors: by their spin's expectation value, and on atomic orbitals that have a definite j."""

import numpy as np

from ...core.harmonics import expand_shells
from ...core.spin_angle import PAULI, spin_orbit_coefficients
from ...pseudo.description import Pseudopotential
from ...pseudo.relativistic import partners
from ...stiefel.algebra import Array
from ..basis.atom_centred import AtomCentred, Group
from ..basis.spheres import Spheres
from ..energy.kohn_sham import KohnSham


class SpinExpectation:
    """Finds <psi|sigma|psi> of each state, from -1 to 1, with the augmentation charges' part as in bands.x."""

    def __init__(self, axes: list[int]) -> None:
        self._matrices = PAULI[axes]

    def shares(self, ks: KohnSham, spheres: Spheres, functions: Array, states: Array) -> Array:
        """Return the components along the chosen Cartesian axes. Axes: (member, band, axis)."""
        components, projectors = states.reshape(len(states), -1, 2, states.shape[2]), ks.projectors
        matrices = np.einsum("mgsb,mgtb->mbst", components.conj(), components).astype(complex)
        spins = ks.basis.layout.pool.sum(np.tensordot(matrices, self._matrices, ((2, 3), (1, 2))).real.copy())
        if projectors.augmented:
            overlaps = projectors.overlaps(spheres, states)
            for axis, sigma in enumerate(self._matrices):
                charges = [projectors.within_j(n, np.kron(p.overlap, sigma)) for n, p in enumerate(projectors.pseudos)]
                spins[..., axis] += np.sum(overlaps.conj() * projectors.weigh(charges, overlaps), axis=1).real
        return spins


def _joining(pseudo: Pseudopotential) -> Array:
    """Return the matrix that joins the radial functions of both j as sum_j R_j f_j |m s>. Each axis is (orbital, s)."""
    assert pseudo.orbitals and pseudo.orbitals_by_j
    ls, js = pseudo.orbitals_by_j.ls, [shell.j or 0.0 for shell in pseudo.shells_by_j]
    rows, columns = (expand_shells(own)[0].repeat(2) for own in (ls, pseudo.orbitals.ls))
    matrix = np.zeros((len(rows), len(columns)), np.complex64)
    for joined, pair in enumerate(partners(ls, js)):
        for shell in pair:
            f = spin_orbit_coefficients((ls[shell],), (js[shell],) if len(pair) == 2 else ())
            matrix[np.ix_(rows == shell, columns == joined)] = f.transpose(1, 0, 3, 2).reshape(2 * f.shape[1], -1)
    return matrix


def with_own_radials(ks: KohnSham, spheres: Spheres, functions: Array) -> Array:
    """Give each j of the atomic spinors its own radial function, where a file has those, in place of their average."""
    structure, parts, start = ks.model.structure, [], 0
    for kind, atoms in structure.species().items():
        pseudo, size = ks.model.pseudos[kind], 2 * Group(ks.basis.free_atoms[kind].orbitals, atoms).size
        part, start = functions[..., start : start + size], start + size
        if pseudo.orbitals_by_j:
            bras = AtomCentred(spheres.scalar, [Group(pseudo.orbitals_by_j, atoms)], structure.fractions).bras(
                part.dtype
            )
            by_j = spheres.for_each_spin(bras.conj().swapaxes(1, 2))
            part = (by_j.reshape(*part.shape[:2], len(atoms), -1) @ _joining(pseudo)).reshape(part.shape)
        parts.append(part)
    return np.concatenate(parts, axis=2)
