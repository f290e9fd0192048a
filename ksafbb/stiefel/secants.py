"""Makes quasi-Newton directions by L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994).

The pairs are not transported. The curve projects the direction, which corrects them to first order.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .algebra import Algebra, Array, Blocks, Rows, as_real, flat
from .space import Space


def _pairs(stack: Array, rows: Rows, count: int) -> Array:
    """View the first `count` stored vectors with axes (..., pair, number)."""
    part = as_real(stack[:count][rows])
    return np.moveaxis(part.reshape(*part.shape[:-2], -1), 0, -2)


def _dots(algebra: Algebra, stack: Array, count: int, vector: Array) -> Array:
    """Return the inner product of `vector` with each of the first `count` stored vectors."""

    def task(rows: Rows) -> Array:
        return (_pairs(stack, rows, count) @ flat(vector[rows].astype(stack.dtype, copy=False))[..., None])[..., 0]

    return algebra.sum_over_rows(task, vector)


def _combine(algebra: Algebra, vector: Array, scale: float, stack: Array, coefficients: Array) -> Array:
    """Return scale * vector + sum_i coefficients_i stack_i."""
    coefficients = coefficients.astype(stack.real.dtype)

    def task(rows: Rows, out: Array) -> None:
        np.multiply(vector[rows], scale, out=out)
        out += (coefficients @ _pairs(stack, rows, len(coefficients))).view(stack.dtype).reshape(out.shape)

    return algebra.fill_rows(task, vector)


@dataclass
class Secants:
    """Stores L-BFGS's pairs of a step and the gradient's change.

    Each block has ring buffers with the pair as first axis. They keep the precision of the first pair.
    """

    steps: Blocks  # S
    changes: Blocks  # Y
    preconditioned_changes: Blocks | None  # differences of Evaluation.preconditioned, which stand for K Y
    products: Array  # <S_i, Y_j>, valid where pair i is no younger than pair j
    order: list[int]  # the slots in use, oldest first
    scale: float = 1.0  # the short BB step of the youngest pair

    @classmethod
    def allocate(cls, like: Blocks, size: int, with_preconditioned: bool) -> "Secants":
        def stacks() -> Blocks:
            return [np.empty((0, *block.shape), block.dtype) for block in like]

        return cls(stacks(), stacks(), stacks() if with_preconditioned else None, np.zeros((size, size)), [])

    def add(self, space: Space, step: Blocks, change: Blocks, preconditioned_change: Blocks | None, most: int) -> None:
        """Store a pair. The oldest makes way once there are `most`."""
        slot = self.order.pop(0) if len(self.order) >= min(most, len(self.products)) else len(self.order)
        self.order.append(slot)
        for stacks, vector in (
            (self.steps, step),
            (self.changes, change),
            (self.preconditioned_changes, preconditioned_change),
        ):
            stacks = stacks or []
            for index, stack in enumerate(stacks):
                if len(stack) <= slot:  # room is made late, since huge pages would make untouched room count
                    stacks[index] = np.empty((most if not slot else len(self.products), *stack.shape[1:]), stack.dtype)
                    stacks[index][:slot] = stack
            if stacks and vector:
                space.map(lambda _, stack, block: np.copyto(stack[slot], block, casting="same_kind"), stacks, vector)
        self.products[: len(self.order), slot] = self._dots(space, self.steps, change)

    def direction(
        self, space: Space, descent: Blocks, precondition: Callable[[Blocks], Blocks], preconditioned: Blocks | None
    ) -> Blocks:
        """Apply L-BFGS's inverse Hessian to `descent`. It starts from `scale` times the preconditioner K."""
        age = np.argsort(self.order)  # of each slot
        upper = np.where(age[:, None] <= age, self.products[: len(age), : len(age)], 0.0)
        first = np.linalg.solve(upper, self._dots(space, self.steps, descent))
        if preconditioned is not None and self.preconditioned_changes is not None:
            core = self._combine(space, preconditioned, 1.0, self.preconditioned_changes, -first)
        else:
            core = precondition(self._combine(space, descent, 1.0, self.changes, -first))
        second = np.linalg.solve(upper.T, upper.diagonal() * first - self.scale * self._dots(space, self.changes, core))
        return self._combine(space, core, self.scale, self.steps, second)

    def __len__(self) -> int:
        return len(self.order)

    def clear(self) -> None:
        self.order.clear()

    def _dots(self, space: Space, stacks: Blocks, vector: Blocks) -> Array:
        return space.total(space.map(lambda c, s, v: _dots(c.algebra, s, len(self.order), v), stacks, vector))

    @staticmethod
    def _combine(space: Space, vector: Blocks, scale: float, stacks: Blocks, coefficients: Array) -> Blocks:
        return space.map(lambda c, s, v: _combine(c.algebra, v, scale, s, coefficients), stacks, vector)
