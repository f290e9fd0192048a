"""The product of the blocks' constraints, and its inner product."""

from collections.abc import Iterator, Sequence

import numpy as np

from .algebra import Array, Blocks
from .constraints import Constraint


class Space:
    """<A, B> = sum_b w_b Re tr(A_b* B_b). Gradients are taken in this product, so they carry no weight."""

    def __init__(self, constraints: Sequence[Constraint], weights: Sequence[float] | None = None) -> None:
        self.constraints = list(constraints)
        self.weights = [1.0] * len(constraints) if weights is None else [float(w) for w in weights]

    def each(self, *vectors: Sequence) -> Iterator[tuple]:
        """(constraint, block of the first vector, block of the second, ...) for every block."""
        return zip(self.constraints, *vectors, strict=True)

    def total(self, per_block: Sequence[Array | float]) -> Array:
        """The weighted sum over blocks."""
        return np.asarray(sum(weight * part for weight, part in zip(self.weights, per_block, strict=True)))

    def inner(self, first: Blocks, second: Blocks) -> float:
        return float(self.total([c.algebra.inner(a, b) for c, a, b in self.each(first, second)]))

    def norm(self, vector: Blocks) -> float:
        return float(np.sqrt(self.inner(vector, vector)))

    def descent(self, point: Blocks, gradient: Blocks, rho: float) -> Blocks:
        return [c.descent(x, g, rho) for c, x, g in self.each(point, gradient)]

    def project(self, point: Blocks, vector: Blocks) -> Blocks:
        return [c.project(x, v) for c, x, v in self.each(point, vector)]

    def error(self, point: Blocks) -> float:
        """The feasibility error of the worst block."""
        return max((c.error(x) for c, x in self.each(point)), default=0.0)

    def restore(self, point: Blocks) -> Blocks:
        return [c.restore(x) for c, x in self.each(point)]
