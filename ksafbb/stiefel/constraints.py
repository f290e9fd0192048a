"""The manifolds on which one block of a point can lie: Stiefel, Grassmann, generalised Stiefel and oblique."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .algebra import Algebra, Array, adjoint, hermitian_part, in_double, matrix_power, skew_part
from .curves import STIEFEL_CURVES, Curve, paper_curve, split
from .method import Method


class Constraint(ABC):
    """Projects vectors on a manifold's tangent space, and makes curves that stay on it."""

    dtype: np.dtype = np.dtype(float)  # complex if no real point will do

    def __init__(self, algebra: Algebra | None = None) -> None:
        self.algebra = algebra or Algebra()

    @abstractmethod
    def project(self, x: Array, vector: Array) -> Array:
        """Project `vector` orthogonally on the tangent space at x."""

    def descent(self, x: Array, gradient: Array, rho: float) -> Array:
        """Return the paper's D_rho, a Riemannian gradient. It vanishes at a stationary point."""
        return self.project(x, gradient)

    @abstractmethod
    def curve(self, x: Array, vector: Array, gradient: Array, method: Method, is_tangent: bool) -> Curve:
        """Return a feasible curve (a retraction) that leaves x against the tangent part of `vector`."""

    @abstractmethod
    def error(self, x: Array) -> float:
        """Return the Frobenius norm of the constraint's violation."""

    @abstractmethod
    def restore(self, x: Array) -> Array:
        """Return a feasible point near x. Raise ValueError if x does not determine one."""


def _deviation(gram: Array) -> float:
    """Return |gram - I|, for the worst member of a stack."""
    return float(np.linalg.norm(gram - np.eye(gram.shape[-1]), axis=(-2, -1)).max())


def inverse_root(gram: Array) -> Array:
    """Return gram^(-1/2), which makes independent columns orthonormal by Löwdin's method."""
    gram, identity = hermitian_part(gram), np.eye(gram.shape[-1])
    if _deviation(gram) < 1e-5:  # the series is exact to rounding, and eigh is not
        return identity - (gram - identity) / 2 + 3 / 8 * (gram - identity) @ (gram - identity)
    values, vectors = np.linalg.eigh(gram)
    if not (values[..., 0] > 1e-14 * values[..., -1]).all():
        raise ValueError("the start cannot be made feasible: its columns are linearly dependent in the metric")
    return (vectors / np.sqrt(values)[..., None, :]) @ adjoint(vectors)


class Stiefel(Constraint):
    """Keeps the columns orthonormal, X*X = I: the Stiefel manifold."""

    def gram(self, a: Array, b: Array) -> Array:
        """Return a* b in the constraint's metric."""
        return self.algebra.gram(a, b)

    def combine(self, x: Array, small: Array) -> Array:
        return self.algebra.multiply(x, small)

    def project(self, x: Array, vector: Array) -> Array:
        return self.descent(x, vector, 0.25)

    def descent(self, x: Array, gradient: Array, rho: float) -> Array:
        overlap = self.algebra.gram(x, gradient)
        return self.algebra.subtract_product(gradient, x, 2 * rho * adjoint(overlap) + (1 - 2 * rho) * overlap)

    def curve(self, x: Array, vector: Array, gradient: Array, method: Method, is_tangent: bool) -> Curve:
        tangent = vector if is_tangent else self.project(x, vector)
        return STIEFEL_CURVES[method.curve](x, tangent, gradient, method, self.algebra)

    def error(self, x: Array) -> float:
        x = in_double(x)[...]  # a new view, of which nothing is remembered
        return _deviation(self.gram(x, x))

    def restore(self, x: Array) -> Array:
        for _ in range(4):  # each pass leaves an error of rounding times cond(X*X)
            gram = self.gram(x, x)
            x = self.combine(x, inverse_root(gram))
            if _deviation(gram) < 1e-5:
                break
        return x


class Grassmann(Stiefel):
    """Keeps X*X = I where only the range of X matters: the Grassmann manifold.

    No step rotates the columns among themselves.
    """

    def descent(self, x: Array, gradient: Array, rho: float) -> Array:
        return self.algebra.subtract_product(gradient, x, self.gram(x, gradient))

    def curve(self, x: Array, vector: Array, gradient: Array, method: Method, is_tangent: bool) -> Curve:
        widened = vector.astype(np.result_type(x, vector), copy=False)
        normal = split(x, widened, method, self.algebra, in_place=widened is not vector)[1]
        normal_gram = self.algebra.gram(normal, normal)
        return Curve(normal, paper_curve(x, normal, normal_gram, 0.0, np.eye(x.shape[-1]), method, self.algebra))


