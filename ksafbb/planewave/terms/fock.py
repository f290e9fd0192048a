"""Applies the Fock exchange operator: V x_i = -sum_q w_q sum_j f_j phi_j times the potential of x_i conj(phi_j).

The phi are the filled orbitals at k - q. All orbitals are complex coefficients here, with all their rows.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices, even_slices
from ...stiefel.algebra import Array, Blocks
from ...symmetry.unfolding import Image
from ..basis.derivatives import Derivatives
from ..electrostatics.pair_mesh import PairMesh, Transfer
from ..fields.pair_transforms import Pairs
from .exchange_symmetry import Channel
from .pair_augmentation import PairAugmentation

TILE = 16  # orbitals that stand on the grid together


def batch_bytes(augmented: bool) -> int:
    """Return the size of the pair densities that are transformed together. Augmentation's tables want more."""
    return 1 << 24 if augmented else 1 << 22


class Partner(NamedTuple):
    """Describes the filled orbitals at k - q, as an image of those at an irreducible k-point."""

    transfer: Callable[[], Transfer]
    weight: float
    image: Image
    miller: Array  # the source's
    source: Channel


class Target(NamedTuple):
    """Holds the orbitals that the operator acts on.

    If they are `mutual`, they are also the first partner's, and a pair of them serves both its members.
    """

    kpoint: Array
    miller: Array
    x: Array
    partners: Sequence[Partner]
    mutual: bool = False


class _Tile(NamedTuple):
    columns: slice
    partner: int
    filled: slice  # the partner's columns
    part: tuple[int, int] = (0, 1)  # which share of its pairs, of how many


class _Batch(NamedTuple):
    tile: _Tile
    transfer: Transfer
    pairs: Pairs
    weights: Array  # (pair, 2): in the image of its left member, and of its right one
    overlaps: tuple[Array, ...]  # of the left members and of the right ones, if there is augmentation


