"""A structure's Kohn-Sham energy, discretised: the bases, the meshes and the terms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...core.structure import Structure
from ...parallel.layout import Layout
from ...parallel.memory import Sizes, plan_memory
from ...parallel.processes import world
from ...stiefel.algebra import Array, Blocks
from ...stiefel.low_rank import IndefiniteMetricError
from ...symmetry.space_group import Operations, Symmetry
from ...xc.functional import Functional
from ..basis import choices as discretisation
from ..basis.stacks import make_stacks
from ..fields.grid import Grid, sphere_indices
from ..physics import combinations
from ..physics.electrons import count_electrons
from ..physics.settings import Settings
from ..terms.exact_exchange import TILE
from ..terms.projectors import Projectors, projector_groups
from ..transforms.compiled import library, real_space
from .assembly import Terms


class Model(Terms):
    """Construction only counts and checks. What is large is built on first use.

    `operations` are those of a checkpoint, whose k-points were reduced by them. Without `flips` none exchanges spins.
    """

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        solver: str = "afbb",
        max_memory: float | None = None,
        operations: Operations | None = None,
        flips: bool = True,
    ) -> None:
        self.structure, self.settings, self.pseudos = structure, settings, settings.pseudopotentials(structure)
        self.functional = Functional(settings.xc, any(p.core or p.augmentation for p in self.pseudos.values()))
        combinations.check(settings, self.functional, self.pseudos)
        self.charges = np.array([self.pseudos[kind].charge for kind in structure.kinds], float)
        self.electrons = count_electrons(float(self.charges.sum()), structure, settings)
        self.mesh, smooth_mesh = discretisation.meshes(structure, settings)
        exact = self.functional.exact is not None
        operations = operations or discretisation.find_operations(structure, settings, exact)
        self.kpoints = discretisation.find_kpoints(structure, settings, operations, exact)
        flip = discretisation.find_flip(structure, settings, exact, operations, self.kpoints) if flips else None
        self.symmetry = Symmetry(structure, operations, flip)
        spins = [spin for spin, bands in enumerate(self.electrons.bands) if bands]
        self.labels = [(spin, k) for spin in spins for k in range(len(self.kpoints.points))]
        self.layout = Layout(world(), len(self.labels))
        has_pyscf = not (self.functional.own and all(pseudo.source for pseudo in self.pseudos.values()))
        grid = partial(
            Grid, structure.cell, workers=self.layout.threads.count, has_scipy=has_pyscf or settings.isolated or exact
        )
        self.grid = grid(self.mesh, settings.density_cutoff)
        self.smooth_grid = grid(smooth_mesh, 4 * settings.ecut) if smooth_mesh else self.grid
        self._budget = solver, max_memory, self.layout.world
        self.plan = plan_memory(self._sizes(), *self._budget)
        self.millers = sphere_indices(structure.cell, settings.ecut, self.kpoints.points)
        orbitals = max(*self.electrons.bands, settings.bands or 0)
        discretisation.check_meshes(structure, settings, self.grid, self.millers, orbitals)
        discretisation.check_augmentation(self.pseudos, settings)
        self.projectors = Projectors(structure, self.pseudos, self.layout, self.plan.store_projectors)
        self._arrange()
        self._terms_with_arrays: list[Any] = [
            self.projectors,
            *filter(None, (self.hubbard, self.exchange)),
        ]
        self.orbitals_applied: list[int] = []  # how many orbitals H has met in this pool, in each of its calls

    def _arrange(self) -> None:
        """What follows the number of bands."""
        structure, layout = self.structure, self.layout
        self.stacks = make_stacks(
            structure.cell, self.kpoints, self.millers, self.settings.real, self.electrons.bands, layout
        )
        layout.share_blocks([stack.basis.kinetic.size * stack.bands for stack in self.stacks])
        self.real_space = real_space(self.smooth_grid, layout, self.plan.stored_fields)
        self.projectors.release(store=self.plan.store_projectors)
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
        further, fields = 0.0, self.electrons.spins * 12 * self.functional.uses_tau
        if settings.smearing:  # screening keeps 12 smooth copies of the orbitals and 15 small matrices
            bands, busy = max(self.electrons.bands), min(len(labels), self.layout.threads.count)
            further += 4 * parts * bands * (12 * min(3 * bands, waves / 4) + 15 * bands) * (len(labels) + 2 * busy)
        if settings.hubbard:  # S p in both precisions, and five arrays of all atomic orbitals for one stack
            further += column * 16 * len(self.structure.symbols) * (0.7 * kpoints + 5 * self.layout.threads.count)
        if (
            self.functional.exact
        ):  # all processes' orbitals in complex form, the compressed operator and the past descents
            further += orbitals * (16 * waves * self.layout.across.size + (6.5 + self.layout.threads.count) * column)
            tile = min(TILE, max(self.electrons.bands)) * parts
            fields += self.layout.threads.count * (4 * tile + 6 + 20 * settings.isolated) + 16 * settings.isolated
        return Sizes(
            orbitals=column * orbitals,
            fields=0.0 if library() else 8 * parts * self.smooth_grid.size * orbitals / self.layout.pool.size,
            projectors=column * kpoints * sum(g.size for g in projector_groups(self.structure, self.pseudos).values()),
            waves=waves * kpoints * 8,
            mesh=8 * np.prod(self.mesh, dtype=float),
            mesh_copies=10
            + self.electrons.spins * (24 if self.functional.uses_gradient else 8)
            + 45 * settings.isolated
            + tables
            + fields,
            further=further,
            threads=self.layout.threads.count,
            smeared=settings.smearing is not None,
        )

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
                for term in self._terms_with_arrays:
                    term.release()

    def over_stacks(self, part: Callable[..., Array], *blocks: Blocks) -> Array:
        """The sum of part(stack, *its blocks) over the stacks of all processes."""
        return self.layout.across.sum(self.layout.add_up(part, self.stacks, *blocks))
