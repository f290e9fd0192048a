"""From orbitals to the density, and from the density to its energy and its potential."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...stiefel.algebra import Array, Blocks
from ...stiefel.low_rank import LowRankGrassmann
from ..fields.field import Field, Sum
from .kohn_sham import Model


class Density(NamedTuple):
    field: Field  # of the valence electrons, augmentation included
    occupancies: Blocks  # for each augmented species, of its projectors, with axes (spin, atom, i, j)
    measured: Mapping[str, Array] = {}  # for each responsive term


class Potential(NamedTuple):
    """What H needs of the density."""

    local: Array  # on the orbitals' mesh, with axes (spin, *mesh)
    couplings: list[Blocks]  # D, for each spin and then each species
    firsts: Array | None  # of the stars, if there are any
    responses: Mapping[str, Array] = {}  # of each responsive term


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
    occupancies = _occupancies(model, np.sum(matrices, axis=0)) if model.projectors.augmented else []
    augmentation: Any = 0.0
    if occupancies:
        pairs, dtype = zip(model.augmentations, occupancies, strict=True), np.result_type(values, np.complex64)
        augmentation = model.layout.world.sum(sum(term.density(matrices, dtype) for term, matrices in pairs))
    measured = {term.name: term.measure(model.stacks, orbitals, occupations, spins) for term in model.responsive_terms}
    return Density(model.passage.up(values, augmentation), occupancies, measured)


def potential_of(model: Model, density: Density) -> tuple[dict[str, float], Potential]:
    """The energies of the density's terms, and their potential."""
    total, projectors, responses = Sum(density.field), model.projectors, {}
    energies = {term.name: term.evaluate(density.field, total) for term in model.density_terms}
    for term in model.responsive_terms:
        energies[term.name], responses[term.name] = term.respond(density.field, density.measured[term.name], total)
    couplings = [list(projectors.bare) for _ in total.values]
    local, firsts = model.passage.down(total)
    species = zip(projectors.augmented, model.augmentations, model.one_centres, density.occupancies, strict=True)
    for index, augmentation, one_centre, occupancies in species:
        assert firsts is not None
        screening = augmentation.screening(firsts)
        if one_centre:
            atoms, counts = model.symmetry.representatives(projectors.groups[index].atoms)
            energy, inside = one_centre.evaluate(occupancies, atoms, counts, total.values.dtype)
            energies[one_centre.name], screening = energies.get(one_centre.name, 0.0) + energy, screening + inside
        for by_species, matrices in zip(couplings, _symmetrised(model, index, screening), strict=True):
            by_species[index] = by_species[index] + matrices
    return energies, Potential(local, couplings, firsts, responses)
