"""Gives every process whole arrays, of which each node holds one copy, or passes them to a writer piece by piece.

An array is cut along its rows, which are its last axis but one.
"""

import mmap
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import accumulate
from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from ..stiefel.algebra import Array, Blocks
from .memory import return_free_memory
from .processes import Group

Piece = tuple[int, Array]  # the index of a whole array, and some of its rows. A lower rank has the earlier rows

_WORTH_SHARING = 1 << 22  # bytes: shared memory keeps a file descriptor for as long as its arrays live
_MOST_MAPPINGS = 128  # a program that keeps more results gets copies, so that it can still open files
_ALIGNMENT = 64  # bytes
_MESSAGE = 1 << 19  # bytes of small pieces that travel together

_mappings: WeakSet[mmap.mmap] = WeakSet()


class _Source(NamedTuple):
    rank: int
    place: int  # among that process's pieces
    first_row: int


class _Whole(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    sources: list[_Source]


def _labels(rank: int, pieces: Sequence[Piece], first_place: int = 0) -> list[tuple]:
    return [(index, rank, place, piece.shape, piece.dtype) for place, (index, piece) in enumerate(pieces, first_place)]


def _wholes(labels: list[tuple]) -> list[_Whole]:
    """Find the shape of each whole array and who holds its rows, from the labels of all processes' pieces."""
    known: dict[int, _Whole] = {}
    for index, rank, place, (*leading, rows, columns), dtype in labels:
        above, sources = (known[index].shape[-2], known[index].sources) if index in known else (0, [])
        sources.append(_Source(rank, place, above))
        known[index] = _Whole((*leading, above + rows, columns), dtype, sources)
    return [known[index] for index in sorted(known)]


def _shared_file(node: Group, size: int, files: ExitStack) -> int | None:
    """Open one nameless file in memory on all processes of a node. Returns None unless all can, as only Linux's do."""
    descriptor, address = None, None
    if node.rank == 0:
        with suppress(OSError, AttributeError):
            files.callback(os.close, made := os.memfd_create("ksafbb"))  # type: ignore[attr-defined, unused-ignore]
            os.ftruncate(made, size)
            address = f"/proc/{os.getpid()}/fd/{made}", os.fstat(made)
    if address := node.broadcast(address):
        path, status = address
        with suppress(OSError):
            if os.path.samestat(os.stat(path), status):  # in another container, the number is another process's
                files.callback(os.close, descriptor := os.open(path, os.O_RDWR))
    return descriptor if all(node.join([descriptor is not None and len(_mappings) < _MOST_MAPPINGS])) else None


def _pieces_to_store(world: Group, sharers: Group, pieces: Sequence[Piece]) -> Iterable[tuple[int, Sequence[Piece]]]:
    """Yield this process's rank and pieces, and then its share of those of the processes that are not `sharers`."""
    yield world.rank, pieces
    near = sharers.join([world.rank])
    for rank in range(world.size) if sharers.size < world.size else ():
        theirs = world.broadcast(pieces if rank == world.rank else None, rank)
        if rank not in near and rank % sharers.size == sharers.rank:
            yield rank, theirs


def on_every_process(world: Group, pieces: Sequence[Piece]) -> Blocks:
    """Join the pieces of matrices from all processes, and return the whole ones in the order of their indices.

    The processes of a node map one copy. Each takes up only the pages that it reads, and what it changes is its own.
    """
    if world.size == 1:
        return [piece for _, piece in sorted(pieces, key=lambda entry: entry[0])]
    wholes = _wholes(world.join(_labels(world.rank, pieces)))
    sizes = [int(np.prod(whole.shape)) * whole.dtype.itemsize for whole in wholes]
    *starts, total = accumulate((size + -size % _ALIGNMENT for size in sizes), initial=0)
    offsets = {
        (rank, place): start + first_row * whole.shape[1] * whole.dtype.itemsize
        for start, whole in zip(starts, wholes, strict=True)
        for rank, place, first_row in whole.sources
    }
    with ExitStack() as files:
        shared = _shared_file(world.node, total, files) if total >= _WORTH_SHARING else None
        sharers, memory = Group() if shared is None else world.node, np.empty(total * (shared is None), np.uint8)
        for rank, own in _pieces_to_store(world, sharers, pieces):
            for place, (_, piece) in enumerate(own):
                data, offset = np.ascontiguousarray(piece).reshape(-1).view(np.uint8), offsets[rank, place]
                if shared is None:
                    memory[offset : offset + len(data)] = data
                while shared is not None and len(data):
                    written = os.pwrite(shared, data.data, offset)
                    data, offset = data[written:], offset + written
        sharers.join([])  # all have written
        if shared is not None:
            return_free_memory()  # mapped pages cannot reuse it, and would come on top
            _mappings.add(mapping := mmap.mmap(shared, total, access=mmap.ACCESS_COPY))
            memory = np.frombuffer(mapping, np.uint8)
    return [
        memory[start : start + size].view(whole.dtype).reshape(whole.shape)
        for start, size, whole in zip(starts, sizes, wholes, strict=True)
    ]


class Awaited(NamedTuple):
    """Describes an array whose rows are still with the processes that work on them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Callable[[], Iterator[Array]]  # fetches them, in their order


class Courier:
    """Lets the first process fetch the others' pieces one after another, so that it never holds many."""

    def __init__(self, world: Group) -> None:
        self._world = world
        self._own: Blocks = []
        self._fetched: dict[tuple[int, int], Array] = {}

    def offer(self, pieces: Sequence[Piece]) -> Iterator[Array | Awaited]:
        """Describe to the first process, one by one, the whole arrays that the pieces of all processes make."""
        if self._world.size == 1:
            return (piece for _, piece in pieces)
        labels = self._world.collect(_labels(self._world.rank, pieces, len(self._own)))
        self._own += [piece for _, piece in pieces]
        return self._awaited(labels)

    def _awaited(self, labels: list[tuple]) -> Iterator[Awaited]:
        for whole in _wholes(labels):
            yield Awaited(whole.shape, whole.dtype, partial(self._fetch, whole.sources))

    def _fetch(self, sources: list[_Source]) -> Iterator[Array]:
        for rank, place, _ in sources:
            if rank and (rank, place) not in self._fetched:
                self._world.send((place, _MESSAGE // len(sources)), rank)
                self._fetched |= {(rank, i): piece for i, piece in enumerate(self._world.receive(rank), place)}
            yield self._fetched.pop((rank, place)) if rank else self._own[place]

    @contextmanager
    def delivering(self) -> Iterator[None]:
        """Run the block, in which the first process may fetch what is offered. The others then serve it."""
        try:
            yield
        finally:
            for rank in range(1, self._world.size) if self._world.rank == 0 else ():
                self._world.send(None, rank)
        while self._world.rank and (request := self._world.receive(0)):
            place, room = request
            sizes = np.cumsum([piece.nbytes for piece in self._own[place:]])
            self._world.send(self._own[place : place + max(int(np.searchsorted(sizes, room)), 1)], 0)
