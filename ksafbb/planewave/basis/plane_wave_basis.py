"""Discretises a model: holds its grids, symmetry, k-points, plane waves and bands, and shares them out."""

import copy
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from ...parallel.layout import Layout, Schedule
from ...parallel.processes import world
from ...pseudo.atom import PseudoAtom, free_atom
from ...stiefel.algebra import Blocks
from ...symmetry.space_group import IDENTITY, Operations, Symmetry
from ...symmetry.spin_average import SpinSymmetry
from ..electrostatics.boundary import PoissonSolver
from ..fields.double_grid import DoubleGrid
from ..fields.grid import Grid, sphere_indices
from ..fields.stars import Orbits, Stars
from ..fields.vector_stars import VectorOrbits, VectorStars
from ..physics.model import Model
from ..physics.settings import Settings
from . import choices
from .stacks import Stack, make_stacks


class Extent(NamedTuple):
    """Holds estimates of the sizes in this process, for the memory plan."""

    waves: float  # rows at one k-point, in all processes of the pool
    parts: int  # real numbers in a coefficient
    column_bytes: float  # of one orbital in double precision
    kpoints: int
    channels: int
    orbitals: int
    threads: int


class PlaneWaveBasis:
    """Discretises a model as the settings say. Construction only counts, and what is large is built on first use.

    `operations` are those of a checkpoint, whose k-points were reduced by them. Without `flips` none exchanges spins.
    """

    def __init__(
        self, model: Model, settings: Settings, operations: Operations | None = None, flips: bool = True
    ) -> None:
        self.model, self.settings = model, settings
        structure, is_hybrid = model.structure, model.functional.exact is not None
        self.bands = choices.count_bands(model.electrons, settings)  # of each spin
        self.mesh, smooth_mesh = choices.meshes(structure, settings)

        operations = operations or choices.find_operations(structure, settings, is_hybrid)
        self.kpoints = choices.find_kpoints(structure, settings, operations, is_hybrid)
        flip = choices.find_flip(structure, settings, is_hybrid, operations, self.kpoints) if flips else None
        self.spin_group = choices.find_spin_group(structure, settings, operations)  # None unless there are spinors
        self.symmetry = Symmetry(structure, operations, flip)
        if self.spin_group and model.spin.is_polarised:
            self.symmetry = SpinSymmetry(structure, self.spin_group)
        spins = [spin for spin, bands in enumerate(self.bands) if bands]
        self.channels = [(spin, k) for spin in spins for k in range(len(self.kpoints.points))]  # of all processes
        self.layout = Layout(world(), len(self.channels), model.spin.spinor)

        grid = partial(Grid, structure.cell, threads=self.layout.threads)
        self.grid = grid(self.mesh, settings.density_cutoff)
        self.smooth_grid = grid(smooth_mesh, 4 * settings.ecut) if smooth_mesh else self.grid

    def check(self) -> None:
        """Refuse a discretisation that cannot hold the orbitals, and warn of a poor one."""
        structure, settings = self.model.structure, self.settings
        choices.check_meshes(structure, settings, self.grid, self.millers, max(*self.bands, settings.bands or 0))
        self.model.boundary.check(structure)
        choices.check_augmentation(self.model.pseudos, settings)

    def with_bands(self, count: int) -> Self:
        """Return the basis with this many bands. It shares all that does not depend on their number."""
        wider = copy.copy(self)
        wider.bands = tuple(count if old else 0 for old in self.bands)
        for name in ("stacks", "schedule"):
            vars(wider).pop(name, None)
        return wider

    @property
    def extent(self) -> Extent:
        settings, channels = self.settings, self.channels[self.layout.blocks]
        waves = self.model.spin.spinor * self.grid.volume * (2 * settings.ecut) ** 1.5 / (6 * np.pi**2)
        parts = 1 if settings.real else 2
        return Extent(
            waves=waves,
            parts=parts,
            column_bytes=waves / self.layout.pool.size * 8 * parts,
            kpoints=len({k for _, k in channels}),
            channels=len(channels),
            orbitals=sum(max(self.bands[spin], settings.bands or 0) for spin, _ in channels),
            threads=self.layout.threads.count,
        )

    @cached_property
    def millers(self) -> Blocks:
        """The Miller indices of each k-point's plane waves."""
        return sphere_indices(self.model.structure.cell, self.settings.ecut, self.kpoints.points)

    @cached_property
    def stacks(self) -> list[Stack]:
        """This process's channels, grouped into blocks of orbitals."""
        cell, spinor = self.model.structure.cell, self.model.spin.spinor
        return make_stacks(cell, self.kpoints, self.millers, self.settings.real, self.bands, self.layout, spinor)

    @cached_property
    def schedule(self) -> Schedule:
        """The plan by which the threads share the stacks."""
        return Schedule(self.layout, [stack.spheres.kinetic.size * stack.bands for stack in self.stacks])

    @cached_property
    def double_grid(self) -> DoubleGrid:
        structure = self.model.structure
        is_coarse = self.symmetry.order > 1 and choices.aliases(structure, self.settings)
        symmetry = Symmetry(structure, IDENTITY) if is_coarse else self.symmetry
        is_one_grid = self.smooth_grid is self.grid
        is_augmented = any(pseudo.augmentation for pseudo in self.model.pseudos.values())
        is_plain = symmetry.order == 1 and not is_augmented and self.grid.cutoff >= 4 * self.settings.ecut
        stars, orbits = (Stars, Orbits) if self.model.spin.components < 4 else (VectorStars, VectorOrbits)
        stars, dense, smooth = Stars if is_coarse else stars, self.grid, self.smooth_grid

        def on_both_grids() -> tuple[Stars, Stars]:
            own = stars(dense, symmetry)
            return own, own if is_one_grid else own.within(dense, smooth)

        both: tuple[Stars | None, Stars | None] = None, None
        if not (is_plain and is_one_grid):
            is_lasting = symmetry.order == 1 and stars is Stars  # since no move of the atoms changes them
            both = dense.kept((Stars, smooth.mesh, smooth.cutoff), on_both_grids) if is_lasting else on_both_grids()
        return DoubleGrid(dense, smooth, *both, orbits(dense, self.symmetry) if is_coarse else None)

    @cached_property
    def poisson(self) -> PoissonSolver:
        return self.model.boundary.poisson_solver(self.model.structure, self.grid)

    @cached_property
    def free_atoms(self) -> dict[str, PseudoAtom]:
        """The orbitals and the density of each species."""
        return {kind: free_atom(pseudo, self.settings.ecut) for kind, pseudo in self.model.pseudos.items()}
