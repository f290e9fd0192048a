"""Presents a finished plane-wave run: its energies, orbitals in PySCF's nesting, derivatives and spectra."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core import checks, progress
from ...core.smearing import SHAPES, extrapolated
from ...core.stated_ensemble import is_aufbau
from ...core.structure import Structure
from ...stiefel.algebra import Array, Blocks
from ...symmetry.band_paths import Zone
from ...symmetry.space_group import Operations
from ..basis import stacks
from ..energy.hamiltonian import Energy
from ..energy.kohn_sham import KohnSham
from ..physics.settings import Settings
from ..postprocess import derivatives, for_ase
from ..postprocess.levels import Progress
from ..postprocess.moments import atomic_moments, net_moment, occupation_matrices
from ..postprocess.potential import vacuum_of
from ..postprocess.spectra import Spectra, check_bands, check_width
from ..solvers.objective import Orbitals
from ..terms.moment_penalty import MomentPenalty
from .run import Solution


class GroundState(NamedTuple):
    """Holds a whole ground state, free of threads and processes, so that it can be pickled."""

    structure: Structure
    settings: Settings
    operations: Operations
    flips: bool
    orbitals: Orbitals  # by channel
    energy: Energy


def _below_gap(ks: KohnSham, by_channel: Blocks, filled: Array) -> Array:
    """Mark the levels that the electrons fill exactly, if a gap wider than the smearing follows. Else keep `filled`.

    Cold smearing can put the Fermi level just inside a semiconductor's valence band, whose top is then half empty.
    """
    weights = [ks.basis.kpoints.weights[k] * ks.model.electrons.capacity for _, k in ks.basis.channels]
    levels, rooms = np.concatenate(by_channel), np.repeat(weights, list(map(len, by_channel)))
    order = np.argsort(levels)
    is_full = abs(np.cumsum(rooms[order]) - ks.model.electrons.total)[:-1] < 1e-9
    tops = levels[order[:-1]][is_full & (np.diff(levels[order]) > ks.model.smearing)]
    return levels <= tops[0] if len(tops) else filled


class Result:
    _structure: Structure
    _settings: Settings
    _ground: GroundState
    _built: KohnSham | None = None
    _derivatives: tuple[Array, Array | None] | None = None
    _conventions: dict[str, Any] | None = None  # of the pw.x input that the system came from
    _has_given_stress = False  # at any geometry
    converged: bool = False
    penalty = 0.0  # of held moments, which the energies leave out
    missing_pseudopotentials: tuple[str, ...] = ()  # a pw.x input's files, for which GTH tables stand in

    @property
    def _ks(self) -> KohnSham:
        """The discretised energy of the last run. A copy of the result builds its own."""
        if self._built is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the run has given them
                structure, settings, operations, flips, *_ = self._ground
                self._built = KohnSham.of(structure, settings, operations=operations, flips=flips)
        return self._built

    @property
    def structure(self) -> Structure:
        return self._structure

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def solved_problem(self) -> tuple[Structure, Settings]:
        """The structure and settings of the start that won, with its initial moments and its symmetry."""
        return self._ground.structure, self._ground.settings

    @property
    def _density(self) -> Array:
        return self._ground.energy.density.field.values

    @property
    def xc(self) -> str:
        return self._settings.xc

    @property
    def ecut(self) -> float:
        return self._settings.ecut

    @property
    def ecut_density(self) -> float:
        return self._settings.density_cutoff

    @property
    def pseudopotentials(self) -> dict[str, str]:
        """For each species, the name of its GTH table or its file."""
        return {kind: pseudo.name for kind, pseudo in self._ks.model.pseudos.items()}

    @property
    def isolated(self) -> bool | str:
        return self._settings.isolated

    @property
    def mesh(self) -> tuple[int, int, int]:
        return self._ks.basis.mesh

    @property
    def kpts(self) -> Array:
        """The irreducible k-points, in 1/bohr."""
        return self._ks.basis.kpoints.points @ self._ks.basis.grid.reciprocal

    @property
    def kweights(self) -> Array:
        return self._ks.basis.kpoints.weights

    @property
    def gvectors(self) -> Any:
        """G for each row of `mo_coeff`, in 1/bohr: one array, or one for each k-point."""
        vectors = [miller @ self._ks.basis.grid.reciprocal for miller in self._ks.basis.millers]
        return vectors if self._settings.has_kpoints else vectors[0]

    def _keep(self, solution: Solution) -> None:
        """Make a run's solution the result."""
        ks = solution.ks
        layout, state, details, found = ks.basis.layout, solution.state, solution.details, solution.orbitals
        coefficients = layout.whole(stacks.by_channel(ks.basis.stacks, found.coefficients))
        hamiltonians, occupations = (layout.across.join(stacks.small_by_channel(blocks)) for blocks in found[1:])
        orbitals = Orbitals(coefficients, hamiltonians, occupations)
        symmetry = ks.basis.symmetry.operations, ks.basis.symmetry.flip is not None
        self._ground = GroundState(ks.model.structure, ks.basis.settings, *symmetry, orbitals, details.energy)
        self._built, self._derivatives, levels = ks, None, orbitals.levels
        self.converged, self.cycles, self.evaluations = solution.stop.converged, state.iteration, state.evaluations
        self.history = progress.history_of(state.history)
        self.residual, self.feasibility = state.history[-1].residual, solution.feasibility
        self.scf_summary = dict(details.energy.terms)
        self.penalty = self.scf_summary.pop(MomentPenalty.name, 0.0)
        self.e_tot, self.e_free = sum(self.scf_summary.values()), solution.free_energy - self.penalty
        self.e_zero = extrapolated(self.e_tot, self.e_free, SHAPES[ks.model.smearing_method])
        orbital_count = sum(ks.basis.bands[spin] for spin, _ in ks.basis.channels)
        self.h_applications = float(layout.across.sum(sum(ks.orbitals_applied))) / orbital_count
        self.mo_coeff = self._by_spin_and_k(coefficients, lambda k: coefficients[k][:, :0], list)
        self.mo_energy, self.mo_occ = (
            self._by_spin_and_k(v, lambda _: np.zeros(0), np.array) for v in ([e.copy() for e in levels], occupations)
        )
        self._summarise_levels(levels, np.concatenate(occupations), details.fermi_levels)
        self.magnetic_moment: Any = net_moment(ks, self._density)
        self.magnetic_moments = atomic_moments(ks, self._density)
        self.occupation_matrices = occupation_matrices(ks, details.energy.density)
        self.vacuum_levels = vacuum_of(ks, details.energy.density).levels

    def _summarise_levels(self, by_channel: Blocks, occupations: Array, fermi_levels: tuple[float, ...]) -> None:
        levels = np.concatenate(by_channel)
        filled = occupations > (0.0 if self._ks.model.occupations else self._ks.model.electrons.capacity / 2)
        if self._ks.model.smearing and len(fermi_levels) == 1:
            filled = _below_gap(self._ks, by_channel, filled)
        self.homo = float(levels[filled].max()) if filled.any() else None
        self.lumo = None if filled.all() else float(levels[~filled].min())
        self.gap = None if self.homo is None or self.lumo is None else self.lumo - self.homo
        if self._ks.model.occupations and (self.gap or 0.0) < 0:  # an excited state
            self.gap = None
        self.mu = fermi_levels[0] if len(fermi_levels) == 1 else fermi_levels or None

    def _by_spin_and_k(self, blocks: Blocks, empty: Callable[[int], Array], over_k: Callable) -> Any:
        """Nest the channels as PySCF does: by spin if that is resolved, and then by k-point if there is a mesh."""
        ks = self._ks
        found = dict(zip(ks.basis.channels, blocks, strict=True))
        spins = [
            [found[spin, k] if (spin, k) in found else empty(k) for k in range(len(ks.basis.millers))]
            for spin in range(ks.model.spin.channels)
        ]
        nested = [over_k(by_k) if self._settings.has_kpoints else by_k[0] for by_k in spins]
        return ks.model.spin.nested(nested)

    def _keep_forces(self, solution: Solution) -> None:
        """Compute the forces of a trajectory's step while the run's work arrays are still there."""
        ks, arguments = solution.ks, (solution.ks, solution.orbitals, solution.details.energy)
        if solution.is_on_trajectory and self.converged and not ks.terms.exchange:
            if self._has_given_stress:
                self._derivatives = derivatives.forces_and_stress(*arguments, strained=True)
            else:
                self._derivatives = derivatives.forces_alone(*arguments), None

    def _lacks_derivatives(self, strained: bool) -> bool:
        return self._derivatives is None or (strained and self._derivatives[1] is None)

    def _forces_and_stress(self, strained: bool = False) -> tuple[Array, Any]:
        if not self.converged:
            warnings.warn("the orbitals have not converged, so this derivative is not exact", stacklevel=3)
        if self._lacks_derivatives(strained):
            ks, (coefficients, *small) = self._ks, self._ground.orbitals
            with ks.working():
                tall = stacks.stacked(ks.basis.stacks, ks.basis.layout.mine(coefficients))
                orbitals = Orbitals(
                    tall, *(stacks.small_stacked(ks.basis.stacks, part[ks.basis.layout.blocks]) for part in small)
                )
                self._derivatives = derivatives.forces_and_stress(ks, orbitals, self._ground.energy, strained)
        assert self._derivatives
        return self._derivatives

    def stress(self) -> Array:
        """Return d(free energy)/d(strain) over the volume, in hartree/bohr^3, for a fixed set of plane waves."""
        if not self._ks.model.boundary.has_stress:
            raise ValueError("an isolated system has no stress: its energy does not depend on the box")
        if self._settings.external is not None:
            raise ValueError("stress is not defined with an external potential, which has no rule for a strained cell")
        self._has_given_stress = True
        return self._forces_and_stress(strained=True)[1].copy()

    @property
    def _fermi_level(self) -> float:
        """The higher of the two with a fixed moment, and the highest filled level without smearing."""
        return float(np.max(self.homo if self.mu is None else self.mu))  # type: ignore[arg-type]

    def spectra(self, progress: Progress | None = None) -> Spectra:
        """Prepare bands and densities of states."""
        if not self.converged:
            raise ValueError("there is no converged ground state to start from: run kernel() until it converges")
        if (stated := self._ks.model.occupations) and not is_aufbau(stated, self._ks.model.electrons.capacity):
            warnings.warn(
                "the levels are those of the stated occupations' potential, but any gap and the count of electrons "
                "take them as filled from the lowest up",
                stacklevel=3,
            )
        return Spectra(self._ks, self._ground.energy.density, self._ground.orbitals, self._fermi_level, progress)

    def band_structure(
        self, path: Any = None, npoints: int | None = None, bands: int | None = None, colour: Any = None
    ) -> Any:
        """Compute the bands along a path, and return ASE's BandStructure in eV.

        Its `reference` is the valence top or the Fermi level, and it has a `gap`.

        Args:
            path: names such as "GXWK,UX", ASE's BandPath, or rows of three fractions. By default the standard path.
            npoints: along a path of names.
            bands: by default enough to reach about 6 eV above the lowest empty level.
            colour: as in `ksafbb.bands`. It fills the result's `weights`.
        """
        check_bands(self._settings)
        spectra = self.spectra()
        zone = Zone(spectra.ks.model.structure)
        found = spectra.bands(zone.of(path, _count("npoints", npoints)), _count("bands", bands), colour)
        return for_ase.band_structure(found, zone)

    def dos(
        self, kmesh: Any = None, width: float | None = None, projected: bool | str = False, bands: int | None = None
    ) -> Any:
        """Compute the density of states, and return ASE's GridDOSCollection, whose series sum to the whole.

        Its energies are in eV from the valence top or the Fermi level.

        Args:
            kmesh: by default one that is denser than the ground state's.
            width: in eV, of Gaussians exp(-(E / width)^2) in place of tetrahedra.
            projected: a series for each atom and angular momentum, and one for the rest. Else one for each spin.
                With "m", one for each real harmonic, and with "j" one for each j.
            bands: as for `band_structure`.
        """
        spectra = self.spectra()
        sample = spectra.sample(None if kmesh is None else checks.triple("kmesh", kmesh))
        width = None if width is None else check_width(width)
        projected = projected if projected in ("m", "j") else checks.flag("projected", projected)
        found = spectra.dos(sample, width, _count("bands", bands), projected)
        return for_ase.dos(found, spectra.ks.model.structure.symbols)


def _count(name: str, value: Any) -> int | None:
    return None if value is None else checks.whole(name, value, 1)
