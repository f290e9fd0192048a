"""A structure's Kohn-Sham energy, discretised: the bases, the mesh and the terms."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.structure import Structure
from ..parallel.layout import Layout
from ..parallel.memory import Sizes, plan_memory
from ..parallel.processes import world
from ..pseudo import gth
from ..stiefel.algebra import Array, Blocks
from .settings import Settings
from .space.basis import Basis, sphere_indices
from .space.channels import Channel, count_electrons
from .space.coulomb import Coulomb, IsolatedCoulomb, PeriodicCoulomb, vacuum_gaps
from .space.grid import Grid, default_mesh, exact_mesh
from .space.realspace import RealSpace
from .space.symmetry import Symmetry, find_operations
from .terms.base import DensityTerm, OrbitalTerm
from .terms.external import External, sample
from .terms.hartree import Hartree
from .terms.ions import IonEnergy, isolated_ions, periodic_ions
from .terms.kinetic import Kinetic
from .terms.local import LocalPseudopotential
from .terms.projectors import NonlocalPseudopotential, count_projectors
from .terms.xc import ExchangeCorrelation, uses_gradient

_THINNEST_VACUUM = 7.0  # bohr between the nuclei of an isolated system and their images
_MOST_KPOINTS = 10**6


class Energy(NamedTuple):
    terms: dict[str, float]
    density: Array  # (spin, *mesh)
    potential: Array  # the local part of H[density]


class Model:
    """Construction only counts and checks. What is large is built on first use."""

    def __init__(
        self, structure: Structure, settings: Settings, solver: str = "afbb", max_memory: float | None = None
    ) -> None:
        self.structure, self.settings = structure, settings
        self._gga = uses_gradient(settings.xc)
        self.pseudos = {s: gth.load(settings.pseudo_name(s, self._gga), s) for s in structure.species()}
        self.charges = np.array([self.pseudos[symbol].charge for symbol in structure.symbols], float)
        self.electrons = count_electrons(round(self.charges.sum()), structure, settings)
        self.mesh = settings.mesh or default_mesh(structure.cell, settings.ecut)
        if np.prod(settings.kmesh, dtype=float) > _MOST_KPOINTS:
            raise ValueError(f"kmesh={settings.kmesh} has more than the limit of {_MOST_KPOINTS} points")
        symmetric = settings.symmetry and settings.has_kpoints and settings.external is None and structure.symbols
        operations = find_operations(structure, self.mesh, settings.kmesh) if symmetric else None
        self.symmetry = Symmetry(structure, self.mesh, operations)
        self.kpoints, self.kweights = self.symmetry.kpoints(settings.kmesh)
        spins = [spin for spin, bands in enumerate(self.electrons.bands) if bands]
        self.labels = [(spin, k) for spin in spins for k in range(len(self.kpoints))]  # of every process's channels
        self.layout = Layout(world(), len(self.labels))
        self.grid = Grid(structure.cell, self.mesh, settings.ecut, self.layout.threads.count)
        self._budget = solver, max_memory, self.layout.world.on_this_node
        self.plan = plan_memory(self._sizes(), *self._budget)
        self.millers = [sphere_indices(structure.cell, settings.ecut, k) for k in self.kpoints]
        self._check_discretisation()
        self.channels = self._channels()
        self.real_space = RealSpace(self.grid, self.layout, self.plan.field_store)
        self.orbitals_applied = 0  # how many times H has met an orbital in this pool

    def widen(self, bands: int) -> bool:
        """Raise the number of smeared orbitals to `bands`, before a run. Returns whether that is a change."""
        if bands <= max(self.electrons.bands):
            return False
        self.electrons = replace(self.electrons, bands=tuple(bands if old else 0 for old in self.electrons.bands))
        self.plan = plan_memory(self._sizes(), *self._budget)
        self.channels = [channel._replace(bands=bands) for channel in self.channels]
        self.real_space = RealSpace(self.grid, self.layout, self.plan.field_store)
        vars(self).pop("orbital_terms", None)  # they follow the plan
        return True

    def _sizes(self) -> Sizes:
        settings, labels = self.settings, self.labels[self.layout.blocks]
        waves = self.grid.volume * (2 * settings.ecut) ** 1.5 / (6 * np.pi**2)
        column = waves / self.layout.pool.size * (8 if settings.real else 16)
        kpoints = len({k for _, k in labels})
        return Sizes(
            orbitals=column * sum(max(self.electrons.bands[spin], settings.bands or 0) for spin, _ in labels),
            projectors=column * kpoints * count_projectors(self.structure, self.pseudos),
            waves=waves * kpoints * (8 if settings.real else 16),
            mesh=8 * np.prod(self.mesh, dtype=float),
            mesh_copies=10 + self.electrons.spins * (24 if self._gga else 8) + 45 * settings.isolated,
            threads=self.layout.threads.count,
            smeared=settings.smearing is not None,
        )

    def _check_discretisation(self) -> None:
        lattice, ecut = self.structure.cell, self.settings.ecut
        orbitals, waves = max(*self.electrons.bands, self.settings.bands or 0), min(map(len, self.millers))
        if orbitals > waves:
            raise ValueError(f"there are more orbitals ({orbitals}) than plane waves ({waves}): raise ecut={ecut:g}")
        if self.settings.mesh is not None:
            widths = np.max([np.ptp(miller, axis=0) + 1 for miller in self.millers], axis=0)
            if (self.mesh < widths).any():
                raise ValueError(
                    f"mesh={self.mesh} cannot hold the orbitals: the default is {default_mesh(lattice, ecut)}"
                )
            if (self.mesh < exact_mesh(lattice, ecut) - 2).any():
                message = f"mesh={self.mesh} aliases the density: the default is {default_mesh(lattice, ecut)}"
                warnings.warn(message, stacklevel=2)
        if self.settings.isolated:
            heights = 2 * np.pi / np.linalg.norm(self.grid.reciprocal, axis=1)
            if (vacuum := min(vacuum_gaps(self.structure.fractions)[1] * heights)) < _THINNEST_VACUUM:
                message = (
                    f"only {vacuum:.1f} bohr of vacuum separate the isolated system from its image: enlarge the cell"
                )
                warnings.warn(message, stacklevel=2)

    def _channels(self) -> list[Channel]:
        labels, share = self.labels[self.layout.blocks], self.layout.pool.share
        bases = {
            k: Basis(
                self.structure.cell, self.kpoints[k], self.millers[k], self.settings.real, share(len(self.millers[k]))
            )
            for k in {k for _, k in labels}
        }
        return [Channel(spin, k, bases[k], float(self.kweights[k]), self.electrons.bands[spin]) for spin, k in labels]

    @cached_property
    def coulomb(self) -> Coulomb:
        if self.settings.isolated:
            return IsolatedCoulomb(self.grid, self.structure.fractions)
        return PeriodicCoulomb(self.grid)

    @cached_property
    def external_potential(self) -> Array | None:
        external = self.settings.external
        return None if external is None else sample(external, self.grid, self.structure.origin)

    @cached_property
    def density_terms(self) -> list[DensityTerm]:
        terms = [
            LocalPseudopotential(self.structure, self.pseudos, self.coulomb),
            Hartree(self.coulomb),
            ExchangeCorrelation(self.settings.xc, self.grid, self.layout),
        ]
        return terms if self.external_potential is None else [*terms, External(self.grid, self.external_potential)]

    @cached_property
    def orbital_terms(self) -> list[OrbitalTerm]:
        algebra, store = self.layout.algebra, self.plan.store_projectors
        return [Kinetic(algebra), NonlocalPseudopotential(self.structure, self.pseudos, algebra, store)]

    @cached_property
    def ions(self) -> IonEnergy:
        if isinstance(self.coulomb, IsolatedCoulomb):
            return isolated_ions(self.coulomb.positions, self.charges)
        return periodic_ions(self.structure.cell, self.structure.positions, self.charges)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The threads run, an error in one process ends all, and the work arrays are freed afterwards."""
        with self.layout.world.failing_together(), self.layout.threads.running():
            try:
                yield
            finally:
                self.real_space.release()
                for term in self.orbital_terms:
                    term.release()

    def density(self, orbitals: Blocks, occupations: Blocks) -> Array:
        return self.symmetry.field(self.real_space.density(self.channels, orbitals, occupations, self.electrons.spins))

    def potential(self, density: Array) -> tuple[dict[str, float], Array]:
        """The energies of the density's terms, and the sum of their potentials."""
        potential = np.zeros_like(density)
        energies = {term.name: term.evaluate(density, potential) for term in self.density_terms}
        return energies, self.symmetry.field(potential)

    def apply(self, channels: Sequence[Channel], orbitals: Blocks, potential: Array) -> tuple[Blocks, Blocks]:
        """H x for each channel, and the expectation values of the orbital terms, with axes (term, orbital)."""
        images = self.real_space.apply(channels, orbitals, potential)
        self.orbitals_applied += sum(x.shape[1] for x in orbitals)
        expectations = [
            np.array([term.apply(channel.basis, x, image) for term in self.orbital_terms])
            for channel, x, image in zip(channels, orbitals, images, strict=True)
        ]
        return images, expectations

    def energy(self, orbitals: Blocks, occupations: Blocks) -> tuple[Energy, Blocks]:
        """The energy of the orbitals, and H[their density] applied to them."""
        density = self.density(orbitals, occupations)
        density_energies, potential = self.potential(density)
        images, expectations = self.apply(self.channels, orbitals, potential)
        sums = self.over_channels(lambda _, values, f: values @ f, expectations, occupations)
        terms = {term.name: float(value) for term, value in zip(self.orbital_terms, sums, strict=True)}
        return Energy(terms | density_energies | {"ewald": self.ions.energy}, density, potential), images

    def over_channels(self, part: Callable[..., Array | float], *blocks: Blocks) -> Array:
        """The sum of part(basis, *its blocks) over the channels of all processes, with the k-points' weights."""
        rows = zip(self.channels, *blocks, strict=True)
        return self.layout.across.sum(sum(channel.weight * part(channel.basis, *arrays) for channel, *arrays in rows))
