"""One geometry of a relaxation, and what was found there."""

from typing import NamedTuple

import numpy as np
from ase import Atoms

from ...stiefel.algebra import Array


class Step(NamedTuple):
    positions: Array
    cell: Array
    energy: float  # the free energy
    e_tot: float  # in hartree
    forces: Array  # what is left of them along the moves that are allowed
    stress: Array | None
    excess: Array | None  # likewise of the stress, with the applied pressure
    residual: float  # that the electrons were solved to
    evaluations: int
    symmetric: bool  # whether the start's symmetry is still imposed

    @property
    def fmax(self) -> float:
        return float(np.linalg.norm(self.forces, axis=1).max())

    @property
    def smax(self) -> float:
        return 0.0 if self.excess is None else float(abs(self.excess).max())

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    def on(self, atoms: Atoms) -> Atoms:
        atoms.cell, atoms.positions = self.cell, self.positions
        return atoms


def work(before: Step, after: Step) -> float:
    """Integrate the change of the enthalpy by the trapezoid rule, which does not see the jumps between bases."""
    if before.excess is None or after.excess is None:
        return -float(np.sum((before.forces + after.forces) * (after.positions - before.positions))) / 2
    stretch = np.linalg.solve(before.cell, after.cell)
    by_strain = before.volume * np.sum((before.excess + after.excess) * (stretch - np.eye(3)))
    return (
        float(by_strain - np.sum((before.forces + after.forces) * (after.positions - before.positions @ stretch))) / 2
    )
