"""Joins the keywords of `md`, a pw.x job and the defaults into the protocol of a trajectory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ...core import checks
from ..system import System

THERMOSTATS = ("none", "bussi", "nose-hoover", "langevin", "andersen", "berendsen")
_STEPS, _COUPLING_TIME = 100, 100.0
_TIMESTEP, _LIGHT_TIMESTEP, _LIGHT = 2.0, 0.5, 5.0  # fs, fs, and the mass below which an atom needs the shorter step
_OF_RESCALING = ("interval", "window", "factor", "increment")  # of the thermostat "rescale", which only pw.x jobs have


class DynamicsOptions(NamedTuple):
    """The keywords of `md`. None leaves the choice to a pw.x input, or else to the default."""

    steps: int | None = None
    timestep: float | None = None
    temperature: float | None = None
    thermostat: str | None = None
    coupling_time: float | None = None
    stress: bool = False
    plots: bool = True  # false leaves out the plot that is written by default


@dataclass(frozen=True)
class Protocol:
    """Says how the atoms move."""

    timestep: float
    temperature: float | None = None
    thermostat: str = "none"
    coupling_time: float | None = None
    chain: int = 3  # the length of a Nosé-Hoover chain
    # "rescale" acts at every `interval`-th step, if the temperature is off by more than `window`. Its target is then
    # multiplied by `factor`, and raised by `increment`.
    interval: int = 1
    window: float = 0.0
    factor: float = 1.0
    increment: float = 0.0

    def stated(self) -> dict[str, Any]:
        """Return the fields that count for this thermostat."""
        names = ["timestep", "temperature", "thermostat", "coupling_time"]
        names += {"nose-hoover": ["chain"], "rescale": _OF_RESCALING}.get(self.thermostat, ())
        return {name: getattr(self, name) for name in names}


def protocol_of(asked: DynamicsOptions, job: Mapping[str, Any], start: Atoms) -> Protocol:
    """Check the keywords, which win over the `job`."""
    values = {name: value for name, value in job.items() if name in Protocol.__annotations__}
    if asked.thermostat is not None:
        values["thermostat"] = checks.one_of("thermostat", asked.thermostat, THERMOSTATS)
    for name in ("timestep", "coupling_time"):
        if (value := getattr(asked, name)) is not None:
            values[name] = checks.positive(name, value)
    if asked.temperature is not None:
        values["temperature"] = checks.number("temperature", asked.temperature)
        if values["temperature"] < 0:
            raise ValueError(f"temperature is in kelvin, and cannot be {asked.temperature}")
    timestep = values.setdefault("timestep", _LIGHT_TIMESTEP if start.get_masses().min() < _LIGHT else _TIMESTEP)
    thermostat = values.get("thermostat", "none")
    if thermostat in ("none", "rescale"):
        if asked.coupling_time is not None:
            raise ValueError("--coupling-time needs --thermostat")
        return replace(Protocol(**values), coupling_time=None)
    if not values.get("temperature"):
        raise ValueError(f"the thermostat {thermostat!r} needs a --temperature above zero")
    if values.setdefault("coupling_time", _COUPLING_TIME) < timestep:
        raise ValueError(f"the coupling time of {values['coupling_time']:g} fs is less than a step of {timestep:g} fs")
    return Protocol(**values)


def count_steps(asked: DynamicsOptions, job: Mapping[str, Any], frames_before: int) -> int:
    """Return the number of the last step. A job's nstep counts the geometries after the `frames_before` it."""
    if asked.steps is not None:
        return checks.whole("steps", asked.steps, 0)
    return frames_before + max(job["geometries"], 1) - 1 if job else _STEPS


def with_masses_and_velocities(system: System, job: Mapping[str, Any], asked: DynamicsOptions) -> Atoms:
    """Return the start with the masses and any velocities that count. Without `momenta`, they are to be drawn.

    Those that have been set on the atoms win over the job's.
    """
    atoms = system.atoms()
    if any(len(job[name]) != len(atoms) for name in ("masses", "velocities") if name in job):
        raise ValueError("the pw.x input's masses and velocities belong to other atoms than these")
    masses = job["masses"] if "masses" in job and not atoms.has("masses") else system.masses()
    if not np.array_equal(masses, atoms.get_masses()):
        atoms.set_masses(masses)
    if not atoms.get_momenta().any():
        atoms.arrays.pop("momenta", None)
    if "velocities" in job and not atoms.has("momenta"):
        atoms.set_momenta(np.array(job["velocities"]) * atoms.get_masses()[:, None], apply_constraint=False)
    if asked.temperature is not None and (asked.thermostat or job.get("thermostat", "none")) == "none":
        atoms.arrays.pop("momenta", None)  # or the keyword would do nothing
    if not np.isfinite([*atoms.get_masses(), atoms.get_kinetic_energy()]).all():
        raise ValueError("every mass and every velocity must be finite")
    return atoms
