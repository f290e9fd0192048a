"""Joins a model, its basis and its terms into the discretised Kohn-Sham energy, within a plan for the memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.structure import Structure
from ...parallel.memory import MemoryPlan, Sizes, keep_freed_memory, plan_memory
from ...stiefel.algebra import Array, Blocks
from ...stiefel.constraints import Grassmann
from ...stiefel.low_rank import IndefiniteMetricError
from ...symmetry.space_group import Operations
from ..basis.long_waves import kerker_numbers
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..physics.model import Model
from ..physics.settings import Settings
from ..spin import Noncollinear
from ..transforms import compiled, noncollinear
from ..transforms.real_space import RealSpace
from .term_list import Terms, classes_of

_WORKING_GRIDS = 8.5  # arrays of the dense grid's size that are no term's: the density, the potential and their waves


def _sizes(basis: PlaneWaveBasis) -> Sizes:
    """Add up what the orbitals and the terms will need."""
    extent, is_smeared = basis.extent, basis.model.is_ensemble
    needs = [term.memory(basis) for term in classes_of(basis.model)]
    other_bytes = sum(need.other_bytes for need in needs)
    if is_smeared:  # in single precision, and twice more for each stack that a thread is working on
        copies = extent.channels + 2 * min(extent.channels, extent.threads)
        other_bytes += 4 * extent.parts * kerker_numbers(extent.waves, max(basis.bands)) * copies
    on_grid = (
        8 * extent.parts * basis.smooth_grid.size * basis.model.spin.spinor * extent.orbitals / basis.layout.pool.size
    )
    return Sizes(
        orbitals=extent.column_bytes * extent.orbitals,
        fields=0.0 if compiled.library() else on_grid,
        projectors=sum(need.optional_bytes for need in needs),
        waves=extent.waves * extent.kpoints * 8,
        mesh=8 * np.prod(basis.mesh, dtype=float),
        mesh_copies=_WORKING_GRIDS * max(basis.model.spin.components / 2, 1) + sum(need.grids for need in needs),
        further=other_bytes,
        threads=extent.threads,
        smeared=is_smeared,
    )


@dataclass(frozen=True, eq=False)
class KohnSham:
    """Holds all that evaluates the energy of orbitals. Another number of bands or functional is another object."""

    basis: PlaneWaveBasis
    terms: Terms
    projectors: Projectors
    constraints: list[Grassmann]  # X*SX = 1, for each stack
    real_space: RealSpace
    plan: MemoryPlan
    solver: str  # that the plan was made for
    max_memory: float | None
    orbitals_applied: list[int]  # a tally: how many orbitals H has met in this pool, in each of its calls

    @classmethod
    def of(
        cls,
        structure: Structure,
        settings: Settings,
        solver: str = "afbb",
        max_memory: float | None = None,
        operations: Operations | None = None,
        flips: bool = True,
    ) -> Self:
        """Discretise a structure's energy, and refuse bad input. `operations` and `flips` are as in the basis."""
        model = Model.of(structure, settings)
        for term in classes_of(model):
            term.check(model)
        ks = cls._assemble(PlaneWaveBasis(model, settings, operations, flips), solver, max_memory, None)
        _ = ks.terms.hubbard, ks.terms.exchange  # these are small, and check their shells and their q-mesh
        return ks

    @classmethod
    def _assemble(
        cls, basis: PlaneWaveBasis, solver: str, max_memory: float | None, narrower: "KohnSham | None"
    ) -> Self:
        plan = plan_memory(_sizes(basis), solver, max_memory, basis.layout.world)
        model = basis.model
        projectors = Projectors(model.structure, model.pseudos, model.spin, basis.layout, plan.store_projectors)
        if narrower:
            terms, tally = narrower.terms.on(basis, projectors), narrower.orbitals_applied
        else:
            basis.check()
            terms, tally = Terms(classes_of(model), basis, projectors, {}), []
        constraints = [projectors.constraint(stack.spheres) for stack in basis.stacks]
        transforms = noncollinear if isinstance(model.spin, Noncollinear) else compiled
        real_space = transforms.real_space(basis, plan.stored_fields)
        return cls(basis, terms, projectors, constraints, real_space, plan, solver, max_memory, tally)

    @property
    def model(self) -> Model:
        return self.basis.model

    def with_bands(self, count: int) -> Self:
        """Return the energy with at least this many smeared orbitals in each channel."""
        if count <= max(self.basis.bands):
            return self
        self.release()
        return self._assemble(self.basis.with_bands(count), self.solver, self.max_memory, self)

    def semilocal(self) -> Self:
        """Return the energy with PBE in place of a functional that needs orbitals, as a guess does."""
        functional = self.model.functional
        return replace(self, terms=self.terms.with_pbe()) if functional.exact or functional.uses_tau else self

    def release(self) -> None:
        """Free the work arrays."""
        self.real_space.release()
        self.projectors.release()
        self.terms.release()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Run the threads, let an error in one process end all, and free the work arrays afterwards."""
        keep_freed_memory()
        with self.basis.layout.world.failing_together(), self.basis.layout.threads.running():
            try:
                yield
            except IndefiniteMetricError:
                names = ", ".join(f"{kind} ({p.name})" for kind, p in self.model.pseudos.items() if p.augmentation)
                raise ValueError(
                    f"the overlap is not positive definite: the spheres of {names} overlap too far"
                ) from None
            finally:
                self.release()

    def over_stacks(self, part: Callable[..., Array], *blocks: Blocks) -> Array:
        """Sum part(stack, *its blocks) over the stacks of all processes."""
        return self.basis.layout.across.sum(self.basis.schedule.add_up(part, self.basis.stacks, *blocks))
