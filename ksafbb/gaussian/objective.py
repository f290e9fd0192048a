"""A mean field's energy as an objective for the loop: with fixed occupations, or smeared."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.ensemble import Ensemble
from ..core.smearing import FERMI_DIRAC, GAUSSIAN
from ..stiefel.algebra import Array, Blocks, adjoint, hermitian_part
from ..stiefel.constraints import Grassmann, Stiefel, Unconstrained
from ..stiefel.curvature import random_like
from ..stiefel.curves import nearest_orthonormal
from ..stiefel.space import Space
from ..stiefel.state import Evaluation
from .fock import FockBuilder
from .form import Form, Orbitals
from .sectors import Sector, assemble
from .stand_in import StandIn
from .work import Build

Builder = FockBuilder | StandIn

_SHIFT, _LEAST_GAP = 0.05, 0.1  # hartree, in the preconditioner's 1 / max(e_a - e_i + shift, least gap)
_LEVEL_STEP = 0.5


def _canonical(frame: Array, fock: Array, classes: Array) -> tuple[Array, Array]:
    """Levels and orbitals that diagonalise `fock` among the columns of each class, which keeps the density."""
    levels, frame = np.empty(len(classes)), frame.astype(np.result_type(frame, fock))
    for label in np.unique(classes):
        members = classes == label
        levels[members], rotation = np.linalg.eigh(adjoint(frame[:, members]) @ fock @ frame[:, members])
        frame[:, members] = frame[:, members] @ rotation
    return levels, frame


def _completed(x: Array) -> Array:
    """A unitary matrix that begins with x."""
    return np.hstack([x, np.linalg.qr(x, mode="complete")[0][:, x.shape[1] :]])


def _random_matrices(sectors: list[Sector], point: Blocks, generator: np.random.Generator) -> Blocks:
    """Drawn among the atomic orbitals, since rounding decides the signs of the sectors' own."""
    frames = [nearest_orthonormal(sector.bases[0]) for sector in sectors]
    shapes = [np.empty((len(q), len(q)), x.dtype) for q, x in zip(frames, point, strict=True)]
    return [adjoint(q) @ r @ q for q, r in zip(frames, random_like(shapes, generator), strict=True)]


class _SectorPoint:
    """The Fock matrices of one sector at X, and what follows from them."""

    def __init__(self, x: Array, frame: Array, occupations: Array, major: Array, minor: Array) -> None:
        self._x, self._frame = x, frame
        self._occupations = np.append(occupations, np.zeros(len(frame) - len(occupations)))
        self._major, self._minor = major, minor
        # dE/d(x_i*) = (F_major + F_minor) x_i for a closed shell, and F_major x_i for one electron.
        self.gradient = 2 * (major @ x * np.minimum(occupations, 1) + minor @ x * np.maximum(occupations - 1, 0))
        rotations = adjoint(frame) @ self.gradient / 2
        inside = rotations[: x.shape[1]]
        self.squared_residual = (
            np.sum(abs(rotations[x.shape[1] :]) ** 2) + np.sum(abs(inside - adjoint(inside)) ** 2) / 2
        )

    @cached_property
    def canonical(self) -> tuple[Array, Array]:
        return _canonical(self._frame, (self._major + self._minor) / 2, self._occupations)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """For turning orbital i towards q: the Hessian's diagonal over the excitation energy, and that energy."""
        frame, p = self.canonical[1], self._x.shape[1]
        moved, cost = np.zeros((2, len(frame), p))
        for fock, filled in (
            (self._major, np.minimum(self._occupations, 1)),
            (self._minor, np.maximum(self._occupations - 1, 0)),
        ):
            levels = np.einsum("pi,pi->i", frame.conj(), fock @ frame).real
            transfer = filled[:p] - filled[:, None]
            moved, cost = moved + abs(transfer), cost + transfer * (levels[:, None] - levels[:p])
        excitations = cost / np.maximum(moved, 1e-300)
        moved[p:] *= 2  # a rotation among the occupied orbitals moves two columns, and so has twice the squared length
        return moved, excitations

    def divide(self, vector: Array, denominator: Callable[[Array, Array], Array]) -> Array:
        """Divide each orbital rotation in `vector` by denominator(factor, excitation). Redundant ones are dropped."""
        frame, (factors, excitations) = self.canonical[1], self._pairs
        p = self._x.shape[1]
        turn = adjoint(self._x) @ frame[:, :p]
        rotations = adjoint(frame) @ vector @ turn
        rotations[:p] = (rotations[:p] - adjoint(rotations[:p])) / 2
        scaled = np.divide(
            rotations, denominator(factors, excitations), out=np.zeros_like(rotations), where=factors > 0
        )
        return frame @ scaled @ adjoint(turn)


class Details(NamedTuple):
    build: Build
    orbitals: Callable[[], list[Orbitals]]  # canonical
    divide: Callable[[Blocks, Callable[[Array, Array], Array]], Blocks] | None = None
    entropy: float = 0.0
    mismatch: Blocks | None = None  # eta - H


