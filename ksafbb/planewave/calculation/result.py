"""What a finished plane-wave run offers: energies, orbitals in PySCF's nesting, derivatives and cube files."""

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core import checks, progress
from ...core.smearing import SHAPES, extrapolated
from ...core.structure import Structure
from ...stiefel.algebra import Array, Blocks
from ...symmetry.band_paths import Zone
from ...symmetry.space_group import Operations
from ..basis import stacks
from ..energy.hamiltonian import Energy
from ..energy.kohn_sham import Model
from ..physics.settings import Settings
from ..postprocess import cube, derivatives, for_ase
from ..postprocess.levels import Progress
from ..postprocess.moments import atomic_moments, occupation_matrices
from ..postprocess.spectra import Spectra, check_bands, check_width
from ..postprocess.vacuum_levels import vacuum_levels
from ..solvers.objective import Orbitals
from .run import Solution


class GroundState(NamedTuple):
    """Whole, and free of threads and processes, so that it can be pickled."""

    structure: Structure
    settings: Settings
    operations: Operations
    flips: bool
    orbitals: Orbitals  # by channel
    energy: Energy


class Result:
    _settings: Settings
    _ground: GroundState
    _built: Model | None = None
    _derivatives: tuple[Array, Array | None] | None = None
    converged: bool = False

    @property
    def _model(self) -> Model:
        """That of the last run. A copy builds its own."""
        if self._built is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the run has given them
                structure, settings, operations, flips, *_ = self._ground
                self._built = Model(structure, settings, operations=operations, flips=flips)
        return self._built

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
        return {kind: pseudo.name for kind, pseudo in self._model.pseudos.items()}

    @property
    def isolated(self) -> bool:
        return self._settings.isolated

    @property
    def mesh(self) -> tuple[int, int, int]:
        return self._model.mesh

    @property
    def kpts(self) -> Array:
        """The irreducible k-points, in 1/bohr."""
        return self._model.kpoints.points @ self._model.grid.reciprocal

    @property
    def kweights(self) -> Array:
        return self._model.kpoints.weights

    @property
    def gvectors(self) -> Any:
        """G for each row of `mo_coeff`, in 1/bohr: one array, or one for each k-point."""
        vectors = [miller @ self._model.grid.reciprocal for miller in self._model.millers]
        return vectors if self._settings.has_kpoints else vectors[0]

    def _keep(self, model: Model, solution: Solution) -> None:
        layout, state, details, found = model.layout, solution.state, solution.details, solution.orbitals
        coefficients = layout.whole(stacks.by_channel(model.stacks, found.coefficients))
        hamiltonians, occupations = (layout.across.join(stacks.small_by_channel(blocks)) for blocks in found[1:])
        orbitals = Orbitals(coefficients, hamiltonians, occupations)
        symmetry = model.symmetry.operations, model.symmetry.flip is not None
        self._ground = GroundState(model.structure, model.settings, *symmetry, orbitals, details.energy)
        self._built, self._derivatives, levels = model, None, orbitals.levels
        self.converged, self.cycles, self.evaluations = solution.stop.converged, state.iteration, state.evaluations
        self.history = progress.history_of(state.history)
        self.residual, self.feasibility = state.history[-1].residual, solution.feasibility
        self.scf_summary = dict(details.energy.terms)
        self.e_tot, self.e_free = sum(self.scf_summary.values()), solution.free_energy
        self.e_zero = extrapolated(self.e_tot, self.e_free, SHAPES[model.settings.smearing_method])
        orbital_count = sum(model.electrons.bands[spin] for spin, _ in model.labels)
        self.h_applications = float(layout.across.sum(sum(model.orbitals_applied))) / orbital_count
        self.mo_coeff = self._by_spin_and_k(coefficients, lambda k: coefficients[k][:, :0], list)
        self.mo_energy, self.mo_occ = (
            self._by_spin_and_k(v, lambda _: np.zeros(0), np.array) for v in ([e.copy() for e in levels], occupations)
        )
        self._summarise_levels(np.concatenate(levels), np.concatenate(occupations), details.fermi_levels)
        counts = self._density.sum(axis=(1, 2, 3)) * model.grid.element
        self.magnetic_moment, self.magnetic_moments = (
            float(counts[0] - counts[-1]),
            atomic_moments(model, self._density),
        )
        self.occupation_matrices = occupation_matrices(model, details.energy.density)
        self.vacuum_levels = vacuum_levels(model, details.energy.density)

    def _summarise_levels(self, levels: Array, occupations: Array, fermi_levels: tuple[float, ...]) -> None:
        filled = occupations > self._model.electrons.capacity / 2
        self.homo = float(levels[filled].max()) if filled.any() else None
        self.lumo = None if filled.all() else float(levels[~filled].min())
        self.gap = None if self.homo is None or self.lumo is None else self.lumo - self.homo
        self.mu = fermi_levels[0] if len(fermi_levels) == 1 else fermi_levels or None

    def _by_spin_and_k(self, blocks: Blocks, empty: Callable[[int], Array], over_k: Callable) -> Any:
        """PySCF's nesting: spin first if it is resolved, then k-points if there is a mesh."""
        model = self._model
        found = dict(zip(model.labels, blocks, strict=True))
        spins = [
            [found[spin, k] if (spin, k) in found else empty(k) for k in range(len(model.millers))]
            for spin in range(model.electrons.spins)
        ]
        nested = [over_k(by_k) if self._settings.has_kpoints else by_k[0] for by_k in spins]
        return tuple(nested) if len(nested) == 2 else nested[0]

    def _lacks_derivatives(self, strained: bool) -> bool:
        return self._derivatives is None or (strained and self._derivatives[1] is None)

    def _forces_and_stress(self, strained: bool = False) -> tuple[Array, Any]:
        if not self.converged:
            warnings.warn("the orbitals have not converged, so this derivative is not exact", stacklevel=3)
        if self._lacks_derivatives(strained):
            model, (coefficients, *small) = self._model, self._ground.orbitals
            with model.working():
                tall = stacks.stacked(model.stacks, model.layout.mine(coefficients))
                orbitals = Orbitals(
                    tall, *(stacks.small_stacked(model.stacks, part[model.layout.blocks]) for part in small)
                )
                self._derivatives = derivatives.forces_and_stress(model, orbitals, self._ground.energy, strained)
        assert self._derivatives
        return self._derivatives

    def stress(self) -> Array:
        """d(free energy)/d(strain) over the volume, in hartree/bohr^3, for a fixed set of plane waves."""
        if self._settings.isolated:
            raise ValueError("an isolated system has no stress: its energy does not depend on the box")
        if self._settings.external is not None:
            raise ValueError("stress is not defined with an external potential, which has no rule for a strained cell")
        return self._forces_and_stress(strained=True)[1].copy()

    def _spectra(self, progress: Progress | None = None) -> Spectra:
        """With a fixed moment there are two Fermi levels, and the higher counts."""
        if not self.converged:
            raise ValueError("there is no converged ground state to start from: run kernel() until it converges")
        fermi_level = float(np.max(self.homo if self.mu is None else self.mu))  # type: ignore[arg-type]
        return Spectra(self._model, self._ground.energy.density, self._ground.orbitals, fermi_level, progress)

    def band_structure(self, path: Any = None, npoints: int | None = None, bands: int | None = None) -> Any:
        """ASE's BandStructure, in eV. Its `reference` is the valence top or the Fermi level, and it knows its `gap`.

        Args:
            path: names such as "GXWK,UX", ASE's BandPath, or rows of three fractions. By default the standard path.
            npoints: along a path of names.
            bands: by default enough to reach about 6 eV above the lowest empty level.
        """
        check_bands(self._settings)
        spectra = self._spectra()
        zone = Zone(spectra.model.structure)
        found = spectra.bands(zone.of(path, _count("npoints", npoints)), _count("bands", bands))
        return for_ase.band_structure(found, zone)

    def dos(
        self, kmesh: Any = None, width: float | None = None, projected: bool = False, bands: int | None = None
    ) -> Any:
        """ASE's GridDOSCollection, in eV from the valence top or the Fermi level. Its series sum to the whole.

        Args:
            kmesh: by default one that is denser than the ground state's.
            width: in eV, of Gaussians exp(-(E / width)^2) in place of tetrahedra.
            projected: a series for each atom and angular momentum, and one for the rest. Else one for each spin.
            bands: as for `band_structure`.
        """
        spectra = self._spectra()
        sample = spectra.sample(None if kmesh is None else checks.triple("kmesh", kmesh))
        width = None if width is None else check_width(width)
        found = spectra.dos(sample, width, _count("bands", bands), checks.flag("projected", projected))
        return for_ase.dos(found, spectra.model.structure.symbols)

    def density(self) -> Array:
        """Electrons per bohr^3 on the mesh, with a leading axis for spin if that is resolved."""
        return (self._density[0] if len(self._density) == 1 else self._density).copy()

    def write_density(self, path: str | os.PathLike, spin: int | None = None) -> None:
        """As a cube file: the total density, or that of spin 0 or 1."""
        values = self._density.sum(axis=0) if spin is None else self._density[_index("spin", spin, len(self._density))]
        self._model.layout.world.on_first(lambda: cube.write_cube(path, self._model, values, "electron density"))

    def write_orbital(self, path: str | os.PathLike, index: int, spin: int = 0, kpoint: int = 0) -> None:
        """As a cube file: column `index` of `mo_coeff`, or its modulus if it is complex."""
        model = self._model
        spin, kpoint = _index("spin", spin, model.electrons.spins), _index("kpoint", kpoint, len(model.millers))
        block = self.mo_coeff[spin] if model.electrons.spins == 2 else self.mo_coeff
        block = block[kpoint] if self._settings.has_kpoints else block
        values = cube.orbital_on_mesh(model, kpoint, block[:, _index("index", index, block.shape[1])])
        model.layout.world.on_first(lambda: cube.write_cube(path, model, values, f"orbital {index}"))


def _count(name: str, value: Any) -> int | None:
    return None if value is None else checks.whole(name, value, 1)


def _index(name: str, value: Any, count: int) -> int:
    if not -count <= checks.whole(name, value) < count:
        raise ValueError(f"{name}={value} is out of range: there are {count}, counted from 0")
    return int(value) % count
