"""Presents the energy to the optimiser: with full orbitals, or with the occupations as variables too."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ...core.ensemble import Ensemble, Filling
from ...core.smearing import SHAPES
from ...core.stated_ensemble import StatedEnsemble
from ...stiefel.algebra import (
    Algebra,
    Array,
    Blocks,
    adjoint,
    diagonal,
    diagonal_matrix,
    in_double,
    in_single,
    is_single,
    squared_lengths,
)
from ...stiefel.constraints import Grassmann, Unconstrained
from ...stiefel.space import Space
from ...stiefel.state import Evaluation
from ..energy.hamiltonian import Energy, energy_of
from ..energy.kohn_sham import KohnSham
from .kerker import KerkerPreconditioner
from .preconditioner import SoftStates, precondition
from .shell_preconditioner import ShellPreconditioner
from .soft_states import add_correction


class Details(NamedTuple):
    """Holds what an evaluation finds beside its value and its gradient."""

    energy: Energy
    hamiltonians: Blocks  # X*HX, between the natural orbitals if there is a filling
    filling: Filling | None = None
    fermi_levels: tuple[float, ...] = ()


class Orbitals(NamedTuple):
    """Holds canonical or natural orbitals, for this process's stacks."""

    coefficients: Blocks
    hamiltonians: Blocks  # between them
    occupations: Blocks

    @property
    def levels(self) -> Blocks:
        return [diagonal(matrix).real for matrix in self.hamiltonians]


class _Rotated(Sequence[Array]):
    """Multiplies a block of orbitals by its rotation whenever it is asked for, and stores no product."""

    def __init__(self, constraints: Sequence[Grassmann], orbitals: Blocks, rotations: Blocks) -> None:
        self._parts = list(zip(constraints, orbitals, rotations, strict=True))

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, index: Any) -> Any:
        constraint, x, rotation = self._parts[index]
        return constraint.combine(x, rotation)


class Objective(ABC):
    """Evaluates the energy and its gradient at a point.

    A `preconditioned` objective gives its gradient in single precision, since only a point needs double.
    """

    space: Space
    soft: SoftStates | None = None
    corrections: Blocks | None = None  # see projector_preconditioner.py

    def __init__(self, ks: KohnSham, preconditioned: bool) -> None:
        self.ks, self._preconditioned = ks, preconditioned
        self._algebra, self._count = ks.basis.layout.algebra, len(ks.basis.stacks)
        self._weights = [stack.weights for stack in ks.basis.stacks]
        self.orbital_space = ks.basis.schedule.space(ks.constraints, self._weights)

    @abstractmethod
    def __call__(self, point: Blocks) -> Evaluation: ...

    @abstractmethod
    def point(self, orbitals: Blocks, levels: Blocks) -> Blocks: ...

    @abstractmethod
    def orbitals(self, point: Blocks, details: Details) -> Orbitals: ...

    @abstractmethod
    def natural(self, point: Blocks) -> tuple[Blocks, Blocks]:
        """Return the natural orbitals, in which the density matrix is diagonal, and their occupations."""

    def semilocal(self) -> Self:
        """Return the objective with PBE in place of a functional that needs orbitals."""
        other = copy.copy(self)
        other.ks = self.ks.semilocal()
        return other

    def with_precision(self, point: Blocks, single: bool) -> Blocks:
        if single:
            return [in_single(x) for x in point[: self._count]] + point[self._count :]
        return self.space.map(lambda constraint, x: constraint.restore(in_double(x)), point)

    def _precondition(self, block: int, vectors: Array, depths: Array, factor: float = 1.0) -> Array:
        spheres, projectors = self.ks.basis.stacks[block].spheres, self.ks.projectors
        image = precondition(self._algebra, spheres, vectors, depths, factor)
        if not self.corrections:
            return image
        amounts = projectors.weigh(self.corrections, projectors.overlaps(spheres, image)) / factor
        projectors.add(spheres, amounts, vectors := vectors.copy())
        return precondition(self._algebra, spheres, vectors, depths, factor)

    def _squares(self, residual: Array) -> Array:
        return self._algebra.sum_over_rows(lambda rows: squared_lengths(residual[rows]), residual)

    @staticmethod
    def _noise(energy: Energy) -> float:
        return 4 * float(np.finfo(energy.potential.local.dtype).eps) * sum(map(abs, energy.terms.values()))