class GeneralisedStiefel(Constraint):
    """Keeps X*HX = K, for H positive semidefinite (anything with `@`) and K positive definite."""

    def __init__(self, metric: Any, target: Array) -> None:
        super().__init__()
        self.metric = metric
        self.target = target
        self.dtype = np.result_type(metric.dtype, target)
        self._last_image: tuple[Array, Array] | None = None

    def _image(self, x: Array) -> Array:
        """Return HX. It is kept for the last point, since a step needs it several times."""
        if self._last_image is None or self._last_image[0] is not x:
            self._last_image = x, np.asarray(self.metric @ x)
        return self._last_image[1]

    def project(self, x: Array, vector: Array) -> Array:
        # V - HX S, where the Hermitian S solves B S + S B = 2 sym(X*HV) with B = X*H^2 X.
        image = self._image(x)
        values, basis = np.linalg.eigh(self.algebra.gram(image, image))
        right_side = adjoint(basis) @ hermitian_part(self.algebra.gram(image, vector)) @ basis
        return vector - image @ (basis @ (2 * right_side / np.add.outer(values, values)) @ adjoint(basis))

    def descent(self, x: Array, gradient: Array, rho: float) -> Array:
        """Return the paper's D = G X*H^2 X - HX G*HX for rho = 1/2, and else the projected gradient."""
        if rho != 0.5:
            return self.project(x, gradient)
        image = self._image(x)
        return gradient @ self.algebra.gram(image, image) - image @ self.algebra.gram(gradient, image)

    def curve(self, x: Array, vector: Array, gradient: Array, method: Method, is_tangent: bool) -> Curve:
        tangent = vector if is_tangent else self.project(x, vector)
        image = self._image(x)
        overlap = self.algebra.gram(image, tangent)
        gram = self.algebra.gram(x, image) if method.feasibility_control else self.target
        normal = tangent - x @ np.linalg.solve(gram, overlap)
        normal_gram = hermitian_part(self.algebra.gram(normal, np.asarray(self.metric @ normal)))
        at = paper_curve(x, normal, normal_gram, skew_part(overlap), self.target, method, self.algebra)
        return Curve(tangent, at)

    def error(self, x: Array) -> float:
        return float(np.linalg.norm(self.algebra.gram(x, self._image(x)) - self.target))

    def restore(self, x: Array) -> Array:
        root, inverse = matrix_power(self.target, 0.5), matrix_power(self.target, -0.5)
        for _ in range(3):
            x = x @ (inverse @ inverse_root(inverse @ self.algebra.gram(x, self._image(x)) @ inverse) @ root)
        return x


def column_inner(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a.conj(), b).real


class UnitColumns(Constraint):
    """Keeps every column at length one: the oblique manifold, or the paper's case p = 1 for each column."""

    def project(self, x: Array, vector: Array) -> Array:
        return vector - x * column_inner(x, vector)

    def curve(self, x: Array, vector: Array, gradient: Array, method: Method, is_tangent: bool) -> Curve:
        lengths = column_inner(x, x) if method.feasibility_control else 1.0
        tangent = vector - x * (column_inner(x, vector) / lengths)
        squares = column_inner(tangent, tangent)

        def at(tau: float) -> Array:
            j = 1 + tau**2 / 4 * squares
            return x * (2 / j - 1) - tangent * (tau / j)

        return Curve(tangent, at)

    def error(self, x: Array) -> float:
        return float(np.linalg.norm(column_inner(x, x) - 1))

    def restore(self, x: Array) -> Array:
        lengths = np.sqrt(column_inner(x, x))
        if not lengths.all():
            raise ValueError(f"the start cannot be made feasible: column {np.argmin(lengths)} is zero")
        return x / lengths


class Unconstrained(Constraint):
    """Leaves a block free, beside the constrained ones."""

    def project(self, x: Array, vector: Array) -> Array:
        return vector

    def curve(self, x: Array, vector: Array, gradient: Array, method: Method, is_tangent: bool) -> Curve:
        return Curve(vector, lambda tau: x - float(tau) * vector)

    def error(self, x: Array) -> float:
        return 0.0

    def restore(self, x: Array) -> Array:
        return x
