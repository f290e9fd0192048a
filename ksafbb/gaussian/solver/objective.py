"""Gives the optimiser a mean field's energy and gradient, with fixed occupations or with smearing."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core.ensemble import Ensemble
from ...core.smearing import FERMI_DIRAC, GAUSSIAN
from ...stiefel.algebra import Array, Blocks, adjoint, hermitian_part
from ...stiefel.constraints import Grassmann, Stiefel, Unconstrained
from ...stiefel.curvature import random_like
from ...stiefel.curves import nearest_orthonormal
from ...stiefel.space import Space
from ...stiefel.state import Evaluation
from ..fock.builder import FockBuilder
from ..fock.line_integral import FockBuild
from ..fock.stand_in import StandIn
from ..orbitals.channels import ChannelLayout, Orbitals
from ..orbitals.sectors import Sector, join_sectors

Builder = FockBuilder | StandIn
# Takes the factors and the excitation energies of `_SectorGradient._hessian_diagonal`.
Denominator = Callable[[Array, Array], Array]

# The preconditioner is 1 / max(e_a - e_i + _LEVEL_SHIFT, _LEAST_GAP).
_LEVEL_SHIFT = 0.05  # hartree
_LEAST_GAP = 0.1  # hartree
_FOCK_MIXING = 0.5  # with smearing, a unit step moves eta this share of the way to the Fock matrix


def _canonicalise(orbitals: Array, fock: Array, groups: Array) -> tuple[Array, Array]:
    """Diagonalise `fock` within each group of orbitals, which keeps the density. Return the levels and orbitals."""
    levels = np.empty(len(groups))
    orbitals = orbitals.astype(np.result_type(orbitals, fock))
    for label in np.unique(groups):
        members = groups == label
        levels[members], rotation = np.linalg.eigh(adjoint(orbitals[:, members]) @ fock @ orbitals[:, members])
        orbitals[:, members] = orbitals[:, members] @ rotation
    return levels, orbitals


def _with_virtuals(occupied: Array) -> Array:
    """Complete orthonormal columns to a unitary matrix."""
    return np.hstack([occupied, np.linalg.qr(occupied, mode="complete")[0][:, occupied.shape[1] :]])


def _random_matrices(sectors: list[Sector], point: Blocks, generator: np.random.Generator) -> Blocks:
    """Draw a matrix for each sector in the AO basis, since rounding decides the signs of the sector's own basis."""
    bases = [nearest_orthonormal(sector.bases[0]) for sector in sectors]
    shapes = [np.empty((len(basis), len(basis)), block.dtype) for basis, block in zip(bases, point, strict=True)]
    return [adjoint(basis) @ noise @ basis for basis, noise in zip(bases, random_like(shapes, generator), strict=True)]


def _sector_weights(layout: ChannelLayout, sectors: list[Sector]) -> list[float]:
    return [layout.channel_weights[sector.channel] * len(sector.bases) for sector in sectors]


class _SectorGradient:
    """Computes one sector's orbital gradient, canonical orbitals and approximate Hessian from its Fock matrices."""

    def __init__(self, occupied: Array, unitary: Array, occupations: Array, majority: Array, minority: Array) -> None:
        self._occupied = occupied
        self._unitary = unitary  # the occupied orbitals, and then the virtual ones
        self._occupations = np.append(occupations, np.zeros(len(unitary) - len(occupations)))
        self._majority_fock = majority
        self._minority_fock = minority
        # dE/d(x_i*) = (F_majority + F_minority) x_i for a closed shell, and F_majority x_i for one electron.
        self.gradient = 2 * (
            majority @ occupied * np.minimum(occupations, 1) + minority @ occupied * np.maximum(occupations - 1, 0)
        )
        rotations = adjoint(unitary) @ self.gradient / 2
        among_occupied = rotations[: occupied.shape[1]]
        to_virtual = rotations[occupied.shape[1] :]
        self.squared_residual = (
            np.sum(abs(to_virtual) ** 2) + np.sum(abs(among_occupied - adjoint(among_occupied)) ** 2) / 2
        )

    @cached_property
    def canonical(self) -> tuple[Array, Array]:
        """Return the levels and the canonical orbitals."""
        return _canonicalise(self._unitary, (self._majority_fock + self._minority_fock) / 2, self._occupations)

    @cached_property
    def _hessian_diagonal(self) -> tuple[Array, Array]:
        """Approximate the Hessian's diagonal as a factor times an excitation energy, and return the two.

        Axes: (orbital q, occupied orbital i), for the rotation of i towards q.
        """
        _, orbitals = self.canonical
        count = self._occupied.shape[1]
        factors = np.zeros((len(orbitals), count))
        energies = np.zeros((len(orbitals), count))
        for fock, filled in (
            (self._majority_fock, np.minimum(self._occupations, 1)),
            (self._minority_fock, np.maximum(self._occupations - 1, 0)),
        ):
            levels = np.einsum("pi,pi->i", orbitals.conj(), fock @ orbitals).real
            transferred = filled[:count] - filled[:, None]
            factors += abs(transferred)
            energies += transferred * (levels[:, None] - levels[:count])
        excitations = energies / np.maximum(factors, 1e-300)
        factors[count:] *= 2  # a rotation among occupied orbitals moves two columns, so has twice the squared length
        return factors, excitations

    def divide_rotations(self, vector: Array, denominator: Denominator) -> Array:
        """Divide each orbital rotation in `vector` by denominator(factor, excitation), and drop the redundant ones."""
        _, orbitals = self.canonical
        factors, excitations = self._hessian_diagonal
        count = self._occupied.shape[1]
        to_canonical = adjoint(self._occupied) @ orbitals[:, :count]
        rotations = adjoint(orbitals) @ vector @ to_canonical
        rotations[:count] = (rotations[:count] - adjoint(rotations[:count])) / 2
        scaled = np.divide(
            rotations, denominator(factors, excitations), out=np.zeros_like(rotations), where=factors > 0
        )
        return orbitals @ scaled @ adjoint(to_canonical)


