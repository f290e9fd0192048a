"""Computes Fock exchange: E = -1/2 sum_k w_k mean_q sum_ij f_ik f_j,k-q (ij|ji), between orbitals of one spin.

`build` applies the operator V to some orbitals X, and keeps Lin's adaptively compressed exchange operator (ACE),
VX (X*VX)^-1 (VX)* (JCTC 12, 2242, 2016). Until the next build the term is linear in the density matrix. It is exact at
X, with its gradient, and too high elsewhere, so whatever lowers it lowers the true energy.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import numpy as np

from ...stiefel.algebra import Array, Blocks, Rows, diagonal, hermitian_part, in_double, is_single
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
from ..physics.settings import Settings
from .base import Memory, OrbitalTerm
from .exchange_symmetry import Averaging, Channel, Label
from .fock import TILE, FockOperator, Partner, Target, batch_bytes
from .pair_augmentation import KEPT_BYTES, PairAugmentation

Exact = Callable[[Stack, Array, bool], Array]  # applies V to a block, and roughly if it is told to

_ROUGH_CUTOFF = 1.5  # times ecut, for the pair densities of a first build
_DEPENDENT = 1e-12  # an eigenvalue of X*VX, over the largest


def pair_cutoff(model: Model, settings: Settings) -> float:
    """Return the cutoff of the pair densities. Only augmentation charges reach beyond 4 ecut."""
    if settings.ecut_exchange and any(pseudo.augmentation for pseudo in model.pseudos.values()):
        return settings.ecut_exchange
    return min(settings.ecut_exchange or settings.density_cutoff, 4 * settings.ecut)


def kernel_of(basis: PlaneWaveBasis) -> ExchangeKernel:
    """Build the interaction, with the settings' treatment of the divergence at q + G = 0."""
    settings, share = basis.settings, basis.model.functional.exact
    assert share
    treatment = settings.exxdiv or "gygi-baldereschi"
    return ExchangeKernel(share, treatment, settings.extrapolates, settings.exchange_mesh, settings.ecut)


def pair_mesh(basis: PlaneWaveBasis, real: bool, rough: bool) -> PairMesh:
    """Build the grid of the pair densities."""
    model, settings = basis.model, basis.settings
    cutoff = min(pair_cutoff(model, settings), _ROUGH_CUTOFF * settings.ecut if rough else np.inf)
    if settings.exxdiv:  # it asks for a crystal's kernel, whatever the boundary
        return PairMesh(model.structure.cell, kernel_of(basis), real, cutoff, rough)
    return model.boundary.pair_mesh(model.structure, kernel_of(basis), real, cutoff, rough)


