"""Evaluates exchange and correlation: E = the integral of e(n, grad n), where n includes any core charges."""

import numpy as np

from ...stiefel.algebra import Array, is_single
from ...xc.functional import Functional
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.field import Field, PotentialSum
from ..fields.local_axes import LocalAxes, RoundedAxes, SignedAxes, are_parallel
from ..fields.precision import Precisions
from ..fields.slabs import Response, Slabs
from ..fields.superposition import Superposition, spherical
from ..physics.model import Model
from ..spin import Collinear, Noncollinear
from .base import DensityTerm, Memory

_CHUNK = 1 << 15  # points


class ExchangeCorrelation(DensityTerm):
    """Applies an LDA or a GGA, with the nonlinear core correction (Louie et al., PRB 26, 1738, 1982)."""

    name = "xc"
    is_electrostatic = False
    _last: tuple[Field, Response] | None = None  # of an evaluation that may be the last, for the forces and the stress

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return not (model.functional.uses_tau or model.functional.nonlocal_kernel)

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        spins, components = 1 + basis.model.spin.is_polarised, basis.model.spin.components
        return Memory(grids=spins * (14 if basis.model.functional.uses_gradient else 8) + 6 * (components - spins))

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
        self._core: tuple[Precisions, Precisions] | None = None  # the values and the waves of one spin's share
        if core_charges:
            waves = self._core_charges.waves() / self._spin.components
            self._core = Precisions(grid.to_real(waves, within_cutoff=True)), Precisions(waves)

    def _response(self, density: Field, tau: Array | None, strained: bool) -> Response:
        core = self._core and Field(self._grid, *(part.like(density.values) for part in self._core))
        return self._respond(Slabs(density, core, tau, self._functional.uses_gradient, strained, self._layout))

    def _respond(self, slabs: Slabs) -> Response:
        def task(index: int) -> float:
            variables = slabs.variables(index)
            energy = self._functional(variables, derivatives := np.empty_like(variables))
            slabs.collect(index, variables, derivatives)
            return float(energy.sum())

        return slabs.response(sum(slabs.map(task), 0.0))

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
        variables[:, 0] = spins + self._core[0].like(spins).take(points) if self._core else spins
        energy, derivatives = np.zeros(len(points), spins.dtype), np.empty_like(variables)
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            energy[chunk] = self._functional(variables[..., chunk], derivatives[..., chunk])
        return energy, derivatives[:, 0]

    def evaluate_with(self, density: Field, tau: Array | None, potential: PotentialSum) -> tuple[float, Array]:
        """Do as `evaluate` does, and also return the derivative by any tau."""
        self._last, strained = None, not (is_single(density.values) or self.expects_forces or self._axes)
        response = self._response(density, tau, strained)
        potential.values += response.values[:, 0]
        if response.waves is not None:
            potential.waves += response.waves
        if strained or (self.expects_forces and self._core):
            self._last = density, response
        return response.energy, response.values[:, 1:]

    def _kept(self, density: Field) -> Response | None:
        """Hand over the last evaluation's response, if that was to this density."""
        last, self._last = self._last, None
        return last[1] if last and last[0] is density else None

    def _felt_by_cores(self, response: Response) -> Array:
        felt = self._grid.to_fourier(self._spin.scalar_potential(response.values[:, 0]), within_cutoff=True)
        return felt if response.waves is None else felt + self._spin.scalar_potential(response.waves)

    def forces(self, density: Field) -> Derivatives:
        if self._core and (response := self._kept(density)):
            return Derivatives(self._core_charges.forces(self._felt_by_cores(response)))
        return self.derivatives(density) if self._core else Derivatives()

    def derivatives(self, density: Field, tau: Array | None = None) -> Derivatives:
        if not self._axes:
            return self._derivatives(density, tau)
        axes, grid = self._axes(density, self._local_part), self._grid
        potential, by_scale_of_m = axes.slopes_of_energy()
        charge, felt = density.values[0] + (2 * self._core[0].double if self._core else 0.0), grid.to_fourier(potential)
        strain = (axes.energy - grid.integrate(potential, charge) - by_scale_of_m) * np.eye(3)
        of_axes = Derivatives(self._core_charges.forces(felt), strain + self._slopes.stretch(felt))
        return self._derivatives(axes.spins, tau).plus(of_axes)

    def _derivatives(self, density: Field, tau: Array | None) -> Derivatives:
        response = self._kept(density)
        if response is None or response.strain is None:
            response = self._response(density, tau, strained=True)
        assert response.strain is not None
        if not self._core:
            return Derivatives(strain=response.strain)
        felt = self._felt_by_cores(response)
        return Derivatives(self._core_charges.forces(felt), response.strain + self._slopes.stretch(felt))


class PbeStandIn(ExchangeCorrelation):
    """Takes the place of a hybrid or a meta-GGA while there are no good orbitals."""

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors, Functional("pbe"))
