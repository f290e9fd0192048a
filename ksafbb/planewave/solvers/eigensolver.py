"""Finds the lowest eigenstates of a fixed Hamiltonian, by block Davidson iteration on a whole stack."""

import numpy as np

from ...stiefel.algebra import Array, adjoint, as_real, diagonal, diagonal_matrix, hermitian_part, squared_lengths
from ..basis.stacks import Stack
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import KohnSham
from .preconditioner import precondition

_SUBSPACE = 3  # times the number of states
_DEPENDENT = 1e-4  # overlap eigenvalue below which a combination is dropped


def smooth_noise(ks: KohnSham, stack: Stack, columns: int, seed: int) -> Array:
    """Draw smooth random columns of about unit length, which do not depend on how processes share the work."""
    spheres = stack.spheres
    noise = np.zeros((*spheres.present.shape, columns), spheres.dtype(single=True))
    draws, odd = divmod(spheres.rows.start * as_real(noise).shape[2], 2)  # the earlier rows': a draw makes two numbers
    for member, kpoint, size in zip(noise, stack.kpoints, spheres.present.sum(axis=1), strict=True):
        generator = np.random.Generator(np.random.PCG64([seed, stack.spin, kpoint]).advance(draws))
        generator.random(odd, np.float32)
        generator.random(dtype=np.float32, out=as_real(member[:size]))
    as_real(noise)[:] -= 0.5
    envelope = spheres.present / (1 + spheres.kinetic**2)
    envelope *= np.sqrt(
        (12 if spheres.real else 6) / ks.basis.layout.pool.sum(np.sum(envelope**2, axis=1, keepdims=True))
    )
    noise *= envelope.astype(np.float32)[..., None]
    return noise


def independent_combinations(overlap: Array) -> Array:
    """Return C with C* overlap C = I (canonical orthogonalisation). Nearly dependent columns are zero."""
    values, vectors = np.linalg.eigh(hermitian_part(overlap))
    scales = (values > _DEPENDENT) / np.sqrt(np.maximum(values, _DEPENDENT))
    return (vectors * scales[:, None]).compress(scales.any(axis=0), axis=2)


def ritz_pairs(hamiltonian: Array, overlap: Array) -> tuple[Array, Array]:
    """Solve the Rayleigh-Ritz problem, and return its levels and combinations.

    A member that has fewer than the others ends with zero columns, at an infinite level.
    """
    combinations = independent_combinations(overlap)
    reduced, dropped = hermitian_part(adjoint(combinations) @ hamiltonian @ combinations), ~combinations.any(axis=1)
    ceiling = 2 * np.linalg.norm(reduced, axis=(1, 2)).max() + 1
    levels, rotation = np.linalg.eigh(reduced + diagonal_matrix(ceiling * dropped))
    return np.where(levels > 0.75 * ceiling, np.inf, levels), combinations @ rotation


def lowest_states(
    hamiltonian: Hamiltonian,
    stack: Stack,
    start: Array,
    tolerance: Array | float,
    max_steps: int,
    locked: Array | None = None,
    least_steps: int = 0,
) -> tuple[Array, Array]:
    """Find the lowest levels and states orthogonal to `locked`, by Davidson's method.

    A state is left alone once its residual is within `tolerance`.
    """
    algebra, projectors, count = hamiltonian.ks.basis.layout.algebra, hamiltonian.ks.projectors, start.shape[2]
    weighted_locked = None if locked is None else projectors.weighted(stack.spheres, locked)

    def lengths(vectors: Array) -> Array:
        return np.sqrt(algebra.sum_over_rows(lambda rows: squared_lengths(vectors[rows]), vectors))

    def outside(vectors: Array, space: Array | None, dual: Array | None) -> Array:
        return (
            vectors
            if space is None or dual is None
            else algebra.subtract_product(vectors, space, algebra.gram(dual, vectors))
        )

    def orthonormal(vectors: Array) -> Array:
        scale = 1 / np.maximum(lengths(vectors), 1e-30)[..., None]
        return algebra.multiply(
            vectors, scale * independent_combinations(algebra.gram(vectors, vectors) * scale * adjoint(scale))
        )

    def with_images(vectors: Array) -> list[Array]:
        """Return H x, x and, unless S is the identity, S x. So the last entry is always S x."""
        image, weighted = hamiltonian.apply(stack, vectors)
        return [outside(image, weighted_locked, locked), vectors, weighted][: 3 if projectors.augmented else 2]

    arrays = with_images(start if locked is None else orthonormal(outside(start, locked, weighted_locked)))
    matrix, overlap = algebra.gram(arrays[1], arrays[0]), algebra.gram(arrays[1], arrays[-1])
    for step in range(max_steps + 1):
        levels, ritz = (part[..., :count] for part in ritz_pairs(matrix, overlap))
        if step == max_steps:
            return levels, algebra.multiply(arrays[1], ritz)
        best, levels = [algebra.multiply(array, ritz) for array in arrays], np.nan_to_num(levels, posinf=0.0)
        residuals = best[0] - best[-1] * levels.astype(start.real.dtype)[:, None]
        active = (lengths(residuals) > (tolerance if step >= least_steps else 0.0)).any(axis=0)
        if not active.any():
            break
        if arrays[1].shape[2] + active.sum() > _SUBSPACE * max(count, 4):
            arrays, matrix, overlap = (
                best,
                diagonal_matrix(levels),
                diagonal_matrix(diagonal(adjoint(ritz) @ overlap @ ritz)),
            )
        new = precondition(
            algebra, stack.spheres, residuals.compress(active, axis=2), (levels[:, -1:] - levels)[:, active]
        )
        new = orthonormal(outside(outside(new, arrays[1], arrays[-1]), locked, weighted_locked))
        if not new.shape[2]:
            break
        added = with_images(new)
        arrays = [np.concatenate(pair, axis=2) for pair in zip(arrays, added, strict=True)]
        matrix, overlap = (
            _bordered(matrix, algebra.gram(arrays[1], added[0])),
            _bordered(overlap, algebra.gram(arrays[1], added[-1])),
        )
    return levels, best[1]


def _bordered(matrix: Array, new_columns: Array) -> Array:
    left = np.concatenate([matrix, adjoint(new_columns[:, : matrix.shape[1]])], axis=1)
    return np.concatenate([left, new_columns], axis=2)
