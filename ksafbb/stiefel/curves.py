"""Feasible curves (retractions) Y(tau) with Y(0) = X: the paper's, and those that it compares with."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .algebra import Algebra, Array, Rows, adjoint, matrix_power, skew_part
from .method import Method


class Curve(NamedTuple):
    direction: Array  # E = -Y'(0), a tangent vector
    at: Callable[[float], Array]


def j_increment(tau: float, normal_gram: Array, skew: Array | float, method: Method) -> Array:
    """Return J(tau) - K = tau^2/4 W*HW + g(tau) X*HE."""
    g = tau / 2 * (np.exp(-tau) if method.damped else 1.0)
    return tau**2 / 4 * normal_gram + g * skew


def paper_curve(
    x: Array,
    normal: Array,
    normal_gram: Array,
    skew: Array | float,
    target: Array,
    method: Method,
    algebra: Algebra,
) -> Callable[[float], Array]:
    """Return Jiang and Dai's curve Y = (2X + tau W) J^-1 K - X, for `normal` = -W and `target` = K.

    It is summed as X + tau W + (2X + tau W)(J^-1 K - I), so that rounding scales with the step and not with X.
    """

    def at(tau: float) -> Array:
        increment = j_increment(tau, normal_gram, skew, method)
        correction = np.linalg.solve(target + increment, -increment).astype(x.dtype)

        def task(rows: Rows, out: Array) -> None:
            algebra.products.along_curve(x[rows], normal[rows], float(tau), correction, out)

        return algebra.fill_rows(task, x)

    return at


def split(x: Array, vector: Array, method: Method, algebra: Algebra, in_place: bool = False) -> tuple[Array, Array]:
    """Return X*V, and the part of V outside the range of X.

    Feasibility control projects with (X*X)^-1, so that an error in X*X = I cannot grow.
    """
    overlap = algebra.gram(x, vector)
    along = np.linalg.solve(algebra.gram(x, x), overlap) if method.feasibility_control else overlap
    return overlap, algebra.subtract_product(vector, x, along, in_place=in_place)


def afbb(x: Array, tangent: Array, gradient: Array, method: Method, algebra: Algebra) -> Curve:
    """Follow the paper's curve for X*X = I."""
    identity = np.eye(x.shape[1])
    if x.shape[0] == x.shape[1]:  # p = n: W = 0
        overlap, normal, normal_gram = algebra.gram(x, tangent), np.zeros_like(x), 0 * identity
    else:
        overlap, normal = split(x, tangent, method, algebra)
        normal_gram = algebra.gram(normal, normal)
    return Curve(tangent, paper_curve(x, normal, normal_gram, skew_part(overlap), identity, method, algebra))


def rank_two(x: Array, tangent: Array, gradient: Array, method: Method, algebra: Algebra) -> Curve:
    """Follow the paper's curve along the steepest direction of rank 2, D^(q) = g e* - x_q g* X.

    J^-1 then has a closed form, and a point costs O(np).
    """
    overlap = algebra.gram(x, gradient)
    q = int(np.argmax(np.sum(abs(gradient) ** 2, axis=0) - np.einsum("ij,ji->i", overlap, overlap).real))
    e = np.eye(x.shape[1])[q]
    normal = split(x, gradient[:, [q]], method, algebra)[1][:, 0]
    others = overlap[:, q] * (1 - e)  # X_{-q}* g

    def at(tau: float) -> Array:
        b = j_increment(tau, np.zeros(1), others, method)
        corner = j_increment(
            tau, np.sum(abs(normal) ** 2, keepdims=True)[0], overlap[q, q] - overlap[q, q].conj(), method
        )
        alpha = corner + np.vdot(b, b).real
        left = np.column_stack([e, b])
        right = np.array([[alpha, -1], [1, 1]]) @ adjoint(left) / (1 + alpha)  # J^-1 = I - left right
        move = np.outer(normal, -tau * e)
        return x + move - ((2 * x + move) @ left) @ right

    return Curve(np.outer(gradient[:, q], e) - np.outer(x[:, q], overlap[:, q].conj()), at)


def geodesic(x: Array, tangent: Array, gradient: Array, method: Method, algebra: Algebra) -> Curve:
    """Follow Edelman, Arias and Smith's geodesic of the canonical metric."""
    from scipy.linalg import expm

    overlap, normal = split(x, tangent, method, algebra)
    q, r = np.linalg.qr(-normal)
    generator = np.block([[-skew_part(overlap), -adjoint(r)], [r, np.zeros_like(r)]])
    frame = np.hstack([x, q])
    return Curve(tangent, lambda tau: frame @ expm(tau * generator)[:, : x.shape[1]])


def wen_yin(x: Array, tangent: Array, gradient: Array, method: Method, algebra: Algebra) -> Curve:
    """Follow Wen and Yin's Cayley transform, which solves a system of order 2p."""
    half = tangent - x @ algebra.gram(x, tangent) / 2  # P_X D
    u, v = np.hstack([half, x]), np.hstack([x, -half])
    vu, vx = algebra.gram(v, u), algebra.gram(v, x)
    return Curve(tangent, lambda tau: x - tau * u @ np.linalg.solve(np.eye(len(vu)) + tau / 2 * vu, vx))


def nearest_orthonormal(matrix: Array) -> Array:
    """Return the orthonormal factor of the polar decomposition."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def gradient_projection(x: Array, tangent: Array, gradient: Array, method: Method, algebra: Algebra) -> Curve:
    """Project X - tau G on the manifold. This curve sets out along D_{1/4}, whatever rho is."""
    overlap = algebra.gram(x, gradient)
    return Curve(gradient - x @ (overlap - skew_part(overlap)), lambda tau: nearest_orthonormal(x - tau * gradient))


def polar(x: Array, tangent: Array, gradient: Array, method: Method, algebra: Algebra) -> Curve:
    """Make X - tau D orthonormal by the polar decomposition."""

    def at(tau: float) -> Array:
        moved = x - tau * tangent
        return moved @ matrix_power(algebra.gram(moved, moved), -0.5)

    return Curve(tangent, at)


def qr(x: Array, tangent: Array, gradient: Array, method: Method, algebra: Algebra) -> Curve:
    """Make X - tau D orthonormal by the QR decomposition."""

    def at(tau: float) -> Array:
        q, r = np.linalg.qr(x - tau * tangent)
        return q * np.sign(r.diagonal().real)

    return Curve(tangent, at)


STIEFEL_CURVES: dict[str, Callable[[Array, Array, Array, Method, Algebra], Curve]] = {
    "afbb": afbb,
    "rank-2": rank_two,
    "geodesic": geodesic,
    "wen-yin": wen_yin,
    "projection": gradient_projection,
    "polar": polar,
    "qr": qr,
}
