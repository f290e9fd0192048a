"""Makes quasi-Newton directions by multisecant L-BFGS (Schnabel, 1983), from pairs that are kept in 16 bits.

L-BFGS honours its pairs one after the other, which is exact only after exact line searches. Honoured together, they
give the directions of conjugate gradients on a quadratic, whatever the steps' lengths.

A pair is a step S and the change Z = KY of the preconditioned gradient, for a symmetric K. The gradient's change Y is
not stored: its products are the differences of those with two gradients. The pairs are not transported.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .algebra import Array, Blocks, adjoint, from_half, in_single
from .constraints import Constraint
from .space import Space

# The least eigenvalue of S*Y, scaled to a unit diagonal, among the pairs that count together. Nearly dependent pairs
# extrapolate far, which misleads where the objective is not quadratic.
_INDEPENDENT = 0.1


class OpenPair(NamedTuple):
    """Holds a pair that awaits the gradient at the end of its step. G is that at its start."""

    change: Blocks  # -KG, as halves
    overlaps: Array  # of G with the older pairs, with axes (S or Z, pair)
    square: float  # <KG, G>
    step: Blocks  # as halves. This and the rest are known once the line search has ended
    slope: float  # <S, G>
    tau: float


def _bordered(matrix: Array, edge: Array) -> Array:
    """Add a last row and column to a symmetric matrix."""
    matrix = np.pad(matrix, (0, 1))
    matrix[-1] = matrix[:, -1] = edge
    return matrix


@dataclass
class Multisecant:
    """Stores secant pairs as halves, the oldest first. A step calls `learn`, `direction` and `open`, in that order."""

    steps: list[Blocks] = field(default_factory=list)  # S
    changes: list[Blocks] = field(default_factory=list)  # Z
    # Each of these two takes the Y of the younger pair.
    curvatures: Array = field(default_factory=lambda: np.zeros((0, 0)))  # <S_i, Y_j>
    stiffnesses: Array = field(default_factory=lambda: np.zeros((0, 0)))  # <Z_i, Y_j>
    scale: float = 1.0  # of K: the geometric mean of the pairs' short Barzilai-Borwein steps

    def __post_init__(self) -> None:
        self._overlaps, self._square = np.zeros((2, len(self))), 0.0  # as in OpenPair, for the present gradient

    def __len__(self) -> int:
        return len(self.steps)

    def learn(self, space: Space, gradient: Blocks, preconditioned: Blocks, pair: OpenPair | None) -> bool:
        """Take in the present gradient, which completes `pair`. Keep that if its curvature is positive, and say so."""
        steps = [*self.steps, pair.step] if pair else self.steps
        changes = [*self.changes, pair.change] if pair else self.changes

        def task(constraint: Constraint, g: Array, image: Array, *halves: Array) -> Array:
            algebra = constraint.algebra
            if pair:
                algebra.halve(image, 1.0, add_to=halves[-1])
            square = algebra.inner(g, image)[..., None]
            return np.concatenate([square, algebra.dot_halves(halves, in_single(g))], axis=-1) if halves else square

        products = space.total(space.map(task, gradient, preconditioned, *steps, *changes))
        self._square, overlaps = float(products[0]), products[1:].reshape(2, -1)
        self._overlaps = overlaps[:, : len(self)]
        if pair is None:
            return False
        across = self._square - overlaps[1, -1]  # <KG, G'> between the two gradients
        curvatures, stiffnesses = overlaps - np.column_stack([pair.overlaps, [pair.slope, across - pair.square]])
        if not (curvatures[-1] > 0 and stiffnesses[-1] > 0):
            return False
        self.steps, self.changes, self._overlaps = steps, changes, overlaps
        self.curvatures = _bordered(self.curvatures, curvatures)
        self.stiffnesses = _bordered(self.stiffnesses, stiffnesses)
        self.scale = float(np.exp(np.log(self.curvatures.diagonal() / self.stiffnesses.diagonal()).mean()))
        return True

    def _first_together(self) -> int:
        """Find the oldest pair from which on S*Y is safely positive definite. Those before it count one by one."""
        lengths = np.sqrt(self.curvatures.diagonal())
        scaled = self.curvatures / np.outer(lengths, lengths)
        return next(i for i in range(len(self)) if np.linalg.eigvalsh(scaled[i:, i:])[0] > _INDEPENDENT)

    def direction(self, space: Space, preconditioned: Blocks) -> Blocks:
        """Apply the inverse Hessian to the present gradient, in Byrd, Nocedal and Schnabel's compact form."""
        if not self:
            return preconditioned
        upper, middle = np.triu(self.curvatures), np.diag(self.curvatures.diagonal())
        together = np.s_[self._first_together() :]
        upper[together, together] = middle[together, together] = self.curvatures[together, together]
        first = np.linalg.solve(upper, self._overlaps[0])
        second = np.linalg.solve(upper.T, middle @ first - self.scale * (self._overlaps[1] - self.stiffnesses @ first))
        amounts = np.concatenate([second, -self.scale * first])
        return space.map(
            lambda c, image, *halves: c.algebra.add_halves(in_single(image), self.scale, halves, amounts),
            preconditioned,
            *self.steps,
            *self.changes,
        )

    def open(self, space: Space, preconditioned: Blocks, most: int) -> OpenPair:
        """Begin the next pair. The oldest make way first, so that there will be at most `most`."""
        self._keep(np.arange(max(len(self) + 1 - most, 0), len(self)))
        change = space.map(lambda c, image: c.algebra.halve(image, -1.0), preconditioned)
        return OpenPair(change, self._overlaps, self._square, [], 0.0, 0.0)

    def _keep(self, pairs: Array) -> None:
        self.steps, self.changes = [self.steps[i] for i in pairs], [self.changes[i] for i in pairs]
        self.curvatures, self.stiffnesses = (m[np.ix_(pairs, pairs)] for m in (self.curvatures, self.stiffnesses))
        self._overlaps = self._overlaps[:, pairs]

    def clear(self) -> None:
        self._keep(np.arange(0))

    def forget_below(self, curvature: float) -> None:
        """Drop the pairs whose <S, Y> is less than `curvature`."""
        self._keep(np.flatnonzero(self.curvatures.diagonal() >= curvature))

    def rotate(self, space: Space, rotations: Blocks) -> None:
        """Rotate the stored pairs as the point's columns go from X to X @ rotation.

        Any further blocks, one for each of those, are matrices between its columns.
        """

        def task(constraint: Constraint, block: int, *halves: Array) -> None:
            algebra, rotation = constraint.algebra, rotations[block % len(rotations)]
            for half in halves:
                vector = from_half(half).view(np.complex64 if np.iscomplexobj(rotation) else np.float32)
                vector = algebra.multiply(vector, rotation)
                half[...] = algebra.halve(vector if block < len(rotations) else adjoint(rotation) @ vector, 1.0)

        space.map(task, range(len(space.constraints)), *self.steps, *self.changes)