class FullOrbitals(Objective):
    """Evaluates the energy of full orbitals. A point has a block for each stack.

    The residual is f |HX - SX X*HX|.
    """

    def __init__(self, ks: KohnSham, preconditioned: bool) -> None:
        super().__init__(ks, preconditioned)
        self.space = self.orbital_space
        self._occupations = [
            np.full((len(s.weights), s.bands), float(ks.model.electrons.capacity)) for s in ks.basis.stacks
        ]

    def point(self, orbitals: Blocks, levels: Blocks) -> Blocks:
        return list(orbitals)

    def natural(self, point: Blocks) -> tuple[Blocks, Blocks]:
        return point, self._occupations

    def __call__(self, point: Blocks) -> Evaluation:
        factor = 2.0 * self.ks.model.electrons.capacity

        def use(_: int, residual: Array, hamiltonian: Array) -> tuple[Array, Array, Array]:
            gradient = in_single(residual) if self._preconditioned else residual
            squares = self._squares(residual).sum(axis=1)
            self._algebra.over_rows(lambda rows: np.multiply(gradient[rows], factor, out=gradient[rows]), gradient)
            return gradient, hamiltonian, squares

        energy, parts = energy_of(self.ks, point, self._occupations, use)
        gradient, hamiltonians, squares = map(list, zip(*parts, strict=True))

        def apply(_: Grassmann, block: int, vector: Array) -> Array:
            levels = diagonal(hamiltonians[block]).real
            depths = levels.max(axis=1, keepdims=True) - levels
            return self._precondition(block, vector, depths, 1 / factor)

        def preconditioned(vectors: Blocks) -> Blocks:
            images = self.space.map(apply, range(self._count), vectors)
            if self.soft:
                add_correction(self.soft, self.ks.basis, vectors, 1 / factor, images)
            return images

        return Evaluation(
            sum(energy.terms.values()),
            gradient,
            is_tangent=True,
            precondition=preconditioned if self._preconditioned else None,
            residual=float(np.sqrt(self.space.total(squares))) * factor / 2,
            noise=self._noise(energy),
            details=Details(energy, hamiltonians),
        )

    def orbitals(self, point: Blocks, details: Details) -> Orbitals:
        levels, rotations = zip(*map(np.linalg.eigh, details.hamiltonians), strict=True)
        canonical = self.space.map(lambda c, x, u: c.restore(c.combine(x, u)), point, rotations)
        return Orbitals(canonical, [diagonal_matrix(e) for e in levels], self._occupations)


def ensemble_of(ks: KohnSham) -> Ensemble:
    """Build the ensemble that fills the levels, with one Fermi level or with one for each spin."""
    electrons = ks.model.electrons
    kind = partial(StatedEnsemble, occupations=ks.model.occupations) if ks.model.occupations else Ensemble
    return kind(
        ks.model.smearing or 0.0,
        electrons.capacity,
        [stack.weights for stack in ks.basis.stacks],
        [0 if electrons.free_moment else stack.spin for stack in ks.basis.stacks],
        [electrons.total] if electrons.free_moment else electrons.per_spin,
        ks.basis.layout.across.join,
        SHAPES[ks.model.smearing_method],
        ks.basis.schedule.map,
    )


