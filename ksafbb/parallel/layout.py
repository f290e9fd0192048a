"""Who works on what: pools of processes share the k-points and spins, and within a pool each holds some rows."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..common.threads import Threads, bounded_slices
from ..stiefel.algebra import Algebra, Array, Blocks
from ..stiefel.space import Space
from .processes import Group

T = TypeVar("T")

_CHUNK = 1 << 17  # numbers in a chunk of rows, which stays in the cache between operations
_WORTH_THREADS = 1 << 18  # numbers: for fewer, waking a thread costs more than it saves


class SharedAlgebra(Algebra):
    def __init__(self, threads: Threads, pool: Group) -> None:
        self._threads, self._pool = threads, pool

    def over_rows(self, task: Callable[[slice], T], like: Array) -> list[T]:
        if like.size < _WORTH_THREADS:
            return [task(slice(0, len(like)))]
        longest = max(_CHUNK * len(like) // like.size, 4 * like.shape[1])  # few partial Gram matrices
        return self._threads.map(task, bounded_slices(len(like), longest, self._threads.count))

    def sum_over_rows(self, task: Callable[[slice], Any], like: Array) -> Array:
        return self._pool.sum(super().sum_over_rows(task, like))


class SharedSpace(Space):
    """The blocks of one pool, with sums over all pools."""

    across: Group

    def total(self, per_block: Any) -> Array:
        return self.across.sum(super().total(per_block))

    def error(self, point: Blocks) -> float:
        return max(self.across.join([super().error(point)]))


class Layout:
    def __init__(self, world: Group, blocks: int) -> None:
        pools = max(count for count in range(1, min(world.size, blocks) + 1) if world.size % count == 0)
        index, place = divmod(world.rank, world.size // pools)
        self.world = world
        self.pool = world.split(index)  # the processes that hold the other rows of our blocks
        self.across = world.split(place)  # one process of each pool
        self.blocks = self.across.share(blocks)
        self.threads = Threads(world.on_this_node)
        self.algebra = SharedAlgebra(self.threads, self.pool)

    def space(self, constraints: list, weights: list[float]) -> Space:
        space = SharedSpace(constraints, weights)
        space.across = self.across
        return space

    def whole(self, blocks: Blocks, everywhere: bool = True) -> Blocks:
        """All blocks with all their rows (the last axis but one), on every process or on the first alone."""
        rows, pools = (self.pool.join, self.across.join) if everywhere else (self.pool.collect, self.across.collect)
        if self.pool.size > 1:
            blocks = [np.concatenate(pieces, axis=-2) for block in blocks if (pieces := rows([block]))]
        return pools(blocks)

    def mine(self, whole: Blocks) -> Blocks:
        """The inverse of `whole`."""
        return [np.ascontiguousarray(block[..., self.pool.share(block.shape[-2]), :]) for block in whole[self.blocks]]