class FixedOccupations:
    """A point has the occupied orbitals of each sector that has any. The residual is the norm of PySCF's get_grad."""

    def __init__(self, builder: Builder, form: Form, sectors: list[Sector], preconditioned: bool) -> None:
        self.builder, self.form, self.sectors, self._preconditioned = builder, form, sectors, preconditioned
        self._active = [index for index, sector in enumerate(sectors) if len(sector.occupations)]
        active = [sectors[index] for index in self._active]
        self.space = Space(
            [Stiefel() if np.ptp(sector.occupations) else Grassmann() for sector in active],
            [form.weights[sector.channel] * len(sector.bases) for sector in active],
        )

    def start(self, fock: Any) -> Blocks:
        """The sectors' own first orbitals."""
        dtype = np.result_type(self.sectors[0].bases, np.asarray(self.builder.h1e))
        return [np.eye(s.bases.shape[2], len(s.occupations), dtype=dtype) for s in self.sectors if len(s.occupations)]

    def random_direction(self, point: Blocks, generator: np.random.Generator) -> Blocks:
        matrices = _random_matrices([self.sectors[index] for index in self._active], point, generator)
        return [matrix @ x for matrix, x in zip(matrices, point, strict=True)]

    def __call__(self, point: Blocks) -> Evaluation:
        form, sectors = self.form, self.sectors
        found = dict(zip(self._active, point, strict=True))
        xs = [found.get(index, np.zeros((sector.bases.shape[2], 0))) for index, sector in enumerate(sectors)]
        frames, occupations = [_completed(x) for x in xs], [sector.occupations for sector in sectors]
        mo_coeff, _, mo_occ = form.arrays(assemble(sectors, frames, [np.zeros(len(f)) for f in frames], occupations))
        build = self.builder(form.density(self.builder.mf, mo_coeff, mo_occ))
        focks = form.focks(build.fock)
        parts = [
            _SectorPoint(x, frame, sector.occupations, *map(sector.reduce, focks[sector.channel]))
            for sector, x, frame in zip(sectors, xs, frames, strict=True)
        ]
        active = [parts[index] for index in self._active]

        def orbitals() -> list[Orbitals]:
            return assemble(sectors, [p.canonical[1] for p in parts], [p.canonical[0] for p in parts], occupations)

        def divide(vector: Blocks, denominator: Callable[[Array, Array], Array]) -> Blocks:
            return [part.divide(block, denominator) for part, block in zip(active, vector, strict=True)]

        def precondition(vector: Blocks) -> Blocks:
            return divide(vector, lambda factor, gap: factor * np.maximum(gap + _SHIFT, _LEAST_GAP))

        return Evaluation(
            build.value,
            [
                part.gradient if np.iscomplexobj(x) else part.gradient.real
                for part, x in zip(active, point, strict=True)
            ],
            precondition=precondition if self._preconditioned else None,
            residual=float(
                np.sqrt(sum(len(s.bases) * p.squared_residual for s, p in zip(sectors, parts, strict=True)))
            ),
            noise=build.noise,
            details=Details(build, orbitals, divide),
        )


class SmearedOccupations:
    """A point is each sector's eta, which fixes its orbitals and their occupations. The value is the free energy."""

    def __init__(
        self, builder: Builder, form: Form, sectors: list[Sector], electrons: list[float], preconditioned: bool
    ) -> None:
        self.builder, self.form, self.sectors, self._preconditioned = builder, form, sectors, preconditioned
        mf: Any = builder.mf
        weights = [form.weights[sector.channel] * len(sector.bases) for sector in sectors]
        reservoirs = [form.spin_of(sector.channel) if len(electrons) == 2 else 0 for sector in sectors]
        shape = FERMI_DIRAC if mf.smearing_method.lower() == "fermi" else GAUSSIAN
        self.ensemble = Ensemble(mf.sigma, form.capacity, weights, reservoirs, electrons, smearing=shape)
        self.space = Space([Unconstrained()] * len(sectors), weights)

    def start(self, fock: Any) -> Blocks:
        return self._reduced(fock)

    def random_direction(self, point: Blocks, generator: np.random.Generator) -> Blocks:
        return [hermitian_part(matrix) for matrix in _random_matrices(self.sectors, point, generator)]

    def _reduced(self, fock: Any) -> Blocks:
        focks = self.form.focks(fock)
        return [hermitian_part(sector.reduce(focks[sector.channel][0])) for sector in self.sectors]

    def __call__(self, point: Blocks) -> Evaluation:
        form, sectors, ensemble = self.form, self.sectors, self.ensemble
        filling = ensemble.fill(point)
        mo_coeff, _, mo_occ = form.arrays(assemble(sectors, filling.rotations, filling.levels, filling.occupations))
        self.builder.mf.entropy = filling.entropy
        build = self.builder(form.density(self.builder.mf, mo_coeff, mo_occ))
        focks = self._reduced(build.fock)
        levels = ensemble.gradient(filling, [adjoint(u) @ f @ u for u, f in zip(filling.rotations, focks, strict=True)])
        # Orbitals that are full, or empty, to rounding can be made canonical for free.
        classes = [
            np.select([f < 1e-14, f > form.capacity - 1e-14], [-1, -2], np.arange(len(f))) for f in filling.occupations
        ]
        canonical = [_canonical(*arguments) for arguments in zip(filling.rotations, focks, classes, strict=True)]
        squares = 0.0
        for sector, mismatch, (_, frame), labels in zip(sectors, levels.mismatch, canonical, classes, strict=True):
            counted = (labels[:, None] != labels) | (labels >= 0)
            squares += len(sector.bases) * np.sum(abs((adjoint(frame) @ mismatch @ frame)[counted]) ** 2) / 2

        def orbitals() -> list[Orbitals]:
            return assemble(sectors, [c[1] for c in canonical], [c[0] for c in canonical], filling.occupations)

        return Evaluation(
            build.value - ensemble.temperature * filling.entropy,
            levels.gradient,
            is_tangent=True,
            preconditioned=[_LEVEL_STEP * mismatch for mismatch in levels.mismatch] if self._preconditioned else None,
            residual=float(np.sqrt(squares)),
            noise=build.noise,
            details=Details(build, orbitals, entropy=filling.entropy, mismatch=levels.mismatch),
        )


Objective = FixedOccupations | SmearedOccupations
