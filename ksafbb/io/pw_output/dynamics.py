"""Lays out the steps of molecular dynamics."""

from ..pw_save.record import Control, Crystal
from .frame import RYDBERG, indented
from .ions import geometry

ENDS = indented("", "The maximum number of steps has been reached.", "", "End of molecular dynamics calculation")


def beginning(crystal: Crystal, temperature: float | None, timestep: float, time_unit: float) -> str:
    """Give the masses and the time step. Both `timestep` and pw.x's `time_unit` are in fs."""
    lines = ["", "Molecular Dynamics Calculation"]
    lines += [] if temperature is None else ["", f"Starting temperature  = {temperature:8.2f} K", ""]
    lines += [f"mass {one.label:17}= {one.mass:8.2f}" for one in crystal.species]
    return indented(*lines, f"Time step             = {timestep / time_unit:8.2f} a.u.,{timestep:8.4f} femto-seconds")


def move(control: Control, number: int, time: float, to: Crystal) -> str:
    """Give the next geometry, with its number and its time in fs."""
    heading = f"Entering Dynamics:    iteration = {number:5d}", f"{'':22}time      = {time / 1e3:8.4f} pico-seconds"
    return indented("", *heading, "") + geometry(control, to) + "\n\n"


def motion(kinetic: float, temperature: float, energy: float) -> str:
    """Give the ions' kinetic energy at the geometry that has been solved. The energies come in hartree."""
    return indented(
        f"kinetic energy (Ekin) = {kinetic / RYDBERG:20.8f} Ry",
        f"temperature           = {temperature:20.8f} K ",
        f"Ekin + Etot (const)   = {(kinetic + energy) / RYDBERG:20.8f} Ry",
    )
