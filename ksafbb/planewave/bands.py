"""Unoccupied levels, from the converged Hamiltonian."""

import numpy as np

from ..stiefel.algebra import Array
from .channels import Channel
from .eigensolver import lowest_states
from .guess import smooth_noise
from .model import Model
from .objective import Orbitals

_EMPTY = 1e-13  # electrons: an orbital that holds fewer can be replaced without a trace in the energy
_SPARE = 2  # states solved loosely above those wanted, which would otherwise converge slowly
_STEPS = 200


def empty_states(
    model: Model, channel: Channel, potential: Array, occupied: Array, count: int, tolerance: float, start: Array
) -> tuple[Array, Array]:
    """The `count` lowest states orthogonal to `occupied`, starting from the columns of `start` and from noise."""
    if not count:
        return np.zeros(0), start
    spare = min(_SPARE, channel.basis.size - occupied.shape[1] - count)
    noise = smooth_noise(model, channel, count + spare - start.shape[1], seed=1 << 31)
    noise = noise / (1 + 4 * channel.basis.kinetic[:, None])
    tolerances = np.array([tolerance] * count + [100 * tolerance] * spare)
    start = np.hstack([start, noise], dtype=occupied.dtype)
    levels, states = lowest_states(model, channel, potential, start, tolerances, _STEPS, occupied)
    return levels[:count], states[:, :count]


def with_empty_states(model: Model, orbitals: Orbitals, potential: Array, bands: int, tolerance: float) -> Orbitals:
    """`bands` orbitals in each channel, of which the empty ones are eigenstates too."""
    result = Orbitals([], [], [])
    for channel, x, levels, occupations in zip(model.channels, *orbitals, strict=True):
        held = int(np.count_nonzero(occupations > _EMPTY))
        if held < bands:
            new_levels, new = empty_states(model, channel, potential, x[:, :held], bands - held, tolerance, x[:, held:])
            x, levels = np.hstack([x[:, :held], new]), np.concatenate([levels[:held], new_levels])
        result.coefficients.append(x)
        result.levels.append(levels)
        result.occupations.append(np.pad(occupations, (0, bands - len(occupations))))
    return result