@lru_cache(maxsize=256)
def _members(starts: tuple[int, int], stops: tuple[int, int], is_own: bool, width: int, part: tuple[int, int]) -> Array:
    """List a share of a tile's pairs, in whole vectors of `width`. They count from the tile's `starts`."""
    pairs = np.mgrid[starts[0] : stops[0], starts[1] : stops[1]].reshape(2, -1).T
    if is_own:
        pairs = pairs[pairs[:, 0] >= pairs[:, 1]]
    vectors = even_slices(-(-len(pairs) // width), part[1])[part[0]]
    return np.ascontiguousarray(pairs[width * vectors.start : width * vectors.stop] - starts, np.int32)


class FockOperator:
    """Goes through the pairs of orbitals in tiles, which the threads and the processes of a pool share."""

    def __init__(self, mesh: PairMesh, augmentation: PairAugmentation | None, layout: Layout) -> None:
        self.mesh, self._transforms, self._augmentation, self._layout = mesh, mesh.transforms, augmentation, layout

    def _tiles(self, target: Target) -> list[_Tile]:
        """List this process's tiles. Mutual pairs are met in one order only."""
        pieces, tiles = bounded_slices(target.x.shape[1], TILE), []
        for place, columns in enumerate(pieces):
            for index, partner in enumerate(target.partners):
                count = len(partner.source.fillings)
                others = pieces[: place + 1] if target.mutual and not index else bounded_slices(count, TILE)
                tiles += [_Tile(columns, index, slice(o.start, min(o.stop, count))) for o in others if o.start < count]
        workers = self._layout.threads.free * self._layout.pool.size
        if len(tiles) < 4 * workers:
            tiles = [tile._replace(part=(part, workers)) for part in range(workers) for tile in tiles]
        return tiles[self._layout.pool.share(len(tiles))]

    def _pairs(self, target: Target, tile: _Tile) -> tuple[Array, Array]:
        """List a tile's pairs within it, and their weights."""
        partner, is_own = target.partners[tile.partner], target.mutual and not tile.partner
        starts, stops = (tile.columns.start, tile.filled.start), (tile.columns.stop, tile.filled.stop)
        members = _members(starts, stops, is_own, self._transforms.width(target.x.dtype), tile.part)
        (i, j), weights = (members + starts).T, np.zeros((len(members), 2))
        fillings = partner.weight * partner.source.fillings
        weights[:, 0] = fillings[j]
        if is_own:
            weights[:, 1] = np.pad(fillings, (0, target.x.shape[1]))[i] * (i > j)
        return members, weights

    def _batches(self, target: Target, overlaps: Array | None, tiles: Sequence[_Tile]) -> Iterator[_Batch]:
        """Put the orbitals of each tile on the grid, and yield its pairs in batches."""
        transforms, dtype, held, left = self._transforms, target.x.dtype, None, target.x
        for tile in tiles:
            members, weights = self._pairs(target, tile)
            if not len(members):
                continue
            if tile.columns != held:
                held, left = tile.columns, transforms.fields(target.miller, target.x[:, tile.columns])
            partner = target.partners[tile.partner]
            transfer, is_own = partner.transfer(), target.mutual and not tile.partner
            miller, values = partner.image.of(partner.miller, partner.source.coefficients[:, tile.filled].astype(dtype))
            right = left if is_own and tile.filled.start == held.start else transforms.fields(miller, values)
            both: Blocks = []
            if self._augmentation and overlaps is not None:
                theirs = self._augmentation.overlaps(target.kpoint - transfer.q, miller, values)
                both = [part.real + 0j if self.mesh.real else part for part in (overlaps[:, tile.columns], theirs)]
            width = transforms.width(dtype)
            longest = width * max(batch_bytes(bool(both)) // (transforms.vector_bytes * len(transfer.miller)), 1)
            for start in range(0, len(members), longest):
                some, own = members[start : start + longest], weights[start : start + longest]
                picked = tuple(part[:, index] for part, index in zip(both, some.T, strict=False))
                yield _Batch(tile, transfer, Pairs(some, left, right), own, picked)

    def _overlaps(self, target: Target) -> Array | None:
        return self._augmentation.overlaps(target.kpoint, target.miller, target.x) if self._augmentation else None

    def _densities(self, batch: _Batch) -> tuple[Array, Blocks]:
        """Return a batch's pair densities and their moments on the atoms, both in slots."""
        densities = self._transforms.to_waves(batch.transfer.miller, batch.pairs)
        if not self._augmentation:
            return densities, []
        precision, slots = densities.dtype, densities.shape[1]
        moments = [
            self._transforms.in_slots(own.astype(precision))[..., :slots]
            for own in self._augmentation.moments(*batch.overlaps)
        ]
        self._augmentation.add_charges(batch.transfer, moments, densities)
        return densities, moments

    def _add_amounts(self, batch: _Batch, moments: Blocks, potentials: Array, amounts: Array) -> None:
        """Add a batch's part to the amounts of the projectors in the images."""
        assert self._augmentation
        integrals, members = self._augmentation.integrals(batch.transfer, moments, potentials), batch.pairs.members
        integrals = [(own.view(float) + 0j if self.mesh.real else own)[..., : len(members)] for own in integrals]
        forth, back = self._augmentation.couple(integrals, *batch.overlaps) * batch.weights.T[:, None]
        np.add.at(amounts.T, batch.tile.columns.start + members[:, 0], forth.T)
        if batch.weights[:, 1].any():
            np.add.at(amounts.T, batch.tile.filled.start + members[:, 1], back.T)

    def _part_of_image(self, target: Target, overlaps: Array | None, _: int, tiles: Sequence[_Tile]) -> Array:
        """Return -V x for these tiles, with the projectors' amounts in further rows."""
        rows, sums = len(target.miller), dict[int, Array]()  # on the grid, by their first column
        result = np.zeros((rows + (0 if overlaps is None else len(overlaps)), target.x.shape[1]), target.x.dtype)

        def collect(but: tuple[int, ...]) -> None:
            for start in sorted(sums.keys() - but):
                fields = sums.pop(start)
                result[:rows, start : start + len(fields)] += self._transforms.coefficients(target.miller, fields)

        for batch in self._batches(target, overlaps, tiles):
            starts = (batch.tile.columns.start, batch.tile.filled.start)[: 1 + int(batch.weights[:, 1].any())]
            collect(but=(starts[0], batch.tile.filled.start))
            for start, fields in zip(starts, batch.pairs[1:], strict=False):
                assert fields is not None
                if start not in sums or len(sums[start]) < len(fields):
                    collect(but=tuple(sums.keys() - {start}))
                    sums[start] = np.zeros_like(fields)
            densities, moments = self._densities(batch)
            potentials = self.mesh.potentials(batch.transfer, densities, len(batch.weights))
            both = sums[starts[0]], sums[starts[-1]]
            self._transforms.add_products(batch.transfer.miller, potentials, batch.pairs, batch.weights, both)
            if moments:
                self._add_amounts(batch, moments, potentials, result[rows:])
        collect(but=())
        return result

    def apply(self, target: Target) -> Array:
        """Return V x."""
        task = partial(self._part_of_image, target, self._overlaps(target))
        total = -self._layout.pool.sum(sum(self._layout.threads.share(task, self._tiles(target))))
        image, amounts = np.split(total, [len(target.miller)])
        if self._augmentation:
            self._augmentation.add_projectors(target.kpoint, target.miller, amounts, image)
        return image

    def derivatives(self, target: Target, occupations: Array, atoms: int) -> tuple[Derivatives, Array]:
        """Differentiate sum_i f_i <x_i|V|x_i> / 2 at fixed overlaps. Also return the projectors' amounts in V x."""
        overlaps, transforms = self._overlaps(target), self._transforms

        def task(_: int, tiles: Sequence[_Tile]) -> tuple[Array, Array]:
            found, spectra = np.zeros((atoms + 3, 3)), dict[int, Array]()
            amounts = np.zeros((0 if overlaps is None else len(overlaps), target.x.shape[1]), complex)

            def collect(but: int | None) -> None:
                for index in spectra.keys() - {but}:
                    found[atoms:] -= self.mesh.strain_derivative(target.partners[index].transfer(), spectra.pop(index))

            for batch in self._batches(target, overlaps, tiles):
                collect(but=batch.tile.partner)
                weights = batch.weights[:, 0] * occupations[batch.tile.columns][batch.pairs.members[:, 0]]
                densities, moments = self._densities(batch)
                spectrum = abs(transforms.from_slots(densities, len(weights))) ** 2 @ weights / 2
                spectra[batch.tile.partner] = spectra.get(batch.tile.partner, 0.0) + spectrum
                if self._augmentation:
                    potentials = self.mesh.potentials(batch.transfer, densities, len(weights))
                    self._add_amounts(batch, moments, potentials, amounts)
                    weighted = transforms.from_slots(potentials, len(weights)) * weights
                    moments = self._augmentation.moments(*batch.overlaps)
                    found += np.vstack(self._augmentation.derivatives(batch.transfer, moments, weighted))
            collect(but=None)
            return found, amounts

        parts = zip(*self._layout.threads.share(task, self._tiles(target)), strict=True)
        found, amounts = (self._layout.pool.sum(sum(part)) for part in parts)
        return Derivatives(found[:atoms], found[atoms:]), -amounts
