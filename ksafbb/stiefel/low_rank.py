"""The generalised constraint for a metric that is the identity plus a low rank, as is the overlap S of ultrasoft and
PAW atoms.
"""

import weakref
from collections.abc import Callable

import numpy as np

from .algebra import Algebra, Array, adjoint, diagonal, hermitian_part
from .constraints import Grassmann
from .curves import Curve, paper_curve
from .method import Method


class IndefiniteMetricError(ValueError):
    pass


class LowRankGrassmann(Grassmann):
    """Keeps X*HX = I with H = 1 + B q B*, where only the range of X matters.

    `reduce` gives B*X, and `weigh` applies q to it. B*X is linear in X, so it moves along the curve, and is remembered
    for as long as X lives. X must not be changed.
    """

    def __init__(self, algebra: Algebra, reduce: Callable[[Array], Array], weigh: Callable[[Array], Array]) -> None:
        super().__init__(algebra)
        self._reduce, self.weigh = reduce, weigh
        self._known: dict[int, tuple[weakref.ref, Array]] = {}

    def _remember(self, x: Array, reduced: Array) -> Array:
        known, key = self._known, id(x)
        known[key] = weakref.ref(x, lambda _: known.pop(key, None)), reduced
        return x

    def reduced(self, x: Array) -> Array:
        """Return B*X, from memory if it is known."""
        if id(x) not in self._known:
            self._remember(x, self._reduce(x))
        return self._known[id(x)][1]

    def gram(self, a: Array, b: Array) -> Array:
        return self.algebra.gram(a, b) + adjoint(self.reduced(a)) @ self.weigh(self.reduced(b))

    def combine(self, x: Array, small: Array) -> Array:
        return self._remember(self.algebra.multiply(x, small), self.reduced(x) @ small)

    def curve(self, x: Array, vector: Array, gradient: Array, method: Method, is_tangent: bool) -> Curve:
        vector = vector.astype(np.result_type(x, vector), copy=False)
        along = self.gram(x, vector)
        along = np.linalg.solve(self.gram(x, x), along) if method.feasibility_control else along
        small_x = self.reduced(x)
        small_normal = self.reduced(vector) - small_x @ along
        normal = self._remember(self.algebra.subtract_product(vector, x, along), small_normal)
        plain, identity = self.algebra.gram(normal, normal), np.eye(x.shape[-1])
        normal_gram = hermitian_part(plain + adjoint(small_normal) @ self.weigh(small_normal))
        if (diagonal(normal_gram + plain / 2).real < -1e-12).any():  # J could be singular
            raise IndefiniteMetricError("the metric is not positive definite")
        at = paper_curve(x, normal, normal_gram, 0.0, identity, method, self.algebra)
        small_at = paper_curve(small_x, small_normal, normal_gram, 0.0, identity, method, Algebra())
        return Curve(normal, lambda tau: self._remember(at(tau), small_at(tau)))
