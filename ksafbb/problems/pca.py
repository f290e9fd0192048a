"""The modified principal component analysis of Flury (1988): the start for a low-rank correlation matrix."""

import numpy as np
import scipy.optimize

from ..stiefel.algebra import Array

_LEAST_EIGENVALUE = 1e-4  # of the positive definite matrix that stands in for an indefinite one
_DEPTH, _SPARE, _ACCURACY = 6, 4, 1e-2  # blocks, columns beyond the rank in each, and the relative residual


def _leading_by_krylov(matrix: Array, rank: int) -> tuple[Array, Array] | None:
    """Find the largest eigenpairs in a small block Krylov space. Return None if the spectrum is too flat for it."""
    block = np.random.default_rng(0).standard_normal((len(matrix), rank + _SPARE))
    basis = images = block[:, :0]
    for _ in range(_DEPTH):
        for _ in range(2):  # twice, for a block that is nearly in the basis
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis, block = np.hstack([basis, block]), matrix @ block
        images = np.hstack([images, block])
    values, rotation = np.linalg.eigh(basis.T @ images)
    values, rotation = values[-rank:], rotation[:, -rank:]
    vectors = basis @ rotation
    residuals = np.linalg.norm(images @ rotation - vectors * values, axis=0)
    return (values, vectors) if (residuals < _ACCURACY * values).all() else None


def _leading(matrix: Array, rank: int) -> tuple[Array, Array]:
    """Return the `rank` largest eigenvalues and their vectors.

    NumPy alone is used: SciPy's LAPACK has threads of its own, which would spin beside NumPy's in the descent.
    """
    small = 2 * _DEPTH * (rank + _SPARE) < len(matrix)
    values, vectors = (small and _leading_by_krylov(matrix, rank)) or np.linalg.eigh(matrix)
    return values[::-1][:rank], vectors[:, ::-1][:, :rank]


def nearest_definite_correlation(target: Array) -> Array:
    """Find the nearest positive definite correlation matrix by Malick's dual method.

    X = e I + (C - e I + diag y)+, where y minimises |(...)+|^2 / 2 - (1 - e) sum y.
    """
    floor = _LEAST_EIGENVALUE * np.eye(len(target))

    def positive_part(y: Array) -> Array:
        values, vectors = np.linalg.eigh(target - floor + np.diag(y))
        return (vectors * np.maximum(values, 0.0)) @ vectors.T

    def dual(y: Array) -> tuple[float, Array]:
        part = positive_part(y)
        return np.sum(part**2) / 2 - (1 - _LEAST_EIGENVALUE) * y.sum(), part.diagonal() - (1 - _LEAST_EIGENVALUE)

    found = scipy.optimize.minimize(
        dual, 1 - target.diagonal(), jac=True, method="L-BFGS-B", options={"gtol": 1e-4, "maxiter": 100}
    )
    return positive_part(found.x) + floor


def modified_pca(target: Array, rank: int) -> Array:
    """Return the leading principal components V, with axes (rank, n) and each column scaled to length one."""
    values, vectors = _leading(target, rank)
    if values[-1] < -1e-12 * abs(values[0]) or values[0] <= 0:
        values, vectors = _leading(nearest_definite_correlation(target), rank)
    v = np.ascontiguousarray((vectors * np.sqrt(np.maximum(values, 0.0))).T)
    lengths = np.linalg.norm(v, axis=0)
    missed = lengths <= 1e-8 * lengths.max()  # variables that the leading components do not touch
    v[:, missed] = np.random.default_rng(0).standard_normal((rank, missed.sum()))
    return v / np.linalg.norm(v, axis=0)
