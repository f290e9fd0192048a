"""A structure's Kohn-Sham energy, discretised: the bases, the meshes and the terms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..common.structure import Structure
from ..parallel.layout import Layout
from ..parallel.memory import Sizes, plan_memory
from ..parallel.processes import world
from ..stiefel.algebra import Array, Blocks
from ..stiefel.low_rank import IndefiniteMetricError
from . import discretisation
from .settings import Settings
from .space.basis import sphere_indices
from .space.coulomb import Coulomb, IsolatedCoulomb, PeriodicCoulomb
from .space.electrons import count_electrons
from .space.field import Transfer
from .space.grid import Grid
from .space.kernel import library, real_space
from .space.stacks import make_stacks
from .space.stars import Orbits, Stars
from .space.symmetry import IDENTITY, Operations, Symmetry
from .terms.augmentation import Augmentation
from .terms.base import DensityTerm, OrbitalTerm
from .terms.external import External, sample
from .terms.functional import Functional
from .terms.hartree import Hartree
from .terms.ions import IonEnergy, isolated_ions, periodic_ions
from .terms.kinetic import Kinetic
from .terms.local import LocalPseudopotential
from .terms.one_centre import OneCentreEnergy
from .terms.projectors import Projectors, projector_groups
from .terms.xc import ExchangeCorrelation


class Model:
    """Construction only counts and checks. What is large is built on first use.

    `operations` are those of a checkpoint, whose k-points were reduced by them.
    """

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        solver: str = "afbb",
        max_memory: float | None = None,
        operations: Operations | None = None,
    ) -> None:
        self.structure, self.settings, self.functional = structure, settings, Functional(settings.xc)
        self.pseudos = settings.pseudopotentials(structure)
        self.charges = np.array([self.pseudos[kind].charge for kind in structure.kinds], float)
        self.electrons = count_electrons(float(self.charges.sum()), structure, settings)
        self.mesh, smooth_mesh = discretisation.meshes(structure, settings)
        self.symmetry = Symmetry(structure, operations or discretisation.find_operations(structure, settings))
        self.kpoints = discretisation.find_kpoints(structure, settings, self.symmetry.operations)
        spins = [spin for spin, bands in enumerate(self.electrons.bands) if bands]
        self.labels = [(spin, k) for spin in spins for k in range(len(self.kpoints.points))]  # of all channels
        self.layout = Layout(world(), len(self.labels))
        has_pyscf = not (self.functional.own and all(pseudo.source for pseudo in self.pseudos.values()))
        grid = partial(
            Grid, structure.cell, workers=self.layout.threads.count, has_scipy=has_pyscf or settings.isolated
        )
        self.grid = grid(self.mesh, settings.density_cutoff)
        self.smooth_grid = grid(smooth_mesh, 4 * settings.ecut) if smooth_mesh else self.grid
        self._budget = solver, max_memory, self.layout.world
        self.plan = plan_memory(self._sizes(), *self._budget)
        self.millers = sphere_indices(structure.cell, settings.ecut, self.kpoints.points)
        orbitals = max(*self.electrons.bands, settings.bands or 0)
        discretisation.check_meshes(structure, settings, self.grid, self.millers, orbitals)
        discretisation.check_augmentation(self.pseudos, settings)
        self._arrange()
        self.orbitals_applied: list[int] = []  # how many orbitals H has met in this pool, in each of its calls

    def _arrange(self) -> None:
        """What follows the number of bands."""
        structure, layout = self.structure, self.layout
        self.stacks = make_stacks(
            structure.cell, self.kpoints, self.millers, self.settings.real, self.electrons.bands, layout
        )
        layout.share_blocks([stack.basis.kinetic.size * stack.bands for stack in self.stacks])
        self.real_space = real_space(self.smooth_grid, layout, self.plan.stored_fields)
        self.projectors = Projectors(structure, self.pseudos, layout, self.plan.store_projectors)
        self.constraints = [self.projectors.constraint(stack.basis) for stack in self.stacks]

    def widen(self, bands: int) -> bool:
        """Raise the number of smeared orbitals to `bands`, before a run. Returns whether that is a change."""
        if bands <= max(self.electrons.bands):
            return False
        self.electrons = replace(self.electrons, bands=tuple(bands if old else 0 for old in self.electrons.bands))
        self.plan = plan_memory(self._sizes(), *self._budget)
        self._arrange()
        return True

    def _sizes(self) -> Sizes:
        settings, labels = self.settings, self.labels[self.layout.blocks]
        waves = self.grid.volume * (2 * settings.ecut) ** 1.5 / (6 * np.pi**2)
        parts, kpoints = 1 if settings.real else 2, len({k for _, k in labels})
        column = waves / self.layout.pool.size * 8 * parts
        orbitals = sum(max(self.electrons.bands[spin], settings.bands or 0) for spin, _ in labels)
        augmentations = [pseudo.augmentation.radials.ls for pseudo in self.pseudos.values() if pseudo.augmentation]
        tables = sum(len(ls) + (max(ls) + 1) ** 2 for ls in augmentations) * 0.4 / self.symmetry.order
        return Sizes(
            orbitals=column * orbitals,
            fields=0.0 if library() else 8 * parts * self.smooth_grid.size * orbitals / self.layout.pool.size,
            projectors=column * kpoints * sum(g.size for g in projector_groups(self.structure, self.pseudos).values()),
            waves=waves * kpoints * 8,
            mesh=8 * np.prod(self.mesh, dtype=float),
            mesh_copies=10
            + self.electrons.spins * (24 if self.functional.uses_gradient else 8)
            + 45 * settings.isolated
            + tables,
            threads=self.layout.threads.count,
            smeared=settings.smearing is not None,
        )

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
    def orbits(self) -> Orbits | None:
        """In place of the stars, where the mesh is too coarse for them."""
        coarse = self.symmetry.order > 1 and discretisation.aliases(self.structure, self.settings)
        return Orbits(self.grid, self.symmetry) if coarse else None

    @cached_property
    def stars(self) -> Stars | None:
        """None where a field can stay on the mesh, as it is."""
        symmetry = Symmetry(self.structure, IDENTITY) if self.orbits else self.symmetry
        one_mesh = self.smooth_grid is self.grid and self.grid.cutoff >= 4 * self.settings.ecut
        plain = symmetry.order == 1 and not self.projectors.augmented and one_mesh
        return None if plain else Stars(self.grid, symmetry)

    @cached_property
    def transfer(self) -> Transfer:
        return Transfer(self.smooth_grid, self.grid)

    @cached_property
    def density_terms(self) -> list[DensityTerm]:
        terms = [
            LocalPseudopotential(self.structure, self.pseudos, self.coulomb),
            Hartree(self.coulomb),
            ExchangeCorrelation(self.functional, self.structure, self.pseudos, self.grid, self.layout),
        ]
        return terms if self.external_potential is None else [*terms, External(self.external_potential)]

    @cached_property
    def orbital_terms(self) -> list[OrbitalTerm]:
        return [Kinetic(self.layout.algebra)]

    @cached_property
    def augmentations(self) -> list[Augmentation]:
        """One for each of Projectors.augmented, like `one_centres` and a density's occupancies."""
        pseudos, groups, fractions = self.projectors.pseudos, self.projectors.groups, self.structure.fractions
        return [
            Augmentation(pseudos[index], fractions[groups[index].atoms], self.grid, stars, self.layout)
            for index in self.projectors.augmented
            if (stars := self.stars)
        ]

    @cached_property
    def one_centres(self) -> list[OneCentreEnergy | None]:
        pseudos = [self.projectors.pseudos[index] for index in self.projectors.augmented]
        return [
            OneCentreEnergy(pseudo, self.functional, self.layout) if pseudo.one_centre else None for pseudo in pseudos
        ]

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
            except IndefiniteMetricError:
                names = ", ".join(f"{kind} ({p.name})" for kind, p in self.pseudos.items() if p.augmentation)
                raise ValueError(
                    f"the overlap is not positive definite: the spheres of {names} overlap too far"
                ) from None
            finally:
                self.real_space.release()
                self.projectors.release()

    def over_stacks(self, part: Callable[..., Array], *blocks: Blocks) -> Array:
        """The sum of part(stack, *its blocks) over the stacks of all processes."""
        return self.layout.across.sum(self.layout.add_up(part, self.stacks, *blocks))
