"""The Born-Oppenheimer surface: the energy and its derivatives at one geometry after another."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from ...core.convert import BOHR, set_moments
from ...core.hubbard_parameters import HubbardParameters, with_listed_pairs
from ...core.structure import Structure
from ...planewave.basis.choices import with_fixed_kpoints
from ...planewave.calculation.mean_field import Scanner
from ...planewave.electrostatics.box import boxed
from ...planewave.physics.settings import Settings
from ...stiefel.algebra import Array
from ...symmetry.pairs import keeps_parameters
from ...symmetry.space_group import operations_of
from ...xc.functional import Functional
from ..forces import forces_of, free_energy_of
from .freedom import Freedom


def _may_lower_symmetry(structure: Structure, settings: Settings) -> bool:
    """Tell whether an orbital order or DFT+U's parameters may lack operations of the atoms. Forces keep the others."""
    parameters = HubbardParameters.of(structure, settings)
    if settings.hubbard_occupations or not parameters.is_beyond_u:
        return bool(settings.hubbard_occupations)
    is_molecule = settings.is_molecule  # its box hides some of its operations
    return is_molecule or not keeps_parameters(structure, operations_of(structure), parameters).all()


def on_fixed_kpoints(structure: Structure, settings: Settings) -> Settings:
    """Return settings that sample this structure's k-points, whatever symmetry a later geometry has."""
    return with_fixed_kpoints(structure, settings, bool(Functional(settings.xc).exact))


class Surface:
    """Solves each geometry from the orbitals of the last, in atomic units.

    It stays one surface: the k-points, the pairs with a V and the electrons' minimum are those of the first geometry.

    Attributes:
        mean_field: a scanner, made from the one that was ready to run at the start.
        own_tolerance: the residual that the user has asked of the electrons.
        freedom: the moves that are allowed, once the first geometry has settled the symmetry.
    """

    def __init__(self, mean_field: Any, start: Atoms, strains: Array | None, symmetric: bool) -> None:
        self.mean_field = mean_field.as_scanner()
        self.own_tolerance = min(mean_field.conv_tol_grad or np.inf, mean_field.conv_tol**0.5)
        self.freedom: Freedom | None = None
        self._start, self._strains, self._symmetric = start.copy(), strains, symmetric
        self._plane_waves = isinstance(self.mean_field, Scanner)
        if self._plane_waves:
            structure, settings = self.mean_field.structure, self.mean_field.settings
            settings = replace(settings, hubbard_v=with_listed_pairs(structure, settings.hubbard_v))
            self.mean_field.redefine(structure, on_fixed_kpoints(structure, settings))

    @property
    def is_searching(self) -> bool:
        """Whether the next geometry is to choose among the minima of the starts that the user has asked for."""
        return self.freedom is None and self.mean_field.starts not in ("auto", 1)

    def in_dynamics(self) -> AbstractContextManager[None]:
        """Return a context in which the geometries are the steps of molecular dynamics."""
        return self.mean_field.stopping_on_residual() if self._plane_waves else nullcontext()

    def _move_to(self, atoms: Atoms) -> None:
        """Give the plane-wave mean field this geometry, and leave its settings as they are."""
        last, settings = self.mean_field.structure, self.mean_field.settings
        lattice = atoms.cell.array / BOHR if atoms.cell.any() else None
        moved = replace(last, positions=atoms.positions / BOHR, lattice=lattice, origin=np.zeros(3))
        self.mean_field.redefine(boxed(moved, settings.charge or 0, last) if lattice is None else moved, settings)

    def solve(self, atoms: Atoms, tolerance: float | None = None) -> bool:
        """Solve a geometry to this residual, or else to the user's tolerances. Returns whether that has converged."""
        mean_field = self.mean_field
        if tolerance is not None:
            mean_field.conv_tol_grad, mean_field.conv_tol = tolerance, tolerance**2
        if self._plane_waves:
            self._move_to(atoms)
            mean_field.kernel()
        else:
            molecule = mean_field.mol.copy()
            molecule.unit = "Bohr"
            mean_field(molecule.set_geom_(atoms.positions / BOHR))
        if self.freedom is None:
            self.follow(mean_field.solved_problem if self._plane_waves else None)
        return bool(mean_field.converged)

    def follow(self, problem: tuple[Structure, Settings] | None) -> None:
        """Keep to the minimum that a geometry has chosen: in plane waves, that of this structure and these settings."""
        self.mean_field.starts = 1
        if problem is None:
            self.freedom = Freedom(self._start, self._strains, self._symmetric, True, None)
            return
        structure, settings = problem
        self.mean_field.redefine(structure, settings)
        set_moments(self._start, structure.moments)
        field = None
        if settings.field_axis is not None:
            cell = self._start.cell.array if self._start.cell.any() else structure.cell
            normal = np.linalg.inv(cell)[:, settings.field_axis]
            field = normal / np.linalg.norm(normal)
        is_free = settings.external is None
        is_pulled = bool(settings.sawtooth and settings.sawtooth[3])
        symmetric = self._symmetric and settings.symmetry and is_free and not _may_lower_symmetry(structure, settings)
        start = self._start.copy()
        if settings.spin_orbit:  # which ties even collinear moments to the lattice
            set_moments(start, structure.moment_vectors)
        self.freedom = Freedom(start, self._strains, symmetric, is_free and not is_pulled, field)

    def forces(self) -> Array:
        return forces_of(self.mean_field)

    def stress(self) -> Array:
        return self.mean_field.stress()

    @property
    def free_energy(self) -> float:
        return free_energy_of(self.mean_field)
