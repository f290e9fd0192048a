"""Who works on what: pools of processes share the k-points and spins, and within a pool each holds some rows."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from ..stiefel.algebra import Algebra, Array, Blocks, Rows, some_rows
from ..stiefel.space import Space
from .compiled_products import fastest_products
from .gathering import Piece, on_every_process
from .processes import Group
from .threads import Threads, bounded_slices

T = TypeVar("T")

_CHUNK = 1 << 17  # numbers in a chunk of rows, which stays in the cache between operations
_WORTH_THREADS = 1 << 18  # numbers: for fewer, waking a thread costs more than it saves


class SharedAlgebra(Algebra):
    """Shares the rows of tall matrices among threads, and sums over the processes of a pool."""

    def __init__(self, threads: Threads, pool: Group) -> None:
        super().__init__(fastest_products())
        self._threads, self._pool = threads, pool

    def over_rows(self, task: Callable[[Rows], T], like: Array) -> list[T]:
        rows, columns = like.shape[-2:]
        if like.size < _WORTH_THREADS:
            return [task(some_rows(slice(0, rows)))]
        longest = max(_CHUNK * rows // like.size, 4 * columns)  # few partial Gram matrices
        return self._threads.map(
            task, [some_rows(piece) for piece in bounded_slices(rows, longest, self._threads.free)]
        )

    def sum_over_rows(self, task: Callable[[Rows], Any], like: Array) -> Array:
        return self._pool.sum(super().sum_over_rows(task, like))


class Layout:
    """Divides the processes into pools. Each pool takes some of the `blocks` channels.

    `together` neighbouring rows always stay in one process, as a spinor's two components must.
    """

    def __init__(self, world: Group, blocks: int, together: int = 1) -> None:
        pools = max(count for count in range(1, min(world.size, blocks) + 1) if world.size % count == 0)
        index, place = divmod(world.rank, world.size // pools)
        self.world, self._together = world, together
        self.pool = world.split(index)  # the processes that hold the other rows of our blocks
        self.across = world.split(place)  # one process of each pool
        self.blocks = self.across.share(blocks)
        self.threads = Threads(world.node.size)
        self.algebra = SharedAlgebra(self.threads, self.pool)

    def pieces(self, blocks: Blocks) -> list[Piece]:
        """Label this process's rows (the last axis but one) of each of its channels."""
        return list(enumerate(blocks, self.blocks.start))

    def whole(self, blocks: Blocks) -> Blocks:
        """Gather all channels with all their rows, for every process. Those of a node share one copy."""
        return on_every_process(self.world, self.pieces(blocks))

    def mine(self, whole: Blocks) -> Blocks:
        """Take this process's part of what `whole` gives."""
        return [np.ascontiguousarray(block[..., self.rows(block.shape[-2]), :]) for block in whole[self.blocks]]

    def rows(self, count: int) -> slice:
        """Return this process's part of a channel's `count` rows."""
        groups = self.pool.share(count // self._together)
        return slice(groups.start * self._together, groups.stop * self._together)


class Schedule:
    """Gives threads whole blocks of these sizes, or else lets them share the rows of each in turn.

    Where a pool has several processes it is always the rows, since only one thread may call MPI.
    """

    def __init__(self, layout: Layout, sizes: Sequence[int]) -> None:
        self.layout, self.block_count = layout, len(sizes)
        threads = layout.threads.count
        is_even = len(sizes) % threads == 0 or len(sizes) > 6 * threads
        self._by_block = layout.pool.size == 1 and (is_even or max(sizes) < _WORTH_THREADS)

    def _runs(self, task: Callable[[Sequence[tuple]], T], blocks: Sequence[Sequence]) -> list[T]:
        rows = list(zip(*blocks, strict=True))
        return self.layout.threads.share(lambda _, run: task(run), rows) if self._by_block else [task(rows)]

    def map(self, task: Callable[..., T], *blocks: Sequence) -> list[T]:
        """Apply `task` to each block, with one argument from each list."""
        return [result for run in self._runs(lambda run: [task(*row) for row in run], blocks) for result in run]

    def add_up(self, task: Callable[..., Array], *blocks: Sequence) -> Array:
        """Sum what `map` would give, without keeping its terms."""
        return reduce(np.add, self._runs(lambda run: reduce(np.add, (task(*row) for row in run)), blocks))

    def space(self, constraints: Sequence, weights: Sequence[Array]) -> Space:
        """Build the optimiser's space over these blocks."""
        space = SharedSpace(constraints, weights)
        space.schedule = self
        return space


class SharedSpace(Space):
    """Holds the blocks of one pool, and sums over all pools."""

    schedule: Schedule

    def map(self, task: Callable[..., T], *vectors: Sequence) -> list[T]:
        count = self.schedule.block_count  # any further blocks are small
        large = [blocks[:count] for blocks in (self.constraints, *vectors)]
        small = [blocks[count:] for blocks in (self.constraints, *vectors)]
        return self.schedule.map(task, *large) + list(map(task, *small))

    def total(self, per_block: Any) -> Array:
        return self.schedule.layout.across.sum(super().total(per_block))

    def error(self, point: Blocks) -> float:
        return max(self.schedule.layout.across.join([super().error(point)]))