class Details(NamedTuple):
    """Holds what an evaluation knows beyond the value and the gradient."""

    build: FockBuild
    canonical_orbitals: Callable[[], list[Orbitals]]
    divide_rotations: Callable[[Blocks, Denominator], Blocks] | None = None  # with fixed occupations
    entropy: float = 0.0
    mismatch: Blocks | None = None  # eta - F, with smearing


class FixedOccupations:
    """Evaluates the energy as a function of the occupied orbitals.

    A point has a block for each sector that holds electrons. The residual is the norm of PySCF's get_grad.
    """

    def __init__(self, builder: Builder, layout: ChannelLayout, sectors: list[Sector], preconditioned: bool) -> None:
        self.builder = builder
        self.layout = layout
        self.sectors = sectors
        self._preconditioned = preconditioned
        self._active_indices = [index for index, sector in enumerate(sectors) if len(sector.occupations)]
        self._active = [sectors[index] for index in self._active_indices]
        manifolds = [Stiefel() if np.ptp(sector.occupations) else Grassmann() for sector in self._active]
        self.space = Space(manifolds, _sector_weights(layout, self._active))

    def first_point(self, fock: Any) -> Blocks:
        """Occupy the first orbitals of each sector's basis."""
        dtype = np.result_type(self.sectors[0].bases, np.asarray(self.builder.h1e))
        return [np.eye(sector.bases.shape[2], len(sector.occupations), dtype=dtype) for sector in self._active]

    def random_direction(self, point: Blocks, generator: np.random.Generator) -> Blocks:
        matrices = _random_matrices(self._active, point, generator)
        return [matrix @ block for matrix, block in zip(matrices, point, strict=True)]

    def __call__(self, point: Blocks) -> Evaluation:
        sectors = self.sectors
        blocks = dict(zip(self._active_indices, point, strict=True))
        occupied = [blocks.get(index, np.zeros((sector.bases.shape[2], 0))) for index, sector in enumerate(sectors)]
        unitaries = [_with_virtuals(block) for block in occupied]
        occupations = [sector.occupations for sector in sectors]
        channels = join_sectors(sectors, unitaries, [np.zeros(len(unitary)) for unitary in unitaries], occupations)
        build = self.builder(self.layout.density_matrix_of(self.builder.mf, channels))
        focks = self.layout.channel_focks(build.fock)
        parts = [
            _SectorGradient(block, unitary, sector.occupations, *map(sector.project, focks[sector.channel]))
            for sector, block, unitary in zip(sectors, occupied, unitaries, strict=True)
        ]
        active_parts = [parts[index] for index in self._active_indices]

        def canonical_orbitals() -> list[Orbitals]:
            levels = [part.canonical[0] for part in parts]
            return join_sectors(sectors, [part.canonical[1] for part in parts], levels, occupations)

        def divide_rotations(vector: Blocks, denominator: Denominator) -> Blocks:
            return [part.divide_rotations(block, denominator) for part, block in zip(active_parts, vector, strict=True)]

        def precondition(vector: Blocks) -> Blocks:
            return divide_rotations(vector, lambda factor, gap: factor * np.maximum(gap + _LEVEL_SHIFT, _LEAST_GAP))

        gradient = [
            part.gradient if np.iscomplexobj(block) else part.gradient.real
            for part, block in zip(active_parts, point, strict=True)
        ]
        squares = sum(len(sector.bases) * part.squared_residual for sector, part in zip(sectors, parts, strict=True))
        return Evaluation(
            build.value,
            gradient,
            precondition=precondition if self._preconditioned else None,
            residual=float(np.sqrt(squares)),
            noise=build.noise,
            details=Details(build, canonical_orbitals, divide_rotations),
        )


