"""The product of the blocks' manifolds, and its inner product."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from .algebra import Array, Blocks
from .constraints import Constraint

T = TypeVar("T")


class Space:
    """Applies each block's constraint to whole points, and takes <A, B> = sum_b w_b Re tr(A_b* B_b).

    Gradients are taken in this product, so they carry no weight. A stack has a weight for each member.
    """

    def __init__(self, constraints: Sequence[Constraint], weights: Sequence[float | Array] | None = None) -> None:
        self.constraints = list(constraints)
        self.weights = [1.0] * len(constraints) if weights is None else list(weights)

    def each(self, *vectors: Sequence) -> Iterator[tuple]:
        """Yield (constraint, block of the first vector, block of the second, ...) for every block."""
        return zip(self.constraints, *vectors, strict=True)

    def map(self, task: Callable[..., T], *vectors: Sequence) -> list[T]:
        """Call `task(constraint, *blocks)` for every block. A subclass shares the blocks among threads."""
        return [task(*arguments) for arguments in self.each(*vectors)]

    def total(self, per_block: Sequence[Array | float]) -> Array:
        """Sum over the blocks with their weights. A stack's members are on the first axis."""
        return np.asarray(sum(np.dot(weight, part) for weight, part in zip(self.weights, per_block, strict=True)))

    def inner(self, first: Blocks, second: Blocks) -> float:
        return float(self.total(self.map(lambda c, a, b: c.algebra.inner(a, b), first, second)))

    def norm(self, vector: Blocks) -> float:
        return float(np.sqrt(self.inner(vector, vector)))

    def descent(self, point: Blocks, gradient: Blocks, rho: float) -> Blocks:
        return self.map(lambda c, x, g: c.descent(x, g, rho), point, gradient)

    def project(self, point: Blocks, vector: Blocks) -> Blocks:
        return self.map(lambda c, x, v: c.project(x, v), point, vector)

    def error(self, point: Blocks) -> float:
        """Return the feasibility error of the worst block."""
        return max(self.map(lambda c, x: c.error(x), point), default=0.0)

    def restore(self, point: Blocks) -> Blocks:
        return self.map(lambda c, x: c.restore(x), point)
