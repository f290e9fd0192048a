"""Computes Fock exchange: E = -1/2 sum_k w_k mean_q sum_ij f_ik f_j,k-q (ij|ji), between orbitals of one spin.

`build` applies the operator V to some orbitals X, and keeps Lin's adaptively compressed exchange operator (ACE),
VX (X*VX)^-1 (VX)* (JCTC 12, 2242, 2016). Until the next build the term is linear in the density matrix. It is exact at
X, with its gradient, and too high elsewhere, so whatever lowers it lowers the true energy.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...parallel.memory import BATCH_BYTES
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array, Blocks, Rows, diagonal, hermitian_part, in_double, in_single
from ...symmetry.unfolding import Unfolding
from ..basis import stacks as stacking
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..basis.spheres import complex_from_real
from ..basis.stacks import Stack
from ..electrostatics.exchange_kernel import ExchangeKernel
from ..electrostatics.pair_mesh import PairMesh
from ..fields.precision import Precisions
from ..physics.model import Model
from .base import Memory, OrbitalTerm
from .exchange_symmetry import Averaging, Channel

_ROUGH_CUTOFF = 1.5  # times ecut, for the pair densities of a first build
TILE = 16  # orbitals that stand on the mesh together
_DEPENDENT = 1e-12  # an eigenvalue of X*VX, over the largest


class _Tile(NamedTuple):
    columns: slice
    q: int
    partners: slice


def _pair_mesh(basis: PlaneWaveBasis, rough: bool) -> PairMesh:
    """Build the grid of the pair densities, with the settings' treatment of the divergence at q + G = 0."""
    model, settings = basis.model, basis.settings
    assert model.functional.exact
    treatment, extrapolated = settings.exxdiv or "gygi-baldereschi", settings.gamma_extrapolation
    if extrapolated is None:
        extrapolated = treatment == "gygi-baldereschi"
    kernel = ExchangeKernel(model.functional.exact, treatment, extrapolated, settings.exchange_mesh, settings.ecut)
    cutoff = min(settings.ecut_exchange or settings.density_cutoff, (_ROUGH_CUTOFF if rough else 4) * settings.ecut)
    if settings.exxdiv:  # it asks for a crystal's kernel, whatever the boundary
        return PairMesh(model.structure.cell, kernel, settings.real, cutoff, rough)
    return model.boundary.pair_mesh(model.structure, kernel, settings.real, cutoff, rough)


