"""Computes the density of orbitals, and the energy and the potential of a density."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...stiefel.algebra import Array, Blocks
from ...stiefel.low_rank import LowRankGrassmann
from ..fields.field import Field, PotentialSum
from .kohn_sham import KohnSham


class Density(NamedTuple):
    """Holds all that the potential depends on. Every array has spin as its first axis."""

    field: Field  # of the valence electrons, augmentation included
    occupancies: Blocks  # of each augmented species' projectors, with axes (spin, atom, i, j)
    auxiliary: Mapping[str, Array] = {}  # by the name of its term: tau, or DFT+U's occupation matrices


class Potential(NamedTuple):
    """Holds what the Hamiltonian needs of the density."""

    local: Array  # on the smooth grid, with axes (spin, *mesh)
    couplings: list[Blocks]  # the projectors' D, for each channel and then each species
    star_amplitudes: Array | None  # the local potential on the dense grid, if that has stars
    auxiliary: Mapping[str, Array] = {}  # by the name of its term


def _symmetrised(ks: KohnSham, matrices: Blocks) -> Blocks:
    """Average each augmented species' matrices between projectors over the space group."""
    groups = [ks.projectors.groups[index] for index in ks.projectors.augmented]
    pairs = zip(groups, matrices, strict=True)
    return [ks.basis.symmetry.matrices(group.atoms, group.radials.ls, own) for group, own in pairs]


def _occupancies(ks: KohnSham, joined: Array) -> Blocks:
    """Sum the occupancies over the pools, and symmetrise them. `joined` has all species' end to end, for each spin."""
    projectors = ks.projectors
    groups = [projectors.groups[index] for index in projectors.augmented]
    shapes = [(len(group.atoms), len(group.ls), len(group.ls)) for group in groups]
    pieces = np.split(ks.basis.layout.across.sum(joined), np.cumsum(np.prod(shapes, axis=1))[:-1], axis=1)
    return _symmetrised(ks, [piece.reshape(len(joined), *shape) for piece, shape in zip(pieces, shapes, strict=True)])


def density_of(ks: KohnSham, orbitals: Sequence[Array], occupations: Blocks) -> Density:
    """Compute the symmetrised density, from one block of orbitals for each stack."""
    basis, spin = ks.basis, ks.model.spin
    matrices: list[Any] = [None] * len(orbitals)  # each stack's part of the occupancies

    def part(block: int) -> Array:
        stack, constraint, x, f = basis.stacks[block], ks.constraints[block], orbitals[block], occupations[block]
        if isinstance(constraint, LowRankGrassmann):
            found = ks.projectors.occupancies(stack, constraint.reduced(x), f)
            matrices[block] = np.hstack([own.reshape(len(own), -1) for own in found])
        return spin.from_channel(stack.spin, ks.real_space.density(stack, x, f))

    smooth = ks.real_space.unpermuted(basis.layout.world.sum(basis.schedule.add_up(part, range(len(orbitals)))))
    occupancies = _occupancies(ks, np.sum(matrices, axis=0)) if ks.projectors.augmented else []
    augmentation = sum(term.charge(occupancies, smooth) for term in ks.terms.occupancy)
    auxiliary = {term.name: term.auxiliary_density(orbitals, occupations) for term in ks.terms.auxiliary}
    return Density(basis.double_grid.to_dense(smooth, augmentation), occupancies, auxiliary)


def potential_of(ks: KohnSham, density: Density) -> tuple[dict[str, float], Potential]:
    """Return the energies of the terms that depend on the density, and their potential."""
    total, auxiliary = PotentialSum(density.field), {}
    energies = {term.name: term.evaluate(density.field, total) for term in ks.terms.density}
    for term in ks.terms.auxiliary:
        energies[term.name], auxiliary[term.name] = term.evaluate(density.field, density.auxiliary[term.name], total)
    local, star_amplitudes = ks.basis.double_grid.to_smooth(total)

    additions = [np.zeros(matrices.shape) for matrices in density.occupancies]
    for on_atoms in ks.terms.occupancy:
        assert star_amplitudes is not None
        if (energy := on_atoms.evaluate(density.occupancies, star_amplitudes, additions)) is not None:
            energies[on_atoms.name] = energy
    couplings = ks.terms.nonlocal_pseudopotential.couplings(_symmetrised(ks, additions))
    return energies, Potential(local, couplings, star_amplitudes, auxiliary)
