"""The steps of a relaxation. A list of them is all its state."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ase import Atoms, units

from ...parallel.processes import world
from ...stiefel.algebra import Array
from .freedom import Freedom
from .optimiser import Optimiser
from .step import Step, work
from .surface import Surface

FORCE, STRESS = units.Hartree / units.Bohr, units.Hartree / units.Bohr**3
# The electrons' residual, in hartree: the loosest, and its share of the last forces and of the forces that are wanted.
_LOOSEST, _SHARE, _FINAL_SHARE = 3e-3, 0.03, 0.4
_NOISE, _NOISE_SHARE = 0.1, 3.0  # of a force against the symmetry: eV/Å from the mesh, and a multiple of the residual
_LEAST_VOLUME = 0.5  # Å^3 for an atom, which is less than hydrogen has at 2 TPa


@dataclass(frozen=True, eq=False)
class Goal:
    fmax: float  # eV/Å, on any atom
    max_steps: int
    strains: Array | None = None  # the projector onto those that are free, if any are
    smax: float = np.inf  # eV/Å^3, in any component
    pressure: float = 0.0  # eV/Å^3
    change: float = np.inf  # eV, in the last step


def best_step(steps: list[Step], goal: Goal) -> Step:
    return min(steps, key=lambda step: step.energy + goal.pressure * step.volume)


class Relaxation:
    """Takes BFGS steps on a surface. `steps` are those of an earlier run, which this one goes on from."""

    def __init__(self, start: Atoms, surface: Surface, goal: Goal, steps: list[Step]) -> None:
        self._atoms, self._surface, self._goal, self.steps = start.copy(), surface, goal, list(steps)
        self._optimiser = Optimiser(start, goal.strains)
        wanted = min(goal.fmax, self._as_force(goal.smax))
        self._final = min(surface.own_tolerance, _FINAL_SHARE * wanted / FORCE)

    def _as_force(self, stress: float) -> float:
        """Convert a stress to the force on one atom's share of a plane."""
        return stress * self._volume_per_atom() ** (2 / 3) if self._goal.strains is not None else stress

    def _measure(self, tolerance: float) -> Step | None:
        """Solve the present geometry. Returns None if the electrons have not converged."""
        atoms, surface, stress, excess = self._atoms, self._surface, None, None
        if not surface.solve(atoms, tolerance):
            return None
        found = world().broadcast(surface.forces() * FORCE)
        freedom = self._freedom(found, tolerance)
        if self._goal.strains is not None:
            stress = surface.stress() * STRESS
            excess = freedom.stress(stress + self._goal.pressure * np.eye(3))
        forces = freedom.forces(found, atoms)
        place, energies = (
            (atoms.get_positions(), atoms.cell.array.copy()),
            (surface.free_energy * units.Hartree, float(surface.mean_field.e_tot)),
        )
        effort = tolerance, surface.mean_field.evaluations
        return world().broadcast(Step(*place, *energies, forces, stress, excess, *effort, freedom.symmetric))

    def _freedom(self, forces: Array, tolerance: float) -> Freedom:
        """Return the allowed moves. The symmetry is given up once the electrons break it, as in Jahn-Teller ions."""
        kept = self._surface.freedom
        assert kept
        if not kept.symmetric:
            return kept
        free = kept.without_symmetry()
        if self.steps and not self.steps[-1].symmetric:
            return free
        breaking = np.linalg.norm(free.forces(forces, self._atoms) - kept.forces(forces, self._atoms), axis=1).max()
        if breaking < _NOISE + _NOISE_SHARE * tolerance * FORCE:
            return kept
        warnings.warn(
            f"the electrons break the start's symmetry, with a force of {breaking:.2f} eV/A, so it is not kept",
            stacklevel=2,
        )
        return free

    def return_to(self, step: Step) -> None:
        """Leave the mean field at this geometry, as tightly solved as a last one."""
        self._surface.solve(step.on(self._atoms), self._final)

    def _has_arrived(self, step: Step, before: list[Step]) -> bool:
        settled = not before or abs(work(before[-1], step)) < self._goal.change
        return settled and step.fmax < self._goal.fmax and step.smax < self._goal.smax

    def _tolerance(self, step: Step | None) -> float:
        """Choose the electrons' residual for the geometry after this step."""
        largest = np.inf if step is None else max(step.fmax, self._as_force(step.smax)) / FORCE
        return max(min(_SHARE * largest, _LOOSEST), self._final)

    def _evaluate(self) -> Step | None:
        """Solve the present geometry, and again more tightly if its forces turn out small or may be the last."""
        usual = self._tolerance(self.steps[-1] if self.steps else None)
        step = self._measure(self._final if self._surface.is_searching else usual)  # a search compares energies
        while step and step.residual > self._final:
            if self._has_arrived(step, self.steps):
                again = self._measure(self._final)
            elif step.residual > 10 * self._tolerance(step):
                again = self._measure(self._tolerance(step))
            else:
                break
            step = again and again._replace(evaluations=step.evaluations + again.evaluations)
        return step

    def _has_collapsed(self) -> bool:
        return bool(self.steps) and self._goal.strains is not None and self._volume_per_atom() < _LEAST_VOLUME

    def _volume_per_atom(self) -> float:
        return self._atoms.cell.volume / len(self._atoms)

    def _move(self) -> None:
        self._atoms.positions, self._atoms.cell = world().on_first(lambda: self._optimiser.propose(self.steps))

    def run(self, observe: Callable[[list[Step]], None], has_orbitals: bool = False) -> str | None:
        """Take steps, and call `observe` after each. Returns why they have not converged, if they have not.

        An earlier run's last geometry is solved again, unless that run `has_orbitals` saved and needs another step.
        """
        earlier = list(self.steps)
        limit = max(len(earlier), 1) + self._goal.max_steps
        if earlier and has_orbitals and self._goal.max_steps and not self._has_arrived(earlier[-1], earlier[:-1]):
            self._move()
        elif earlier:
            if self._surface.is_searching:  # the minimum that the steps have followed is the first geometry's
                self.return_to(earlier[0])
            self.steps.pop().on(self._atoms)
        try:
            while not self._has_collapsed() and (step := self._evaluate()):
                self.steps.append(step)
                observe(self.steps)
                if self._has_arrived(step, self.steps[:-1]):
                    return None
                if len(self.steps) >= limit:
                    return f"it has reached its limit of {self._goal.max_steps} steps"
                self._move()
            if self._has_collapsed():
                return "the cell has collapsed, as it does with too low a cutoff or too few k-points"
            return f"the electrons have not converged at step {len(self.steps)}"
        finally:
            self.steps = max(self.steps, earlier, key=len)
