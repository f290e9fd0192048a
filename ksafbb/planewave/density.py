"""From orbitals to the density, and from the density to its energy and its potential."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..stiefel.algebra import Array, Blocks
from ..stiefel.low_rank import LowRankGrassmann
from .model import Model
from .space.field import Field, Sum


class Density(NamedTuple):
    field: Field  # of the valence electrons, augmentation included
    occupancies: Blocks  # for each augmented species, of its projectors, with axes (spin, atom, i, j)


class Potential(NamedTuple):
    """What H needs of the density."""

    local: Array  # on the orbitals' mesh, with axes (spin, *mesh)
    couplings: list[Blocks]  # D, for each spin and then each species
    firsts: Array | None  # of the stars, if there are any


def _symmetrised(model: Model, index: int, matrices: Array) -> Array:
    group = model.projectors.groups[index]
    return model.symmetry.matrices(group.atoms, group.radials.ls, matrices)


def _occupancies(model: Model, joined: Array) -> Blocks:
    """From all species' matrices end to end, for each spin."""
    projectors = model.projectors
    shapes = [(len(projectors.groups[index].atoms), *projectors.bare[index].shape) for index in projectors.augmented]
    pieces = np.split(model.layout.across.sum(joined), np.cumsum(np.prod(shapes, axis=1))[:-1], axis=1)
    return [
        _symmetrised(model, index, piece.reshape(len(joined), *shape))
        for index, piece, shape in zip(projectors.augmented, pieces, shapes, strict=True)
    ]


def density_of(model: Model, orbitals: Sequence[Array], occupations: Blocks) -> Density:
    real_space, spins = model.real_space, model.electrons.spins
    matrices: list[Any] = [None] * len(orbitals)  # each stack's part of the occupancies

    def by_spin(spin: int, values: Array) -> Array:
        return values[None] if spins == 1 else np.outer(np.arange(spins) == spin, values)

    def part(block: int) -> Array:
        stack, constraint, x, f = model.stacks[block], model.constraints[block], orbitals[block], occupations[block]
        if isinstance(constraint, LowRankGrassmann):
            found = model.projectors.occupancies(stack, constraint.reduced(x), f)
            matrices[block] = by_spin(stack.spin, np.concatenate(found, axis=None))
        return by_spin(stack.spin, real_space.density(stack, x, f))

    values = real_space.unpermuted(model.layout.world.sum(model.layout.add_up(part, range(len(orbitals)))))
    one_mesh = model.smooth_grid is model.grid
    if model.stars is None:
        return Density(Field(model.grid, model.orbits.average(values) if model.orbits else values), [])
    firsts = model.stars.reduce(model.grid.to_fourier(values) if one_mesh else model.transfer.to_dense(values))
    occupancies = _occupancies(model, sum(matrices)) if model.projectors.augmented else []
    if occupancies:
        pairs = zip(model.augmentations, occupancies, strict=True)
        firsts += model.layout.world.sum(sum(term.density(matrices, firsts.dtype) for term, matrices in pairs))
    field = Field(model.grid, waves=model.stars.expand(firsts))
    return Density(Field(model.grid, model.orbits.average(field.values)) if model.orbits else field, occupancies)


def potential_of(model: Model, density: Density) -> tuple[dict[str, float], Potential]:
    """The energies of the density's terms, and their potential."""
    total, projectors = Sum(density.field), model.projectors
    energies = {term.name: term.evaluate(density.field, total) for term in model.density_terms}
    couplings = [list(projectors.bare) for _ in total.values]
    if model.stars is None or model.orbits:
        values = model.orbits.average(total.on_mesh().values) if model.orbits else total.on_mesh().values
        if model.stars is None:
            return energies, Potential(values, couplings, None)
    firsts = model.stars.reduce(model.grid.to_fourier(values) if model.orbits else total.in_waves())
    species = zip(projectors.augmented, model.augmentations, model.one_centres, density.occupancies, strict=True)
    for index, augmentation, one_centre, occupancies in species:
        screening = augmentation.screening(firsts)
        if one_centre:
            atoms, counts = model.symmetry.representatives(projectors.groups[index].atoms)
            energy, inside = one_centre.evaluate(occupancies, atoms, counts, total.values.dtype)
            energies[one_centre.name], screening = energies.get(one_centre.name, 0.0) + energy, screening + inside
        for by_species, matrices in zip(couplings, _symmetrised(model, index, screening), strict=True):
            by_species[index] = by_species[index] + matrices
    waves = model.stars.expand(firsts)
    local = model.grid.to_real(waves) if model.smooth_grid is model.grid else model.transfer.to_smooth(waves)
    return energies, Potential(local, couplings, firsts)
