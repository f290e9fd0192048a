"""The next geometry from the earlier ones: ASE's BFGS, as a correction to a model Hessian that follows the bonds."""

import itertools
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ...io.structures.constraints import free_directions
from ...stiefel.algebra import Array
from .step import Step, work
from .stiffness import model_hessian, restoring_forces

_STRAIN_LENGTH = 4.0  # Å: a strain counts as a move of this size times itself
_SHORTEST, _LONGEST = 0.03, 0.3  # Å: the range of the limit on an atom's move
_OVERSHOT = 1.0  # eV above the lowest geometry, from which the next step goes half the way back
_BARRED = 1e6  # eV/Å^2, along what may not move
_MEMORY = 25  # steps
_LEAST_CURVATURE = 0.2  # of the one that was expected: Powell's damping, which keeps the Hessian positive


class Optimiser:
    """`strains` projects onto those that are free, if any are."""

    def __init__(self, start: Atoms, strains: Array | None) -> None:
        from ase.filters import FrechetCellFilter  # these are slow to import
        from scipy.linalg import block_diag

        self._atoms, self._pairs = start.copy(), dict[int, tuple[Array, Array]]()
        self._atoms.set_constraint()  # the projector does their work
        self._moved: Any = self._atoms
        if strains is not None:
            self._moved = FrechetCellFilter(self._atoms, exp_cell_factor=_STRAIN_LENGTH)
        self._free = block_diag(*free_directions(start), *([] if strains is None else [strains]))

    def _hessian(self) -> Array:
        """Return the model Hessian at the present geometry."""
        free, held = self._free, np.eye(len(self._free)) - self._free
        scales = np.where(np.arange(len(free)) < 3 * len(self._atoms), 1.0, 1 / _STRAIN_LENGTH)
        hessian = model_hessian(self._atoms)[: len(free), : len(free)] * np.outer(scales, scales)
        return free.T @ hessian @ free + _BARRED * held.T @ held

    def _visit(self, step: Step) -> tuple[Array, Array]:
        """Put the atoms at a step, and return the coordinates and forces of ASE's cell filter."""
        atoms = step.on(self._atoms)
        atoms.calc = SinglePointCalculator(atoms, energy=step.energy, forces=step.forces, stress=step.excess)
        return self._moved.get_positions().ravel(), self._free @ self._moved.get_forces().ravel()

    def _pair(self, before: Step, after: Step) -> tuple[Array, Array]:
        """Return a move, and the change of the gradient that the model does not explain."""
        (start, old), (end, new) = self._visit(before), self._visit(after)
        self._atoms.positions, self._atoms.cell = (
            (before.positions + after.positions) / 2,
            (before.cell + after.cell) / 2,
        )
        move = self._free @ (end - start)
        return move, old - new - self._hessian() @ move

    @staticmethod
    def _reach(steps: list[Step]) -> float:
        reach = _LONGEST
        for before, after in itertools.pairwise(steps):
            reach = max(reach / 2, _SHORTEST) if work(before, after) > 0 else min(1.5 * reach, _LONGEST)
        return reach

    def propose(self, steps: list[Step]) -> tuple[Array, Array]:
        """Propose the next positions and cell. `steps` may only grow between calls."""
        from ase.optimize import BFGS

        last, lowest = steps[-1], min(steps, key=lambda step: step.energy)
        if last.excess is None and last.energy > lowest.energy + _OVERSHOT:  # a cell's energy jumps between bases
            return (last.positions + lowest.positions) / 2, last.cell.copy()
        recent = range(max(len(steps) - _MEMORY, 1), len(steps))
        self._pairs = {i: self._pairs.get(i) or self._pair(steps[i - 1], steps[i]) for i in recent}
        (place, forces), model, atoms = self._visit(steps[-1]), self._hessian(), self._atoms
        bfgs: Any = BFGS(self._moved, logfile=None, maxstep=self._reach(steps))
        bfgs.H0, bfgs.pos0, bfgs.forces0 = model.copy(), place, forces
        bfgs.update(place, forces, None, None)
        for move, rest in self._pairs.values():
            change, expected = rest + model @ move, bfgs.H @ move
            if move @ change < _LEAST_CURVATURE * move @ expected:
                change += (expected - change) * (
                    1 - (1 - _LEAST_CURVATURE) * move @ expected / (move @ (expected - change))
                )
            bfgs.update(move, -change, 0 * move, 0 * move)
        bfgs.step()
        self._keep_bonds(steps[-1])
        return atoms.get_positions(), atoms.cell.array.copy()

    def _keep_bonds(self, last: Step) -> None:
        """Bend the straight move from the last geometry, so that each bond changes as the first order says."""
        atoms, size = self._atoms, 3 * len(self._atoms)
        before = last.on(atoms.copy())
        if atoms.pbc.any():
            before.set_cell(atoms.cell, scale_atoms=True)
        pull = self._free[:size, :size] @ restoring_forces(before, atoms.positions - before.positions).ravel()
        bend = np.linalg.solve(self._hessian()[:size, :size], pull).reshape(-1, 3)
        # The free directions are those of the first cell, and are strained with it.
        atoms.positions += bend if self._moved is atoms else bend @ self._moved.deform_grad().T
