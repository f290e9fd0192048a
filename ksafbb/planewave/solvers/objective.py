"""The energy as an objective for the loop: with full orbitals, or with the occupations as variables too."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...common.ensemble import Ensemble, Filling
from ...stiefel.algebra import Array, Blocks, adjoint, hermitian_part, in_double, in_single
from ...stiefel.constraints import Grassmann, Unconstrained
from ...stiefel.space import Space
from ...stiefel.state import Evaluation
from ..model import Energy, Model
from .preconditioner import SoftStates, precondition

_LEVEL_STEP = 0.2  # how far eta moves towards H, for a unit step of the orbitals


class Details(NamedTuple):
    energy: Energy
    hamiltonians: Blocks  # X*HX, between the natural orbitals if there is a filling
    filling: Filling | None = None
    fermi_levels: tuple[float, ...] = ()


class Orbitals(NamedTuple):
    """Canonical or natural orbitals, for this process's channels."""

    coefficients: Blocks
    levels: Blocks
    occupations: Blocks


class Objective(ABC):
    space: Space
    soft: SoftStates | None = None

    def __init__(self, model: Model, preconditioned: bool) -> None:
        self.model, self._preconditioned = model, preconditioned
        self._algebra = model.layout.algebra
        self._count = len(model.channels)
        self._weights = [channel.weight for channel in model.channels]
        self.orbital_space = model.layout.space([Grassmann(self._algebra)] * self._count, self._weights)

    @abstractmethod
    def __call__(self, point: Blocks) -> Evaluation: ...

    @abstractmethod
    def point(self, orbitals: Blocks, levels: Blocks) -> Blocks: ...

    @abstractmethod
    def orbitals(self, point: Blocks, details: Details) -> Orbitals: ...

    def with_precision(self, point: Blocks, single: bool) -> Blocks:
        if single:
            return [in_single(x) for x in point[: self._count]] + point[self._count :]
        return self.space.restore([in_double(x) for x in point])

    def _project(self, orbitals: Blocks, images: Blocks, factor: float) -> tuple[Blocks, Blocks]:
        """Turn H X into factor (H X - X X*HX) in place. Returns X*HX, and the squared length of each column."""

        def project(x: Array, image: Array) -> tuple[Array, Array]:
            hamiltonian = self._algebra.gram(x, image)
            small = hamiltonian.astype(x.dtype)

            def task(rows: slice) -> Array:
                residual = image[rows]
                residual -= x[rows] @ small
                residual *= factor
                return np.einsum("gi,gi->i", residual.conj(), residual).real

            return hermitian_part(hamiltonian), self._algebra.sum_over_rows(task, x)

        pairs = [project(x, image) for x, image in zip(orbitals, images, strict=True)]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    @staticmethod
    def _noise(energy: Energy) -> float:
        return 4 * float(np.finfo(energy.density.dtype).eps) * sum(map(abs, energy.terms.values()))


class FullOrbitals(Objective):
    """A point is one block of orbitals for each channel. The residual is f |HX - X X*HX|."""

    def __init__(self, model: Model, preconditioned: bool) -> None:
        super().__init__(model, preconditioned)
        self.space = self.orbital_space
        self._occupations = [np.full(c.bands, float(model.electrons.capacity)) for c in model.channels]

    def point(self, orbitals: Blocks, levels: Blocks) -> Blocks:
        return list(orbitals)

    def __call__(self, point: Blocks) -> Evaluation:
        energy, gradient = self.model.energy(point, self._occupations)
        factor = 2.0 * self.model.electrons.capacity
        hamiltonians, squares = self._project(point, gradient, factor)

        def apply(vector: Blocks) -> Blocks:
            levels = (h.diagonal().real for h in hamiltonians)
            blocks = zip(self.model.channels, vector, levels, strict=True)
            images = [precondition(self._algebra, c.basis, v, e.max() - e, 1 / factor) for c, v, e in blocks]
            if self.soft:
                for block, image in enumerate(images):
                    self.soft.add(self._algebra, block, vector[block], 1 / factor, image)
            return images

        return Evaluation(
            sum(energy.terms.values()),
            gradient,
            is_tangent=True,
            precondition=apply if self._preconditioned else None,
            residual=float(np.sqrt(self.space.total([s.sum() for s in squares]))) / 2,
            noise=self._noise(energy),
            details=Details(energy, hamiltonians),
        )

    def orbitals(self, point: Blocks, details: Details) -> Orbitals:
        pairs = [np.linalg.eigh(h) for h in details.hamiltonians]
        canonical = [self._algebra.multiply(x, pair[1]) for x, pair in zip(point, pairs, strict=True)]
        return Orbitals(self.space.restore(canonical), [pair[0] for pair in pairs], self._occupations)


