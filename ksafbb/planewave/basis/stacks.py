"""Groups orbitals into stacks: those of one spin at several k-points, as a block with axes (member, row, band).

A step is then a few batched products for each stack, and threads share the stacks. A channel is a spin at a k-point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices, even_slices
from ...stiefel.algebra import Array, Blocks
from ...symmetry.kpoints import KPoints
from .spheres import Spheres

_STACK = 1 << 17  # complex numbers, so that a stack stays in the cache between its products
_WORTH_SPLITTING = 1 << 13


@dataclass(frozen=True, eq=False)
class Stack:
    """Describes one block of orbitals. Each of its members is one k-point."""

    spin: int
    kpoints: Array  # the members' indices
    spheres: Spheres
    weights: Array  # of the k-points
    bands: int


def make_stacks(
    lattice: Array, kpoints: KPoints, millers: Blocks, real: bool, bands: Sequence[int], layout: Layout, spinor: int
) -> list[Stack]:
    """Group this process's channels into stacks, in their order. The two spins share plane waves where they can."""
    channels = [(spin, k) for spin, count in enumerate(bands) if count for k in range(len(millers))][layout.blocks]
    stacks, shared, each = [], {}, spinor * len(millers[0]) * max(bands)
    spins = sorted({spin for spin, _ in channels})
    for spin in spins:
        mine = np.array([k for s, k in channels if s == spin])
        threads = layout.threads.count if len(mine) * each > _WORTH_SPLITTING else 1
        multiple = threads // len(spins) if threads % len(spins) == 0 else threads
        pieces = bounded_slices(len(mine), _STACK // each, multiple)
        for piece in pieces if layout.pool.size == 1 else even_slices(len(mine), len(mine)):
            members = mine[piece]
            if (key := members.tobytes()) not in shared:
                own = [millers[k] for k in members]
                shared[key] = Spheres(
                    lattice, kpoints.points[members], own, real, layout.pool.share(max(map(len, own))), spinor
                )
            stacks.append(Stack(spin, members, shared[key], kpoints.weights[members], bands[spin]))
    return stacks


def first_member(stack: Stack) -> Stack:
    """Return a stack of the first k-point alone."""
    spheres, size = stack.spheres, stack.spheres.scalar.sizes[0]
    if len(stack.kpoints) > 1:
        spheres = Spheres(
            spheres.lattice,
            spheres.kpoints[:1],
            [spheres.scalar.miller[0, :size]],
            spheres.real,
            slice(0, size),
            spheres.spinor,
        )
    return replace(stack, kpoints=stack.kpoints[:1], spheres=spheres, weights=stack.weights[:1])


def by_channel(stacks: Sequence[Stack], blocks: Blocks) -> Blocks:
    """Split blocks into views of each member's orbitals without their padding. Axes before the members' are kept."""
    return [
        block[..., member, :rows, :]
        for stack, block in zip(stacks, blocks, strict=True)
        for member, rows in enumerate(stack.spheres.present.sum(axis=1))
    ]


def small_by_channel(blocks: Blocks, axis: int = 0) -> Blocks:
    """Split blocks that have no rows of plane waves, such as occupations, into their members."""
    return [member for block in blocks for member in np.moveaxis(block, axis, 0)]


def _members(stacks: Sequence[Stack], channels: Blocks) -> list[Blocks]:
    ends = np.cumsum([len(stack.kpoints) for stack in stacks])
    return [channels[end - len(stack.kpoints) : end] for stack, end in zip(stacks, ends, strict=True)]


def small_stacked(stacks: Sequence[Stack], channels: Blocks, axis: int = 0) -> Blocks:
    """Invert `small_by_channel`."""
    return [np.stack(members, axis) for members in _members(stacks, channels)]


def stacked(stacks: Sequence[Stack], channels: Blocks) -> Blocks:
    """Join the channels' orbitals into padded blocks, which inverts `by_channel`."""
    blocks = []
    for stack, members in zip(stacks, _members(stacks, channels), strict=True):
        *leading, _, columns = members[0].shape
        blocks.append(np.zeros((*leading, *stack.spheres.present.shape, columns), members[0].dtype))
        for view, member in zip(by_channel([stack], blocks[-1:]), members, strict=True):
            view[...] = member
    return blocks
