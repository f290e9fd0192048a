"""Extrapolates orbitals and levels from the last geometries, after aligning their subspaces.

Along a trajectory the weights are those of Kolafa's always stable predictor (J. Comput. Chem. 25, 335, 2004), or its
like of fourth order. Their error is nearly even in time, so what a descent leaves of it does little work on the atoms.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...stiefel.algebra import Algebra, Array, Blocks, adjoint, diagonal_matrix, in_single
from ...stiefel.curves import nearest_orthonormal

MOST_GEOMETRIES = 7
_FITTED_GEOMETRIES = 5
_FEWEST_FOR_FOURTH_ORDER = 5
_MISFIT = 0.35  # of the last move: atoms that are further from where the weights put them are on no trajectory
_TOP_BANDS = 0.04  # hartree below the highest level
_LONGEST_MOVE = 0.25  # bohr, of an atom in one step of a trajectory


class Snapshot(NamedTuple):
    """Holds what was found at one geometry, for this process's stacks."""

    fractions: Array
    orbitals: Blocks  # in single precision
    levels: Blocks | None  # with smearing, those of the pseudo-Hamiltonian, which set the occupations


@cache
def reversible_weights(count: int, order: int) -> Array:
    """Weigh `count` equally spaced steps, newest first, to predict the next one with an error of this even order.

    They are exact for the even powers of time below `order`, and for as many odd powers as they can be.
    """
    powers = [*range(0, order, 2), *range(1, 2 * count - order, 2)]
    times = -np.arange(1.0, count + 1) / count
    return np.linalg.solve(times ** np.array(powers)[:, None], np.eye(count)[0])


def trajectory_weights(moves: Array, has_gap: bool) -> Array | None:
    """Choose the weights that best predict the new positions, or None if the geometries form no trajectory.

    `moves` lead from each earlier geometry to the new one, and have axes (geometry, atom, xyz). Without a wide gap
    there are soft modes, which a short descent hardly corrects, and which the fourth order would let grow.
    """
    if len(moves) < 2 or np.linalg.norm(moves[0], axis=1).max() > _LONGEST_MOVE:
        return None
    choices = [reversible_weights(count, 2) for count in range(2, len(moves) + 1)]
    if has_gap and len(moves) >= _FEWEST_FOR_FOURTH_ORDER:
        choices.append(reversible_weights(len(moves), 4))
    misfits = [np.linalg.norm(np.tensordot(weights, moves[: len(weights)], 1)) for weights in choices]
    return choices[np.argmin(misfits)] if min(misfits) < _MISFIT * np.linalg.norm(moves[0]) else None


def fitted_weights(moves: Array) -> Array:
    """Find the combination of the earlier geometries that is nearest to the new one. `moves` are as above.

    Each is penalised by its squared distance from the last, which is the size of the error of a linear model.
    """
    new, past = moves[0].ravel(), (moves[0] - moves[1:_FITTED_GEOMETRIES]).reshape(-1, moves[0].size)
    penalty = np.diag(np.sum(past**2, axis=1) + 1e-4)
    weights = np.linalg.lstsq(np.vstack([past.T, penalty]), np.pad(new, (0, len(past))), rcond=None)[0]
    return np.array([1 - weights.sum(), *weights])


def _without_top_bands(x: Array, eta: Any, last: Array, levels: Array) -> tuple[Array, Array]:
    """Fade the extrapolation out towards the highest level. Empty bands hardly converge, so their errors would grow."""
    shares = np.minimum((levels[:, -1:] - levels) / _TOP_BANDS, 1.0)[:, None]
    last_eta = diagonal_matrix(levels)
    return last + (x - last) * in_single(shares), last_eta + (eta - last_eta) * np.maximum(shares, adjoint(shares))


def combine(
    algebra: Algebra, weights: Array, orbitals: Sequence[Array], levels: Sequence[Array]
) -> tuple[Array, Array | None]:
    """Add up one stack's orbitals from several geometries, each rotated to lie nearest to the first.

    Returns their sum, which is not yet orthonormal, and that of the pseudo-Hamiltonians if there are `levels`.
    """
    x, eta = float(weights[0]) * orbitals[0], weights[0] * diagonal_matrix(levels[0]) if levels else None
    for age in range(1, len(weights)):
        rotation = nearest_orthonormal(algebra.gram(orbitals[age], orbitals[0]))
        x = algebra.subtract_product(x, orbitals[age], -weights[age] * rotation)
        if levels:
            eta = eta + weights[age] * (adjoint(rotation) * levels[age][:, None]) @ rotation
    return _without_top_bands(x, eta, orbitals[0], levels[0]) if levels else (x, None)
