"""The lowest eigenstates of a fixed Hamiltonian, by block Davidson iteration."""

import numpy as np

from ...stiefel.algebra import Array, adjoint, hermitian_part
from ..guess.atomic import independent_combinations
from ..model import Model
from ..space.channels import Channel
from .preconditioner import precondition

_SUBSPACE = 3  # times the number of states


def lowest_states(
    model: Model,
    channel: Channel,
    potential: Array,
    start: Array,
    tolerance: Array | float,
    max_steps: int,
    locked: Array | None = None,
    least_steps: int = 0,
) -> tuple[Array, Array]:
    """Levels and states, orthogonal to `locked`. A state is left alone once its residual is within `tolerance`."""
    algebra, count = model.layout.algebra, start.shape[1]

    def lengths(vectors: Array) -> Array:
        squares = algebra.sum_over_rows(lambda r: np.einsum("gi,gi->i", vectors[r].conj(), vectors[r]).real, vectors)
        return np.sqrt(squares)

    def outside(vectors: Array, space: Array | None) -> Array:
        return vectors if space is None else algebra.subtract_product(vectors, space, algebra.gram(space, vectors))

    def orthonormal(vectors: Array) -> Array:
        scale = 1 / np.maximum(lengths(vectors), 1e-30)
        overlap = algebra.gram(vectors, vectors) * np.outer(scale, scale)
        return algebra.multiply(vectors, scale[:, None] * independent_combinations(overlap))

    def image(vectors: Array) -> Array:
        return outside(model.apply([channel], [vectors], potential)[0][0], locked)

    space = start if locked is None else orthonormal(outside(start, locked))
    images = image(space)
    overlap, hamiltonian = algebra.gram(space, space), algebra.gram(space, images)
    for step in range(max_steps + 1):
        combinations = independent_combinations(overlap)
        levels, rotation = np.linalg.eigh(hermitian_part(adjoint(combinations) @ hamiltonian @ combinations))
        levels, ritz = levels[:count], combinations @ rotation[:, :count]
        states = algebra.multiply(space, ritz)
        if step == max_steps:
            break
        state_images = algebra.multiply(images, ritz)
        residuals = state_images - states * levels.astype(states.real.dtype)
        errors = lengths(residuals)
        active = errors > (tolerance if step >= least_steps else 0.0)
        if not active.any():
            break
        if space.shape[1] + active.sum() > _SUBSPACE * max(count, 4):
            space, images, overlap, hamiltonian = states, state_images, np.eye(count), np.diag(levels)
        new = precondition(algebra, channel.basis, residuals.compress(active, axis=1), (levels[-1] - levels)[active])
        new = orthonormal(outside(outside(new, space), locked))
        if not new.shape[1]:
            break
        new_images = image(new)
        space, images = np.hstack([space, new]), np.hstack([images, new_images])
        overlap = _bordered(overlap, algebra.gram(space, new))
        hamiltonian = _bordered(hamiltonian, algebra.gram(space, new_images))
    return levels, states


def _bordered(matrix: Array, new_columns: Array) -> Array:
    return np.hstack([np.vstack([matrix, adjoint(new_columns[: len(matrix)])]), new_columns])
