"""Takes one step of molecular dynamics with ASE's integrators.

Each step builds its integrator from the last frame, and draws its random numbers from the seed and the step's number.
A run that goes on from a file therefore does just what one that never stopped does.
"""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator

from ...io.structures.constraints import free_directions
from ...stiefel.algebra import Array
from .frame import Found, Frame
from .protocol import Protocol

Solve = Callable[[Array], Found]  # from positions
_RANDOM = ("bussi", "langevin", "andersen")
_AT_REST = 1e-10  # eV
_NOTABLE_DRIFT = 0.01  # of the kinetic energy, in the motion of the centre of mass


class _Held:
    """An ASE constraint that keeps each atom to its free directions. If all are free, it may hold their centre."""

    def __init__(self, start: Atoms, holds_centre: bool) -> None:
        self._free, masses = free_directions(start), start.get_masses()
        self.fixed = round(3 * len(start) - np.einsum("axx", self._free).sum())
        self._shares = (masses / masses.sum() * (holds_centre and not self.fixed))[:, None]

    def get_removed_dof(self, atoms: Atoms) -> int:
        return self.fixed + 3 * bool(self._shares.any())

    def adjust_positions(self, atoms: Atoms, new: Array) -> None:
        moves = np.einsum("axy,ay->ax", self._free, new - atoms.positions)
        new[:] = atoms.positions + moves - np.sum(self._shares * moves, axis=0)

    def adjust_momenta(self, atoms: Atoms, momenta: Array) -> None:
        momenta[:] = np.einsum("axy,ay->ax", self._free, momenta) - self._shares * momenta.sum(axis=0)

    adjust_forces = adjust_momenta


class _Forces(Calculator):
    """Gives ASE the last frame's forces until the atoms have moved, and then solves once."""

    implemented_properties: ClassVar[list[str]] = ["forces"]  # type: ignore[misc]

    def __init__(self, last: Frame, solve: Solve) -> None:
        super().__init__()
        self._last, self._solve = last, solve
        self.found: Found | None = None

    def get_forces(self, atoms: Any = None) -> Array:
        if self.found is None and not np.array_equal(atoms.positions, self._last.positions):
            self.found = self._solve(atoms.get_positions())
        return (self.found or self._last).forces.copy()


