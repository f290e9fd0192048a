"""Lays out the steps of a relaxation, and its end."""

import numpy as np

from ...core.convert import BOHR
from ..pw_save.record import Control, Crystal, GroundState
from ..pw_save.xml_writer import KBAR
from .frame import RYDBERG, indented
from .summary import row

_DENSITY = 1.66053906660  # g/cm^3 in an atomic mass unit per cubic ångström
BEGINS = indented("", "BFGS Geometry Optimization")
ENDS = indented("", "End of BFGS Geometry Optimization")
LAST_STEP_AGAIN = indented(
    "",
    "Final scf calculation at the relaxed structure.",
    "Every step has had the G-vectors of its own cell, so these are the results of the last one.",
)


def _unit(name: str, crystal: Crystal) -> float:
    return {"alat": crystal.alat, "bohr": 1.0, "angstrom": 1 / BOHR}[name]


def geometry(control: Control, crystal: Crystal) -> str:
    """Give the cards in the input's units. ASE needs CELL_PARAMETERS exactly five lines above ATOMIC_POSITIONS."""
    text, unit = "", control.position_unit
    if control.calculation == "vc-relax":
        volume, mass = crystal.volume * BOHR**3, sum(crystal.species[kind].mass for kind in crystal.kinds)
        text += indented(
            f"new unit-cell volume = {crystal.volume:12.5f} a.u.^3 ( {volume:11.5f} Ang^3 )",
            f"density = {_DENSITY * mass / volume:12.5f} g/cm^3",
        )
        option = f"alat={crystal.alat:12.8f}" if control.cell_unit == "alat" else control.cell_unit
        vectors = crystal.cell / _unit(control.cell_unit, crystal)
        text += f"\nCELL_PARAMETERS ({option})\n" + "".join(f"{row(vector, 14, 9)}\n" for vector in vectors)
    places = crystal.fractions if unit == "crystal" else crystal.positions / _unit(unit, crystal)
    fixed = np.zeros(places.shape, bool) if crystal.fixed is None else crystal.fixed
    text += f"\nATOMIC_POSITIONS ({unit})\n"
    for label, place, held in zip(crystal.labels, places, fixed, strict=True):
        flags = " " + "".join(f"{int(not one):4d}" for one in held) if held.any() else ""
        text += f"{label:9}{row(place, 20, 10)}{flags}\n"
    return text


def _enthalpy(control: Control, crystal: Crystal, state: GroundState) -> tuple[str, float]:
    if control.calculation != "vc-relax":
        return "energy", state.free_energy / RYDBERG
    return "enthalpy", (state.free_energy + control.pressure / KBAR * crystal.volume) / RYDBERG


def move(control: Control, steps: list[tuple[Crystal, GroundState]], earlier: int, to: Crystal) -> str:
    """Count the steps so far, of which some were an `earlier` run's, and give the next geometry."""
    count = earlier + len(steps)
    lines = ["", f"number of scf cycles    = {count:3d}", f"number of bfgs steps    = {count - 1:3d}", ""]
    for age, step in zip(("old", "new")[-len(steps) :], steps[-2:], strict=True):
        name, value = _enthalpy(control, *step)
        lines.append(f"{name:19}{age}  = {value:18.10f} Ry")
    return indented(*lines, "") + geometry(control, to) + "\n\n"


def converged(control: Control, count: int, crystal: Crystal, state: GroundState) -> str:
    name, value = _enthalpy(control, crystal, state)
    criteria = f"energy < {control.energy_thr / RYDBERG:8.1E} Ry, force < {control.force_thr / RYDBERG:8.1E} Ry/Bohr"
    criteria += f", cell < {control.pressure_thr:8.1E} kbar" * (control.calculation == "vc-relax")
    text = indented(
        "",
        f"bfgs converged in {count:3d} scf cycles and {count - 1:3d} bfgs steps",
        f"(criteria: {criteria})",
        "",
        "End of BFGS Geometry Optimization",
        "",
        f"Final {name:19}= {value:18.10f} Ry",
    )
    return f"{text}Begin final coordinates\n{geometry(control, crystal)}End final coordinates\n\n"


def out_of_steps() -> str:
    return indented("", "The maximum number of steps has been reached.") + ENDS