class ExactExchange(OrbitalTerm):
    """Builds and applies the adaptively compressed exchange operator (ACE) of a hybrid."""

    name = "exact_exchange"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.functional.exact is not None

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        extent, boundary = basis.extent, basis.model.boundary
        gathered = 16 * extent.waves * basis.layout.across.size  # all processes' orbitals, in complex form
        compressed = (6.5 + extent.threads) * extent.column_bytes  # the operator, and the past descents
        tile = min(TILE, max(basis.bands)) * extent.parts
        grids = extent.threads * (4 * tile + 6 + boundary.exchange_grids_per_thread) + boundary.exchange_grids
        return Memory(grids, extent.orbitals * (gathered + compressed))

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        symmetry = basis.symmetry
        self._unfolding = Unfolding(basis.kpoints, symmetry.operations, basis.settings.exchange_mesh, symmetry.flip)
        self._mesh = cache(partial(_pair_mesh, basis))
        self._labels, self._millers, self._averages = basis.channels, basis.millers, False
        self.release()

    def release(self) -> None:
        self._channels: dict[tuple[int, int], Channel] = {}
        self._sources = self._channels  # what they exchange with: themselves, or their average over the symmetry
        self._compressed: dict[tuple[int, int], tuple[Precisions, Array]] = {}  # by a stack's first channel

    def take(self, stacks: Sequence[Stack], orbitals: Sequence[Array], occupations: Blocks) -> None:
        """Gather the orbitals that make the operator, since every process needs them whole."""
        whole = self._layout.whole(stacking.by_channel(stacks, list(orbitals)))
        fillings = self._layout.across.join(stacking.small_by_channel(occupations))
        for label, x, f in zip(self._labels, whole, fillings, strict=True):
            count = np.flatnonzero(abs(f) > np.finfo(x.dtype).eps).max(initial=-1) + 1
            x = x if np.iscomplexobj(x) else complex_from_real(x)
            self._channels[label] = Channel(x, (f[:count] * self._spin.share_of_one_spin).astype(x.real.dtype))
        averaging, on_first = Averaging(self._unfolding, self._millers, self._channels), self._layout.world.on_first
        self._averages = self._averages or on_first(averaging.is_broken)
        self._sources = on_first(averaging.averaged) if self._averages else self._channels

    def _tiles(self, label: tuple[int, int], columns: int, mutual: bool) -> list[_Tile]:
        """List this process's tiles of pairs of orbitals. Pairs that are `mutual` are met in one order only."""
        length = min(TILE, -(-columns // (self._layout.threads.free * self._layout.pool.size))) if mutual else TILE
        counts = [len(self._sources[label[0], image.source].fillings) for image in self._unfolding.partners(label[1])]
        pieces = bounded_slices(columns, length)
        tiles = [
            _Tile(piece, q, slice(partners.start, min(partners.stop, count)))
            for index, piece in enumerate(pieces)
            for q, count in enumerate(counts)
            for partners in (pieces[: index + 1] if mutual and not q else bounded_slices(count, TILE))
            if partners.start < count
        ]
        return tiles[self._layout.pool.share(len(tiles))]

    def _on_mesh(
        self, mesh: PairMesh, label: tuple[int, int], x: Array, tiles: Sequence[_Tile]
    ) -> Iterator[tuple[_Tile, Array, Array, Array]]:
        """Yield each tile with the fields of its columns of x and of its partners, and the partners' fillings."""
        images, held, fields = self._unfolding.partners(label[1]), None, x
        for tile in tiles:
            if tile.columns != held:
                held, fields = tile.columns, mesh.fields(self._millers[label[1]], x[:, tile.columns])
            image = images[tile.q]
            source = self._sources[label[0], image.source]
            waves = image.of(self._millers[image.source], source.coefficients[:, tile.partners].astype(x.dtype))
            yield tile, fields, mesh.fields(*waves), source.fillings[tile.partners].astype(x.real.dtype)

    def _image(self, mesh: PairMesh, label: tuple[int, int], x: Array | None) -> Array:
        """Return V x. Without x, apply V to the channel's own orbitals, where a pair at q = 0 serves both members."""
        own, miller, mutual = self._channels[label], self._millers[label[1]], x is None and not self._averages
        x = own.coefficients if x is None else x
        own_fillings = np.pad(own.fillings, (0, own.coefficients.shape[1] - len(own.fillings)))

        def task(_: int, tiles: Sequence[_Tile]) -> Array:
            result, sums = np.zeros(x.shape, x.real.dtype if mesh.real else x.dtype), None
            for index, (tile, fields, partners, fillings) in enumerate(self._on_mesh(mesh, label, x, tiles)):
                sums = np.zeros_like(fields) if sums is None else sums
                interaction = mesh.interaction(self._unfolding.qpoints[tile.q], x.real.dtype)
                both, lead = mutual and not tile.q, tile.partners.start - tile.columns.start
                for j, (partner, filling) in enumerate(zip(partners, fillings, strict=True)):
                    conjugate, weighted, returned = partner.conj(), filling * partner, np.zeros_like(partner)
                    first = max(j + lead, 0) if both else 0
                    for piece in bounded_slices(len(fields) - first, BATCH_BYTES // partner.nbytes):
                        piece = slice(piece.start + first, piece.stop + first)
                        potentials = mesh.potentials(fields[piece] * conjugate, interaction)
                        for i in range(max(piece.start, j + lead + 1), piece.stop) if both else ():
                            returned += own_fillings[tile.columns][i] * potentials[i - piece.start].conj() * fields[i]
                        potentials *= weighted
                        sums[piece] += potentials
                    partners[j] = returned
                if both:
                    result[:, tile.partners] += mesh.coefficients(miller, partners)
                if index + 1 == len(tiles) or tiles[index + 1].columns != tile.columns:
                    result[:, tile.columns] += mesh.coefficients(miller, sums)
                    sums = None
            return result

        total = sum(self._layout.threads.share(task, self._tiles(label, x.shape[1], mutual)))
        return self._layout.pool.sum(total) / -len(self._unfolding.qpoints)

    def _compress(self, stack: Stack, x: Array, images: Array) -> Array:
        """Build the ACE operator from x and its images V x, and return <x_i|V|x_i>."""
        algebra, images = self._layout.algebra, in_double(images)
        matrix = hermitian_part(algebra.gram(in_double(x), images))
        values, vectors = np.linalg.eigh(matrix)
        kept = abs(values) > max(_DEPENDENT, np.finfo(x.dtype).eps) * abs(values).max(axis=1, keepdims=True)
        inverses = np.divide(1, values, out=np.zeros_like(values), where=kept)
        self._compressed[stack.spin, stack.kpoints[0]] = Precisions(algebra.multiply(images, vectors)), inverses
        return diagonal(matrix).real

    def _stacked(self, stack: Stack, images: Blocks) -> Array:
        return stacking.stacked([stack], [image[stack.spheres.rows] for image in images])[0]

    def build(
        self, stacks: Sequence[Stack], orbitals: Sequence[Array], occupations: Blocks, rough: bool = False
    ) -> None:
        """Build the ACE operator of these orbitals, in their precision."""
        self.release()
        self.take(stacks, orbitals, occupations)
        mesh = self._mesh(rough)

        def task(stack: Stack, x: Array, f: Array) -> Array:
            images = self._stacked(stack, [self._image(mesh, (stack.spin, k), None) for k in stack.kpoints])
            return np.sum(self._compress(stack, x, images) * f, axis=1) @ stack.weights

        self.offset = (
            -float(self._layout.across.sum(self._basis.schedule.add_up(task, stacks, orbitals, occupations))) / 2
        )

    def extend(self, stacks: Sequence[Stack], orbitals: Blocks, occupations: Blocks) -> None:
        """Make the compressed operator exact on empty orbitals too, to single precision."""
        mesh = self._mesh(False)

        def task(stack: Stack, x: Array, f: Array) -> None:
            held = np.flatnonzero((abs(f) > _DEPENDENT).any(axis=0)).max(initial=-1) + 1
            self.apply(stack, x, images := np.zeros_like(x))
            if held < x.shape[2]:
                channels = self._layout.pool.join(stacking.by_channel([stack], [in_single(x[..., held:])]))
                channels = channels if self._layout.pool.size == 1 else [np.concatenate(channels)]
                empties = zip(stack.kpoints, map(complex_from_real, channels) if mesh.real else channels, strict=True)
                images[..., held:] = self._stacked(stack, [self._image(mesh, (stack.spin, k), e) for k, e in empties])
            self._compress(stack, x, images)

        self._basis.schedule.map(task, stacks, orbitals, occupations)

    def apply(self, stack: Stack, x: Array, out: Array) -> Array:
        vectors, inverses = self._compressed[stack.spin, stack.kpoints[0]]
        functions = vectors.like(x)
        overlaps = self._layout.algebra.gram(functions, x)
        amounts = (inverses[..., None] * overlaps).astype(x.dtype)

        def task(rows: Rows) -> None:
            out[rows] += functions[rows] @ amounts

        self._layout.algebra.over_rows(task, out)
        return np.sum(overlaps.conj() * amounts, axis=1).real

    def derivatives(self, stack: Stack, x: Array, occupations: Array) -> Derivatives:
        """Return the strain derivative for the orbitals that `take` has gathered. The term has no force."""
        mesh, qpoints = self._mesh(False), self._unfolding.qpoints

        def task(kpoint: int, f: Array, _: int, tiles: Sequence[_Tile]) -> Array:
            label, strain, spectrum = (stack.spin, kpoint), np.zeros((3, 3)), 0.0
            steps = self._on_mesh(mesh, label, self._channels[label].coefficients, tiles)
            for index, (tile, fields, partners, fillings) in enumerate(steps):
                for partner, filling in zip(partners, fillings, strict=True):
                    spectrum += np.tensordot(filling * f[tile.columns], mesh.spectra(fields * partner.conj()), 1)
                if index + 1 == len(tiles) or tiles[index + 1].q != tile.q:
                    strain, spectrum = strain + mesh.strain_derivative(qpoints[tile.q], np.asarray(spectrum)), 0.0
            return strain

        strain = np.zeros((3, 3))
        for k, weight, f in zip(stack.kpoints, stack.weights, occupations, strict=True):
            tiles = self._tiles((stack.spin, k), len(self._channels[stack.spin, k].fillings), mutual=False)
            strain += weight * sum(self._layout.threads.share(partial(task, k, f), tiles))
        return Derivatives(strain=self._layout.pool.sum(strain) / (-2 * len(qpoints)))