class SmearedOccupations:
    """Evaluates Mermin's free energy as a function of an auxiliary Hamiltonian eta.

    A point has a block of eta for each sector. Its eigenvectors are the orbitals, and its eigenvalues give their
    occupations (Freysoldt, Boeck and Neugebauer, Phys. Rev. B 79, 241103, 2009).
    """

    def __init__(
        self,
        builder: Builder,
        layout: ChannelLayout,
        sectors: list[Sector],
        electrons: list[float],
        preconditioned: bool,
    ) -> None:
        self.builder = builder
        self.layout = layout
        self.sectors = sectors
        self._preconditioned = preconditioned
        mf: Any = builder.mf
        weights = _sector_weights(layout, sectors)
        reservoirs = [layout.spin_of(sector.channel) if len(electrons) == 2 else 0 for sector in sectors]
        smearing = FERMI_DIRAC if mf.smearing_method.lower() == "fermi" else GAUSSIAN
        self.ensemble = Ensemble(mf.sigma, layout.max_occupation, weights, reservoirs, electrons, smearing=smearing)
        self.space = Space([Unconstrained()] * len(sectors), weights)

    def first_point(self, fock: Any) -> Blocks:
        """Take the Fock matrix as eta."""
        return self._sector_focks(fock)

    def random_direction(self, point: Blocks, generator: np.random.Generator) -> Blocks:
        return [hermitian_part(matrix) for matrix in _random_matrices(self.sectors, point, generator)]

    def _sector_focks(self, fock: Any) -> Blocks:
        focks = self.layout.channel_focks(fock)
        return [hermitian_part(sector.project(focks[sector.channel][0])) for sector in self.sectors]

    def _rotation_groups(self, occupations: Array) -> Array:
        """Label the empty orbitals -1, the full ones -2, and each other by its index. Equal labels may mix freely."""
        is_empty = occupations < 1e-14
        is_full = occupations > self.layout.max_occupation - 1e-14
        return np.select([is_empty, is_full], [-1, -2], np.arange(len(occupations)))

    def __call__(self, point: Blocks) -> Evaluation:
        sectors = self.sectors
        filling = self.ensemble.fill(point)
        channels = join_sectors(sectors, filling.rotations, filling.levels, filling.occupations)
        self.builder.mf.entropy = filling.entropy
        build = self.builder(self.layout.density_matrix_of(self.builder.mf, channels))
        focks = self._sector_focks(build.fock)
        orbital_focks = [adjoint(u) @ fock @ u for u, fock in zip(filling.rotations, focks, strict=True)]
        derivative = self.ensemble.gradient(filling, orbital_focks)
        levels, unitaries = [], []
        squares = 0.0
        for index, sector in enumerate(sectors):
            groups = self._rotation_groups(filling.occupations[index])
            sector_levels, unitary = _canonicalise(filling.rotations[index], focks[index], groups)
            levels.append(sector_levels)
            unitaries.append(unitary)
            changes_density = (groups[:, None] != groups) | (groups >= 0)
            mismatch = adjoint(unitary) @ derivative.mismatch[index] @ unitary
            squares += len(sector.bases) * np.sum(abs(mismatch[changes_density]) ** 2) / 2

        def canonical_orbitals() -> list[Orbitals]:
            return join_sectors(sectors, unitaries, levels, filling.occupations)

        return Evaluation(
            build.value - self.ensemble.temperature * filling.entropy,
            derivative.gradient,
            is_tangent=True,
            preconditioned=[_FOCK_MIXING * block for block in derivative.mismatch] if self._preconditioned else None,
            residual=float(np.sqrt(squares)),
            noise=build.noise,
            details=Details(build, canonical_orbitals, entropy=filling.entropy, mismatch=derivative.mismatch),
        )


Objective = FixedOccupations | SmearedOccupations
