"""Evaluates exchange and correlation: E = the integral of e(n, grad n), where n includes any core charges."""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeVar

import numpy as np

from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array
from ...xc.functional import Functional
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.field import Field, PotentialSum
from ..fields.local_axes import LocalAxes, RoundedAxes, SignedAxes, are_parallel
from ..fields.precision import Precisions
from ..fields.superposition import Superposition, spherical
from ..physics.model import Model
from ..spin import Collinear, Noncollinear
from .base import DensityTerm, Memory

T = TypeVar("T")

_CHUNK = 1 << 15  # points


class ExchangeCorrelation(DensityTerm):
    """Applies an LDA or a GGA, with the nonlinear core correction (Louie et al., PRB 26, 1738, 1982)."""

    name = "xc"
    is_electrostatic = False
    _last: tuple[Field, Array, Array | float] | None = None  # the last density, de/dn there, and `_gradient_waves`

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return not (model.functional.uses_tau or model.functional.nonlocal_kernel)

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        spins, components = 1 + basis.model.spin.is_polarised, basis.model.spin.components
        return Memory(grids=spins * (24 if basis.model.functional.uses_gradient else 8) + 6 * (components - spins))

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors, functional: Functional | None = None) -> None:
        super().__init__(basis, projectors)
        structure, pseudos, grid = basis.model.structure, basis.model.pseudos, basis.grid
        functional = functional or basis.model.functional
        self._functional, self._grid = functional, grid
        self._axes: type[LocalAxes] | None = None  # make two spins of a noncollinear density
        if isinstance(self._spin, Noncollinear):
            for_gga = SignedAxes if are_parallel(structure.moment_vectors) else RoundedAxes
            self._spin, self._axes = Collinear(), for_gga if functional.uses_gradient else LocalAxes
        core_charges = {kind: pseudo.core for kind, pseudo in pseudos.items() if pseudo.core}
        self._core_charges = Superposition(
            grid, structure, {kind: spherical(core) for kind, core in core_charges.items()}, lasting=True
        )
        self._slopes = Superposition(
            grid, structure, {kind: spherical(core.slopes) for kind, core in core_charges.items()}
        )
        self._core: tuple[Precisions, Precisions] | None = None  # values and waves
        if core_charges:
            waves = self._core_charges.waves()
            self._core = Precisions(grid.to_real(waves)), Precisions(waves)
        self._vectors = None  # G, with axes (xyz, *waves)
        if functional.uses_gradient:
            self._vectors = Precisions(np.array([grid.wavevector(xyz) * grid.sphere for xyz in range(3)]))

    def _variables(self, density: Field, tau: Array | None) -> Array:
        """Gather n, any gradient and any tau. Axes: (spin, variable, *mesh)."""
        values, spread = density.values, self._spin.without_magnetisation
        if self._core:
            values = values + spread(self._core[0].like(values))
        if self._vectors is None:
            return values[:, None]
        waves = 1j * (density.waves + spread(self._core[1].like(values)) if self._core else density.waves)
        variables = np.empty((len(values), 4 if tau is None else 5, *self._grid.mesh), values.dtype)
        variables[:, 0] = values
        if tau is not None:
            variables[:, 4] = tau
        vectors = self._vectors.like(values)
        for xyz, slopes in enumerate(self._each_axis(lambda xyz: self._grid.to_real(vectors[xyz] * waves)), 1):
            variables[:, xyz] = slopes
        return variables

    def _each_axis(self, task: Callable[[int], T]) -> Iterable[T]:
        """Run a transform for x, y and z. Threads take one each, unless the grid threads its transforms itself."""
        is_shared = self._grid.workers == 1 and self._grid.size > _CHUNK and self._layout.threads.free > 1
        return self._layout.threads.map(task, range(3)) if is_shared else map(task, range(3))

    def _pointwise(self, variables: Array) -> tuple[float, Array]:
        """Return the energy, and the derivatives of e by the variables."""
        energy, derivatives = self._on_own_points(variables)
        return float(self._layout.world.sum(energy)), self._layout.world.sum(derivatives)

    def _on_own_points(self, variables: Array) -> tuple[float, Array]:
        """Return this process's part of both, which is zero at the points of the others."""
        world, threads = self._layout.world, self._layout.threads
        flat = variables.reshape(*variables.shape[:2], -1)
        derivatives = (np.empty_like if world.size == 1 else np.zeros_like)(flat)
        mine, out = (array[..., world.share(self._grid.size)] for array in (flat, derivatives))
        chunks = bounded_slices(mine.shape[-1], _CHUNK, threads.count if mine.shape[-1] > _CHUNK else 1)
        energy = sum(
            threads.map(lambda chunk: float(self._functional(mine[..., chunk], out[..., chunk]).sum()), chunks)
        )
        return energy * self._grid.element, derivatives.reshape(variables.shape)

    def _with_stretch(self, variables: Array) -> tuple[float, Array, Array | float]:
        """Do as `_pointwise` does, and add any dE/d(strain) that comes neither from the variables nor the volume."""
        return *self._pointwise(variables), 0.0

    def _gradient_waves(self, derivatives: Array) -> Array | float:
        """Return the waves of -div de/d(grad n), which is the gradient's part of the potential."""
        if self._vectors is None:
            return 0.0
        vectors = self._vectors.like(derivatives)

        def part(xyz: int) -> Array:
            waves = self._grid.to_fourier(derivatives[:, 1 + xyz])
            return np.multiply(waves, vectors[xyz], out=waves)

        total = reduce(operator.iadd, self._each_axis(part))
        return np.multiply(total, -1j, out=total)

    def evaluate(self, density: Field, potential: PotentialSum) -> float:
        if not self._axes:
            return self.evaluate_with(density, None, potential)[0]
        axes = self._axes(density, self._local_part)
        energy = self.evaluate_with(axes.spins, None, of_spins := PotentialSum(axes.spins))[0]
        axes.add_potential(of_spins, potential)
        return energy + axes.energy

    def _local_part(self, points: Array, spins: Array) -> tuple[Array, Array]:
        """Return the energy density and the potential at zero gradient, for two valence spins at these points."""
        variables = np.zeros((2, 4, len(points)), spins.dtype)
        variables[:, 0] = spins + self._core[0].like(spins).take(points) / 2 if self._core else spins
        energy, derivatives = np.zeros(len(points), spins.dtype), np.empty_like(variables)
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            energy[chunk] = self._functional(variables[..., chunk], derivatives[..., chunk])
        return energy, derivatives[:, 0]

    def evaluate_with(self, density: Field, tau: Array | None, potential: PotentialSum) -> tuple[float, Array]:
        """Do as `evaluate` does, and also return the derivative by any tau."""
        energy, derivatives = self._pointwise(self._variables(density, tau))
        waves = self._gradient_waves(derivatives)
        potential.values += derivatives[:, 0]
        potential.waves += waves
        self._last = (density, derivatives[:, 0], waves) if self.expects_forces and self._core else None
        return energy, derivatives[:, 4:]

    def release(self) -> None:
        self._last = None

    def _felt_by_cores(self, by_density: Array, gradient_waves: Array | float) -> Array:
        return self._spin.scalar_potential(self._grid.to_fourier(by_density) + gradient_waves)

    def forces(self, density: Field) -> Derivatives:
        if self._last and self._last[0] is density:
            return Derivatives(self._core_charges.forces(self._felt_by_cores(*self._last[1:])))
        return self.derivatives(density) if self._core else Derivatives()

    def derivatives(self, density: Field, tau: Array | None = None) -> Derivatives:
        if not self._axes:
            return self._derivatives(density, tau)
        axes, grid = self._axes(density, self._local_part), self._grid
        potential, by_scale_of_m = axes.slopes_of_energy()
        charge, felt = density.values[0] + (self._core[0].double if self._core else 0.0), grid.to_fourier(potential)
        strain = (axes.energy - grid.integrate(potential, charge) - by_scale_of_m) * np.eye(3)
        of_axes = Derivatives(self._core_charges.forces(felt), strain + self._slopes.stretch(felt))
        return self._derivatives(axes.spins, tau).plus(of_axes)

    def _derivatives(self, density: Field, tau: Array | None) -> Derivatives:
        variables = self._variables(density, tau)
        energy, derivatives, stretch = self._with_stretch(variables)
        pairs = zip(derivatives, variables, strict=True)
        products = self._grid.element * np.sum(
            [d.reshape(len(d), -1) @ v.reshape(len(v), -1).T for d, v in pairs], axis=0
        )
        strain = (energy - np.trace(products)) * np.eye(3) - (0.0 if self._vectors is None else products[1:4, 1:4])
        strain += stretch
        if not self._core:
            return Derivatives(strain=strain)
        felt = self._felt_by_cores(derivatives[:, 0], self._gradient_waves(derivatives))
        return Derivatives(self._core_charges.forces(felt), strain + self._slopes.stretch(felt))


class PbeStandIn(ExchangeCorrelation):
    """Takes the place of a hybrid or a meta-GGA while there are no good orbitals."""

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors, Functional("pbe"))
