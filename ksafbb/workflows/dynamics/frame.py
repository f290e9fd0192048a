"""One step of a trajectory, which is all that the next step needs, and its row of the table."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ...stiefel.algebra import Array

# The figures of each step, with their titles in a table.
COLUMNS = {
    "step": "step",
    "time": "time / fs",
    "energy": "energy / eV",
    "kinetic": "kinetic / eV",
    "conserved": "conserved / eV",
    "temperature": "T / K",
    "pressure": "pressure / GPa",
    "evaluations": "evaluations",
}


class Found(NamedTuple):
    """Holds what the electrons give at one geometry."""

    energy: float  # the free energy
    forces: Array  # along the moves that are allowed
    stress: Array | None = None
    residual: float = 0.0  # in hartree
    evaluations: int = 0


class Frame(NamedTuple):
    """Holds one step. Its fields are the keys of a line in the journal, so they are a stored format."""

    step: int
    time: float
    positions: Array
    momenta: Array
    energy: float
    forces: Array
    stress: Array | None
    residual: float
    evaluations: int
    kinetic: float
    temperature: float
    heat: float  # that the thermostat has given the atoms so far
    thermostat: dict[str, Any]  # its variables

    @property
    def conserved(self) -> float:
        return self.energy + self.kinetic - self.heat

    def figures(self, volume: float) -> dict[str, Any]:
        """Return the row of the table. The pressure includes that of the ideal gas."""
        pressure = None
        if self.stress is not None:
            pressure = float(2 * self.kinetic / volume - np.trace(self.stress)) / 3 / units.GPa
        return {name: pressure if name == "pressure" else getattr(self, name) for name in COLUMNS}

    def on(self, start: Atoms, with_results: bool = True) -> Atoms:
        """Return a copy of the start at this step."""
        atoms = start.copy()
        atoms.positions = self.positions
        atoms.set_momenta(self.momenta, apply_constraint=False)
        if with_results:
            from ase.calculators.singlepoint import SinglePointCalculator  # slow to import

            atoms.calc = SinglePointCalculator(
                atoms, energy=self.energy, free_energy=self.energy, forces=self.forces, stress=self.stress
            )
        return atoms


def columns_of(with_pressure: bool) -> list[str]:
    """Name the figures that a run has."""
    return [name for name in COLUMNS if with_pressure or name != "pressure"]


def drift_of(frames: list[Frame]) -> float | None:
    """Fit a line to the conserved energy, and return its slope in meV for each atom and picosecond."""
    if len(frames) < 3:
        return None
    times, energies = np.transpose([(frame.time, frame.conserved - frames[0].conserved) for frame in frames])
    return 1e6 * float(np.polyfit(times, energies, 1)[0]) / len(frames[0].positions)