def ensemble_of(model: Model) -> Ensemble:
    electrons = model.electrons
    assert model.settings.smearing
    return Ensemble(
        model.settings.smearing,
        electrons.capacity,
        [channel.weight for channel in model.channels],
        [0 if electrons.free_moment else channel.spin for channel in model.channels],
        [electrons.total] if electrons.free_moment else electrons.per_spin,
        model.layout.across.join,
    )


class SmearedOrbitals(Objective):
    """A point is the orbitals of each channel, and then each channel's eta. The value is the free energy."""

    def __init__(self, model: Model, preconditioned: bool) -> None:
        super().__init__(model, preconditioned)
        constraints = self.orbital_space.constraints + [Unconstrained()] * self._count
        self.space = model.layout.space(constraints, 2 * self._weights)
        self.ensemble = ensemble_of(model)

    def point(self, orbitals: Blocks, levels: Blocks) -> Blocks:
        return [*orbitals, *(np.diag(e).astype(in_double(x[:0]).dtype) for x, e in zip(orbitals, levels, strict=True))]

    def _natural(self, point: Blocks, filling: Filling) -> Blocks:
        return [self._algebra.multiply(x, u) for x, u in zip(point[: self._count], filling.rotations, strict=True)]

    def __call__(self, point: Blocks) -> Evaluation:
        filling, multiply = self.ensemble.fill(point[self._count :]), self._algebra.multiply
        natural = self._natural(point, filling)
        energy, residuals = self.model.energy(natural, filling.occupations)
        hamiltonians, squares = self._project(natural, residuals, 1.0)
        del natural
        levels = self.ensemble.gradient(filling, hamiltonians)
        gradient, preconditioned = [], []
        for b, (channel, u, f) in enumerate(
            zip(self.model.channels, filling.rotations, filling.occupations, strict=True)
        ):
            significant = np.where(f > 1e-20, f, 0.0)  # denormal numbers are slow
            gradient.append(multiply(residuals[b], 2 * significant[:, None] * adjoint(u)))
            if self._preconditioned:
                depths = filling.fermi_levels[self.ensemble.reservoirs[b]] - filling.levels[b]
                preconditioned.append(
                    multiply(precondition(self._algebra, channel.basis, residuals[b], depths), adjoint(u))
                )
        # The levels add the fall in free energy that they promise, which is on the scale of a squared residual.
        parts = [f**2 @ s for f, s in zip(filling.occupations, squares, strict=True)]
        parts += [abs(np.vdot(g, m)) for g, m in zip(levels.gradient, levels.mismatch, strict=True)]
        return Evaluation(
            sum(energy.terms.values()) - self.ensemble.temperature * filling.entropy,
            gradient + levels.gradient,
            is_tangent=True,
            preconditioned=preconditioned + [_LEVEL_STEP * m for m in levels.mismatch] if preconditioned else None,
            residual=float(np.sqrt(self.space.total(parts))),
            noise=self._noise(energy),
            details=Details(energy, hamiltonians, filling, tuple(levels.fermi_levels)),
        )

    def orbitals(self, point: Blocks, details: Details) -> Orbitals:
        assert details.filling
        natural = self.orbital_space.restore(self._natural(point, details.filling))
        return Orbitals(natural, [h.diagonal().real for h in details.hamiltonians], details.filling.occupations)


def make_objective(model: Model, preconditioned: bool = True) -> Objective:
    return (SmearedOrbitals if model.settings.smearing else FullOrbitals)(model, preconditioned)
