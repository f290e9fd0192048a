"""Unoccupied levels, from the converged Hamiltonian."""

import numpy as np

from ...stiefel.algebra import Array
from ...stiefel.constraints import Stiefel
from ..guess.atomic import smooth_noise
from ..model import Model
from ..space.channels import Channel
from .eigensolver import lowest_states
from .objective import Orbitals

_EMPTY = 1e-13  # electrons: an orbital that holds fewer can be replaced without a trace in the energy
_SPARE = 2  # states solved loosely above those wanted, which converge slowly from noise without them
_STEPS = 200
_CROWDED = 0.1  # states for each plane wave
# Residuals, whose square is about the error of a level. With smearing the empty states lie far above the Fermi level.
_TOLERANCE, _SMEARED_TOLERANCE = 1e-4, 2e-3


def empty_states(
    model: Model, channel: Channel, potential: Array, occupied: Array, count: int, tolerance: float, start: Array
) -> tuple[Array, Array]:
    """The `count` lowest states orthogonal to `occupied`, starting from the columns of `start` and from noise."""
    if not count:
        return np.zeros(0), start
    spare = 0 if start.shape[1] else min(_SPARE, channel.basis.size - occupied.shape[1] - count)
    if missing := count + spare - start.shape[1]:
        noise, kinetic = smooth_noise(model, channel, missing, seed=1 << 31), channel.basis.kinetic[:, None]
        if occupied.shape[1] + count < _CROWDED * channel.basis.size:
            start = np.hstack([start, noise / (1 + 4 * kinetic)], dtype=occupied.dtype)
        else:  # so many smooth columns would be dependent
            algebra, start = model.layout.algebra, np.hstack([start, noise * (1 + kinetic**2)], dtype=occupied.dtype)
            start = Stiefel(algebra).restore(algebra.subtract_product(start, occupied, algebra.gram(occupied, start)))
    tolerances = np.array([tolerance] * count + [100 * tolerance] * spare)
    levels, states = lowest_states(model, channel, potential, start, tolerances, _STEPS, occupied)
    return levels[:count], states[:, :count]


def with_empty_states(model: Model, orbitals: Orbitals, potential: Array, bands: int) -> Orbitals:
    """`bands` orbitals in each channel, of which the empty ones are eigenstates too."""
    result = Orbitals([], [], [])
    tolerance = _SMEARED_TOLERANCE if model.settings.smearing else _TOLERANCE
    for channel, x, levels, occupations in zip(model.channels, *orbitals, strict=True):
        held = int(np.count_nonzero(occupations > _EMPTY))
        if held < bands:
            new_levels, new = empty_states(model, channel, potential, x[:, :held], bands - held, tolerance, x[:, held:])
            x, levels = np.hstack([x[:, :held], new]), np.concatenate([levels[:held], new_levels])
        result.coefficients.append(x)
        result.levels.append(levels)
        result.occupations.append(np.pad(occupations, (0, bands - len(occupations))))
    return result