class SmearedOrbitals(Objective):
    """Evaluates Mermin's free energy, as in ensemble DFT (Freysoldt et al., PRB 79, 241103, 2009).

    A point is the orbitals of each stack, and then each stack's pseudo-Hamiltonian eta, which sets the occupations.

    Cold and Methfessel-Paxton smearing make that greatest along some directions. The gradient is turned round in those,
    so that the answer attracts, and the line search allows for the rise that they promise.
    """

    def __init__(self, ks: KohnSham, preconditioned: bool) -> None:
        super().__init__(ks, preconditioned)
        constraints = self.orbital_space.constraints + [Unconstrained(Algebra(self._algebra.products))] * self._count
        self.space = ks.basis.schedule.space(constraints, 2 * self._weights)
        self.ensemble = ensemble_of(ks)
        self._kerker = KerkerPreconditioner(ks, self.ensemble, self.space) if preconditioned else None
        self._shells, settings = None, ks.basis.settings
        if self._kerker and settings.hubbard_occupations and not (settings.noncollinear or settings.occupations):
            self._shells = ShellPreconditioner(ks, self.ensemble, self._kerker.level_step)

    def point(self, orbitals: Blocks, levels: Blocks) -> Blocks:
        matrices = levels if levels[0].ndim == 3 else map(diagonal_matrix, self.ensemble.first_levels(levels))
        etas = (eta.astype(in_double(x[:0]).dtype) for x, eta in zip(orbitals, matrices, strict=True))
        return [*orbitals, *etas]

    def natural(self, point: Blocks) -> tuple[Blocks, Blocks]:
        filling = self.ensemble.fill(point[self._count :])
        return list(_Rotated(self.ks.constraints, point[: self._count], filling.rotations)), filling.occupations

    def __call__(self, point: Blocks) -> Evaluation:
        filling, multiply = self.ensemble.fill(point[self._count :]), self._algebra.multiply

        def use(block: int, residual: Array, hamiltonian: Array) -> tuple[Array, Array | None, Array, Array]:
            f, back, squares = filling.occupations[block], adjoint(filling.rotations[block]), self._squares(residual)
            if isinstance(natural, list):
                natural[block] = None  # the gradient takes its room
            significant = np.where(abs(f) > 1e-15, abs(f), 0.0)  # denormal numbers are slow
            residual, image = in_single(residual) if self._preconditioned else residual, None
            if self._preconditioned:
                depths = filling.fermi_levels[self.ensemble.reservoirs[block]] - filling.levels[block]
                image = multiply(self._precondition(block, residual, depths), back)
            return multiply(residual, 2 * significant[..., None] * back), image, hamiltonian, squares

        natural: Sequence[Array] = _Rotated(self.ks.constraints, point[: self._count], filling.rotations)
        if is_single(point[0]):  # in double precision they would add to the peak of memory
            natural = self.ks.basis.schedule.map(natural.__getitem__, range(self._count))
        energy, parts = energy_of(self.ks, natural, filling.occupations, use)
        gradient, images, hamiltonians, squares = map(list, zip(*parts, strict=True))
        levels = self.ensemble.gradient(filling, hamiltonians)
        weighed = list(zip(filling.occupations, squares, strict=True))
        # The levels add the fall in free energy that they promise, which is on the scale of a squared residual.
        falls = [np.sum(self.ensemble.residual_weights(f) ** 2 * s, axis=1) for f, s in weighed]
        falls += [abs(np.sum(g.conj() * m, axis=(1, 2))) for g, m in zip(levels.gradient, levels.mismatch, strict=True)]
        rises = [2 * np.sum(np.maximum(-f, 0.0) * s, axis=1) for f, s in weighed] + levels.rise
        squared_residual, rise = self.space.total([np.transpose(pair) for pair in zip(falls, rises, strict=True)])
        gradient, steps = gradient + levels.gradient, None
        if self._kerker:
            steps = images + [self._kerker.level_step * m for m in levels.mismatch]
            self._kerker.correct(steps, point, gradient, filling, levels.slopes)
            if self._shells:
                self._shells.correct(steps, point, gradient, filling, levels.slopes, energy.density)
        return Evaluation(
            sum(energy.terms.values()) - self.ensemble.temperature * filling.entropy,
            gradient,
            is_tangent=True,
            preconditioned=steps,
            residual=float(np.sqrt(squared_residual)),
            noise=self._noise(energy),
            slack=2 * float(rise),
            details=Details(energy, hamiltonians, filling, tuple(levels.fermi_levels)),
        )

    def orbitals(self, point: Blocks, details: Details) -> Orbitals:
        assert details.filling
        rotations, hamiltonians = self.ensemble.canonical(details.filling, details.hamiltonians)
        natural = self.orbital_space.map(lambda c, x, u: c.restore(c.combine(x, u)), point[: self._count], rotations)
        return Orbitals(natural, hamiltonians, details.filling.occupations)


def make_objective(ks: KohnSham, preconditioned: bool = True) -> Objective:
    """Build the objective that suits the model's occupations."""
    return (SmearedOrbitals if ks.model.is_ensemble else FullOrbitals)(ks, preconditioned)
