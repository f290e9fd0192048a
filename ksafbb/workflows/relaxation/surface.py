"""The energy and its derivatives at one geometry after another, each solved as tightly as is asked."""

from typing import Any

import numpy as np
from ase import Atoms

from ...core.convert import structure_of
from ...planewave.calculation.mean_field import Scanner
from ...stiefel.algebra import Array
from .freedom import Freedom


class Surface:
    """In atomic units. `mean_field` is ready to run at the start. The last step is at least as tight as it asks."""

    def __init__(self, mean_field: Any, start: Atoms, strains: Array | None, symmetric: bool) -> None:
        self.mf, self._start, self._strains, self._symmetric = mean_field.as_scanner(), start.copy(), strains, symmetric
        self._plane_waves = isinstance(self.mf, Scanner)
        self.own_tolerance = min(mean_field.conv_tol_grad or np.inf, mean_field.conv_tol**0.5)
        self.freedom: Freedom | None = None

    def _system(self, atoms: Atoms) -> Any:
        """Without the options that the file states, which the mean field has already."""
        if not self._plane_waves:
            return structure_of(atoms).positions
        bare = self._start.copy()
        bare.info, bare.positions, bare.cell = {}, atoms.positions, atoms.cell
        bare.arrays.pop("initial_charges", None)
        return bare

    def solve(self, atoms: Atoms, tolerance: float) -> bool:
        """To this residual. Returns whether that has converged."""
        self.mf.conv_tol_grad, self.mf.conv_tol = tolerance, tolerance**2
        self.mf(self._system(atoms))
        self.freedom = self.freedom or self._settle()
        return bool(self.mf.converged)

    def _settle(self) -> Freedom:
        """The first geometry has chosen among the minima, and the others follow that one."""
        self.mf.starts = 1
        if not self._plane_waves:
            return Freedom(self._start, self._strains, self._symmetric, True, None)
        structure, settings = self.mf.solved_problem
        self.mf.redefine(structure, settings)
        self._start.set_initial_magnetic_moments(structure.moments)
        axis, free = settings.field_axis, settings.external is None
        field = None if axis is None else np.linalg.inv(structure.cell)[:, axis]
        pulled = bool(settings.sawtooth and settings.sawtooth[3])
        symmetric = self._symmetric and settings.symmetry and free
        return Freedom(
            self._start,
            self._strains,
            symmetric,
            free and not pulled,
            field if field is None else field / np.linalg.norm(field),
        )

    def forces(self) -> Array:
        return -self.mf.nuc_grad_method().kernel()

    def stress(self) -> Array:
        return self.mf.stress()

    @property
    def free_energy(self) -> float:
        return float(getattr(self.mf, "e_free", None) or self.mf.e_tot)