class Integrator:
    """Moves the atoms of `start` by a protocol. With `holds_centre`, their centre of mass stays where it is."""

    def __init__(self, start: Atoms, protocol: Protocol, seed: int, holds_centre: bool) -> None:
        self._protocol, self._seed, self._dt = protocol, seed, protocol.timestep * units.fs
        self._masses = start.get_masses()[:, None]
        self._atoms = Atoms(start.numbers, start.positions, masses=start.get_masses())
        self._held = _Held(start, holds_centre)
        self._atoms.set_constraint(self._held)
        self.degrees_of_freedom = self._atoms.get_number_of_degrees_of_freedom()
        if self.degrees_of_freedom < 1:
            raise ValueError("no atom is free to move: dynamics needs two atoms, and one that is not fixed")
        self._given = start.get_momenta() if start.has("momenta") else None

    @property
    def breaks_symmetry(self) -> bool:
        """Whether the atoms may leave the symmetry of their start, which the forces alone would keep."""
        moves = bool(self._protocol.temperature) if self._given is None else self._given.any()
        return bool(moves or self._protocol.thermostat in _RANDOM or self._held.fixed)

    def _kinetic(self, momenta: Array) -> float:
        return float(np.sum(momenta**2 / self._masses)) / 2

    def _temperature(self, momenta: Array) -> float:
        return 2 * self._kinetic(momenta) / (self.degrees_of_freedom * units.kB)

    def _allowed(self, momenta: Array) -> Array:
        self._held.adjust_momenta(self._atoms, momenta := momenta.copy())
        return momenta

    def _first_momenta(self) -> Array:
        """Take the start's own, or draw them from Maxwell's distribution and scale them to the temperature."""
        if self._given is None:
            noise = np.random.default_rng([self._seed, 0]).standard_normal((len(self._masses), 3))
            momenta = self._allowed(noise * np.sqrt(self._masses))
            return momenta * np.sqrt((self._protocol.temperature or 0.0) / self._temperature(momenta))
        momenta = self._allowed(self._given)
        if self._kinetic(momenta) < (1 - _NOTABLE_DRIFT) * self._kinetic(self._given):
            warnings.warn("the velocities of the centre of mass and of fixed atoms are taken away", stacklevel=2)
        return momenta

    def _scale(self, step: int, temperature: float, variables: dict[str, Any]) -> float:
        """Return the factor by which Berendsen's thermostat, or plain rescaling, multiplies the velocities."""
        protocol, target = self._protocol, float(variables.get("target", self._protocol.temperature or 0.0))
        if protocol.thermostat == "berendsen":
            target = temperature + (target - temperature) * protocol.timestep / (protocol.coupling_time or np.inf)
        elif (
            protocol.thermostat != "rescale"
            or (step + 1) % protocol.interval
            or (protocol.window and abs(temperature - target) <= protocol.window)
        ):
            return 1.0
        else:
            target = variables["target"] = max(target * protocol.factor + protocol.increment, 0.0)
        return float(np.sqrt(target / temperature)) if temperature else 0.0

    def first(self, positions: Array, solve: Solve) -> Frame:
        """Solve the start, and give it its velocities."""
        momenta, variables = self._first_momenta(), dict[str, Any]()
        momenta *= self._scale(0, self._temperature(momenta), variables)
        motion = self._kinetic(momenta), self._temperature(momenta)
        return Frame(0, 0.0, positions.copy(), momenta, *solve(positions), *motion, 0.0, variables)

    def _of_ase(self, atoms: Atoms, last: Frame) -> Any:
        """Build ASE's integrator, in the state that it had at the last frame."""
        from ase.md import andersen, bussi, langevin, nose_hoover_chain, verlet  # slow to import

        protocol, generator = self._protocol, np.random.default_rng([self._seed, last.step + 1])
        kind, time = protocol.thermostat, (protocol.coupling_time or np.inf) * units.fs
        common: dict[str, Any] = {"atoms": atoms, "timestep": self._dt, "temperature_K": protocol.temperature}
        if kind == "bussi" and last.kinetic > _AT_REST:
            return bussi.Bussi(**common, taut=time, rng=generator)
        if kind == "langevin":
            return langevin.Langevin(**common, friction=1 / time, fixcm=False, rng=generator)
        if kind == "andersen":
            return andersen.Andersen(**common, andersen_prob=self._dt / time, fixcm=False, rng=generator)
        if kind != "nose-hoover":
            return verlet.VelocityVerlet(atoms, self._dt)
        integrator = nose_hoover_chain.NoseHooverChainNVT(**common, tdamp=time, tchain=protocol.chain)
        chain: Any = integrator._thermostat  # ASE has no public way to its state
        if hasattr(chain, "_num_atoms_global"):  # older releases count three degrees of freedom for every atom
            chain._Q[0] *= self.degrees_of_freedom / (3 * len(atoms))
            chain._num_atoms_global = self.degrees_of_freedom / 3
        chain._p_eta[:] = last.thermostat.get("momenta", 0.0)
        return integrator

    def _heat(self, last: Frame, positions: Array, momenta: Array, forces: Array) -> float:
        """Return the change of kinetic energy that a Verlet step with this move does not account for.

        It makes an energy that every thermostat conserves (Bussi and Parrinello, PRE 75, 056707, 2007).
        """
        if self._protocol.thermostat == "none":
            return 0.0
        work = float(np.sum((last.forces + forces) * (positions - last.positions))) / 2
        work += self._dt**2 / 4 * (self._kinetic(forces) - self._kinetic(last.forces))
        return self._kinetic(momenta) - last.kinetic - work

    def advance(self, last: Frame, solve: Solve) -> Frame:
        """Take one step, which calls `solve` once."""
        atoms = last.on(self._atoms, with_results=False)
        atoms.calc = calculator = _Forces(last, solve)
        (integrator := self._of_ase(atoms, last)).step()
        positions, step, variables = atoms.get_positions(), last.step + 1, dict(last.thermostat)
        found = calculator.found or solve(positions)
        if self._protocol.thermostat == "nose-hoover":
            variables["momenta"] = integrator._thermostat._p_eta.tolist()
        # As in pw.x, it is the velocities of half a step ago that are scaled, by the last step's temperature.
        kick = self._dt / 2 * self._allowed(found.forces)
        momenta = (atoms.get_momenta() - kick) * self._scale(step, last.temperature, variables) + kick
        heat = last.heat + self._heat(last, positions, momenta, found.forces)
        motion, time = (self._kinetic(momenta), self._temperature(momenta)), last.time + self._protocol.timestep
        return Frame(step, round(time, 10), positions, momenta, *found, *motion, heat, variables)

    def next_positions(self, last: Frame) -> Array:
        """Return where the next step will put the atoms."""
        return self.advance(last, lambda _: Found(last.energy, last.forces)).positions
