"""A guess from the orbitals of another calculation: another geometry, cell, cutoff, functional, spin or k-mesh."""

from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array, Blocks, adjoint, in_double
from ..stiefel.constraints import Stiefel
from .basis import complex_from_real
from .channels import Channel
from .guess import AtomicOrbitals, Guess, atomic_guess, independent_combinations, smooth_noise
from .model import Model

_NOISE_PER_BOHR = 0.01  # of an orbital's norm: a moved structure may have lost the symmetry of the old orbitals
_MOST_NOISE = 0.003


class Donor(NamedTuple):
    """Whole blocks, one for each row of `labels`."""

    symbols: tuple[str, ...]
    fractions: Array
    labels: Array  # (block, [spin, k-point])
    kpoints: Array
    millers: Blocks  # for each k-point
    coefficients: Blocks
    levels: Blocks
    gap: float = 0.0


def _matching_block(donor: Donor, channel: Channel) -> int | None:
    same_k = np.flatnonzero(abs(donor.kpoints[donor.labels[:, 1]] - channel.basis.k).max(axis=1) < 1e-9)
    return min(same_k, key=lambda block: donor.labels[block, 0] != channel.spin, default=None)


def _in_basis(coefficients: Array, miller: Array, channel: Channel) -> Array:
    """The waves that both spheres hold keep their coefficients."""
    basis = channel.basis
    if coefficients.dtype.kind != "c" and not basis.real:
        coefficients = complex_from_real(coefficients)
    elif coefficients.dtype.kind == "c" and basis.real:  # the real functions that best span the complex ones
        direct, mirrored = (1 + 1j) * coefficients, (1 - 1j) * coefficients[::-1]
        parts = np.hstack([(direct + mirrored).real, (direct + mirrored).imag])
        coefficients = np.linalg.svd(parts, full_matrices=False)[0][:, : coefficients.shape[1]]
    keys = [indices @ (1 << 40, 1 << 20, 1) for indices in (miller, basis.miller[basis.rows])]
    _, old, new = np.intersect1d(*keys, assume_unique=True, return_indices=True)
    result = np.zeros((len(keys[1]), coefficients.shape[1]), basis.dtype())
    result[new] = coefficients[old]
    return result


def _dragged(model: Model, atomic: AtomicOrbitals, channel: Channel, orbitals: Array, old_fractions: Array) -> Array:
    """The part of the orbitals that lies in the atomic orbitals moves with the atoms."""
    algebra = model.layout.algebra
    old, new = (in_double(atomic.functions(channel.basis, f)) for f in (old_fractions, model.structure.fractions))
    combinations = independent_combinations(algebra.gram(old, old))
    weights = combinations @ adjoint(combinations) @ algebra.gram(old, orbitals)
    return algebra.subtract_product(orbitals, old - new, weights)


def warm_guess(model: Model, donor: Donor, seed: int) -> Guess:
    """A channel that the donor cannot fill takes the atomic guess."""
    structure, algebra = model.structure, model.layout.algebra
    moved = 0.0
    if structure.symbols and donor.symbols == structure.symbols:
        shifts = structure.fractions - donor.fractions
        moved = float(np.linalg.norm((shifts - shifts.round()) @ structure.cell, axis=1).max())
    atomic = AtomicOrbitals(model) if moved else None
    found: dict[int, tuple[Array, Array]] = {}
    for index, channel in enumerate(model.channels):
        block = _matching_block(donor, channel)
        if block is None or donor.coefficients[block].shape[1] < channel.bands:
            continue
        x = _in_basis(donor.coefficients[block], donor.millers[donor.labels[block, 1]], channel)[:, : channel.bands]
        x = np.ascontiguousarray(x)
        if atomic:
            x = _dragged(model, atomic, channel, x, donor.fractions)
            x += min(_NOISE_PER_BOHR * moved, _MOST_NOISE) * smooth_noise(model, channel, channel.bands, seed)
        if independent_combinations(algebra.gram(x, x)).shape[1] == channel.bands:
            found[index] = Stiefel(algebra).restore(x), donor.levels[block][: channel.bands]
    count = len(model.channels)
    if all(model.layout.world.join([len(found) == count])):
        return Guess([x for x, _ in found.values()], [levels for _, levels in found.values()], donor.gap)
    guess = atomic_guess(model, seed)
    if not model.settings.smearing:  # levels from two Hamiltonians would not share a Fermi level
        for index, (x, _) in found.items():
            guess.orbitals[index] = x
    return guess