def as_complex(x: Array) -> Array:
    """Return a channel's orbitals as complex coefficients."""
    return x if np.iscomplexobj(x) else complex_from_real(x)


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
        each = (4 * tile + 8 + boundary.exchange_grids_per_thread) * extent.threads + boundary.exchange_grids
        size = (pair_cutoff(basis.model, basis.settings) / basis.settings.density_cutoff) ** 1.5
        augmented = any(pseudo.augmentation for pseudo in basis.model.pseudos.values())
        other = (
            extent.orbitals * (gathered + compressed) + extent.threads * batch_bytes(augmented) + augmented * KEPT_BYTES
        )
        return Memory(each * max(size, basis.smooth_grid.size / basis.grid.size), other)

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        symmetry = basis.symmetry
        self.unfolding = Unfolding(basis.kpoints, symmetry.operations, basis.settings.exchange_mesh, symmetry.flip)
        self._mesh = cache(partial(pair_mesh, basis, basis.settings.real))
        self._labels, self._millers, self._averages = basis.channels, basis.millers, False
        self.release()

    @cached_property
    def augmentation(self) -> PairAugmentation | None:
        model, share = self._basis.model, kernel_of(self._basis).share
        if not self._projectors.augmented:
            return None
        cutoff = pair_cutoff(model, self._basis.settings)
        return PairAugmentation(model.structure, self._projectors, share.full + share.short, cutoff)

    def release(self) -> None:
        self._forget()
        vars(self).pop("augmentation", None)

    def _forget(self) -> None:
        self._channels: dict[Label, Channel] = {}
        self.sources = self._channels  # what they exchange with: themselves, or their average over the symmetry
        self._compressed: dict[Label, tuple[Precisions, Array]] = {}  # by a stack's first channel

    def take(self, stacks: Sequence[Stack], orbitals: Sequence[Array], occupations: Blocks) -> None:
        """Gather the orbitals that make the operator, since every process needs them whole."""
        whole = self._layout.whole(stacking.by_channel(stacks, list(orbitals)))
        self.take_whole(whole, self._layout.across.join(stacking.small_by_channel(occupations)))

    def take_whole(self, orbitals: Blocks, occupations: Blocks) -> None:
        """Do as `take` does, with the orbitals of all channels."""
        for label, x, f in zip(self._labels, orbitals, occupations, strict=True):
            count = np.flatnonzero(abs(f) > np.finfo(x.dtype).eps).max(initial=-1) + 1
            fillings = (f[:count] * self._spin.share_of_one_spin).astype(x.real.dtype)
            self._channels[label] = Channel(as_complex(x), fillings)
        averaging, on_first = Averaging(self.unfolding, self._millers, self._channels), self._layout.world.on_first
        self._averages = self._averages or on_first(averaging.is_broken)
        if self._averages:
            self.sources = on_first(averaging.averaged)
        elif len(self.unfolding.qpoints) > 1 and not is_single(orbitals[0]):  # where the energy counts
            self.sources = self._channels | on_first(averaging.to_first_order)
        else:
            self.sources = self._channels

    def _operator(self, rough: bool) -> FockOperator:
        return FockOperator(self._mesh(rough), self.augmentation, self._layout)

    def _target(self, mesh: PairMesh, label: Label, x: Array | None) -> Target:
        """Pair x with its partners. Without x, take the channel's own orbitals."""
        (spin, k), qpoints = label, self.unfolding.qpoints
        partners = [
            Partner(
                partial(mesh.transfer, q), 1 / len(qpoints), i, self._millers[i.source], self.sources[spin, i.source]
            )
            for q, i in zip(qpoints, self.unfolding.partners(k), strict=True)
        ]
        mutual = x is None and self.sources is self._channels
        x = self._channels[label].coefficients if x is None else x
        return Target(self._basis.kpoints.points[k], self._millers[k], x, partners, mutual)

    def whole_members(self, stack: Stack, x: Array) -> Blocks:
        """Gather each member's orbitals from the pool, as complex coefficients."""
        channels = self._layout.pool.join(stacking.by_channel([stack], [x]))
        return [as_complex(own) for own in (channels if self._layout.pool.size == 1 else [np.concatenate(channels)])]

    def as_block(self, stack: Stack, images: Blocks) -> Array:
        """Invert `whole_members`."""
        images = [image.real - image.imag for image in images] if stack.spheres.real else images
        return stacking.stacked([stack], [image[stack.spheres.rows] for image in images])[0]

    def exact(self, stack: Stack, x: Array | None, rough: bool) -> Array:
        """Apply the operator of the orbitals that were taken to x, or else to those orbitals themselves."""
        operator = self._operator(rough)
        members = [None] * len(stack.kpoints) if x is None else self.whole_members(stack, x)
        pairs = zip(stack.kpoints, members, strict=True)
        return self.as_block(stack, [operator.apply(self._target(operator.mesh, (stack.spin, k), y)) for k, y in pairs])

    def compress(self, stack: Stack, x: Array, images: Array) -> Array:
        """Build a stack's ACE operator from x and its images V x, and return x*Vx."""
        algebra, images = self._layout.algebra, in_double(images)
        matrix = hermitian_part(algebra.gram(in_double(x), images))
        values, vectors = np.linalg.eigh(matrix)
        kept = abs(values) > max(_DEPENDENT, np.finfo(x.dtype).eps) * abs(values).max(axis=1, keepdims=True)
        inverses = np.divide(1, values, out=np.zeros_like(values), where=kept)
        self._compressed[stack.spin, stack.kpoints[0]] = Precisions(algebra.multiply(images, vectors)), inverses
        return matrix

    def build(
        self, stacks: Sequence[Stack], orbitals: Sequence[Array], occupations: Blocks, rough: bool = False
    ) -> None:
        """Build the ACE operator of these orbitals, in their precision."""
        self._forget()
        self.take(stacks, orbitals, occupations)
        self._operator(rough)  # before the threads ask for its parts

        def task(stack: Stack, x: Array, f: Array) -> Array:
            return (
                np.sum(diagonal(self.compress(stack, x, self.exact(stack, None, rough))).real * f, axis=1)
                @ stack.weights
            )

        self.offset = (
            -float(self._layout.across.sum(self._basis.schedule.add_up(task, stacks, orbitals, occupations))) / 2
        )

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
        """Return the derivatives for the orbitals that `take` has gathered. Only augmentation gives a force."""
        operator, total = self._operator(rough=False), Derivatives()
        amounts = np.zeros((len(x), self._projectors.count, x.shape[2]), x.dtype)
        for k, weight, f, out in zip(stack.kpoints, stack.weights, occupations, amounts, strict=True):
            target = self._target(operator.mesh, (stack.spin, k), self._channels[stack.spin, k].filled)
            part, own = operator.derivatives(target, weight * f, len(self._basis.model.structure.symbols))
            total = total.plus(part)
            if self.augmentation:
                out[self.augmentation.among_all, : own.shape[1]] = own.real if stack.spheres.real else own
        if not self.augmentation:
            return total
        return total.plus(self._projectors.derivatives(stack, x, amounts * occupations[:, None]))
