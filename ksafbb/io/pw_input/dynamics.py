"""Translates the keywords of molecular dynamics and the card ATOMIC_VELOCITIES into ASE's units and femtoseconds."""

import math
from typing import Any

import numpy as np
from ase import units
from ase.data import atomic_masses, atomic_numbers

from ...stiefel.algebra import Array
from ..job import Job
from ..text.words import at_line, numbers
from .fortran import real
from .record import PwInput

TIME_UNIT = 2e15 * units._aut  # Rydberg's, in fs
_THERMOSTATS = ("not_controlled", "initial", "rescaling", "rescale-v", "rescale-T", "reduce-T", "berendsen", "andersen")
_THERMOSTATS += ("svr", "nose")  # type: ignore[assignment]
_WITH_COUPLING_TIME = {"berendsen": "berendsen", "andersen": "andersen", "svr": "bussi"}
_LONGEST_CHAIN = 4


def translate_dynamics(pw: PwInput, job: Job) -> None:
    """Record the dynamics, or why it is refused. That does not keep the input from being solved or relaxed."""
    try:
        _check(pw)
        timestep = pw.control.dt * TIME_UNIT
        masses = [one.mass if one.mass > 0 else float(atomic_masses[atomic_numbers[one.symbol]]) for one in pw.species]
        job.task["dynamics"] = {
            "geometries": 50 if pw.control.nstep is None else pw.control.nstep,
            "timestep": timestep,
            "masses": [masses[kind] for kind in pw.geometry.kinds],
            **_thermostat(pw, timestep),
            **_velocities(pw, job),
        }
    except ValueError as error:
        job.task["dynamics"] = {"refusal": str(error)}
    if pw.ions.refold_pos:
        job.warn(f"{pw.keywords.quote('refold_pos')} is passed over: the atoms are not moved back into the cell")


def velocities_card(velocities: Array, labels: list[str]) -> list[str]:
    """Write ATOMIC_VELOCITIES, from ASE's units."""
    rows = zip(labels, velocities * TIME_UNIT * units.fs / units.Bohr, strict=True)
    return ["ATOMIC_VELOCITIES a.u", *(f"{label} {x:.12e} {y:.12e} {z:.12e}" for label, (x, y, z) in rows)]


def _require(pw: PwInput, name: str, holds: bool, cause: str) -> None:
    if not holds:
        raise ValueError(f"{pw.keywords.quote(name) if name in pw.keywords else name} ({cause})")


def _check(pw: PwInput) -> None:
    ions = pw.ions
    _require(pw, "calculation", pw.control.calculation == "md", "dynamics of the cell")
    is_verlet = ions.ion_dynamics in (None, "verlet", "velocity-verlet")
    _require(pw, "ion_dynamics", is_verlet, "only 'verlet' and 'velocity-verlet' are")
    _require(pw, "dt", 0 < pw.control.dt < math.inf, "it must be positive")
    _require(pw, "nstep", (pw.control.nstep or 0) >= 0, "it is negative")
    _require(pw, "remove_rigid_rot", not ions.remove_rigid_rot, "dynamics without the total torque")
    if "CONSTRAINTS" in pw.cards:
        raise ValueError("the card CONSTRAINTS (only the flags after a position hold an atom)")


def _thermostat(pw: PwInput, timestep: float) -> dict[str, Any]:
    ions, spelt = pw.ions, {name.lower().replace("_", "-"): name for name in _THERMOSTATS}
    kind = spelt.get(ions.ion_temperature.replace("_", "-").replace(" ", "-"))
    _require(pw, "ion_temperature", kind is not None, f"only these are: {', '.join(_THERMOSTATS)}")
    if kind == "not_controlled":
        return {}
    _require(pw, "tempw", 0 <= ions.tempw < math.inf, "it is negative")
    if kind == "initial":
        return {"temperature": ions.tempw}
    if kind in (*_WITH_COUPLING_TIME, "rescale-v", "reduce-T"):
        _require(pw, "nraise", ions.nraise > 0, "it must be positive")
    if kind in (*_WITH_COUPLING_TIME, "nose"):
        _require(pw, "tempw", ions.tempw > 0, "this thermostat needs a temperature above zero")
    if kind == "nose":
        return {"temperature": ions.tempw, "thermostat": "nose-hoover", **_chain(pw)}
    if kind in _WITH_COUPLING_TIME:
        time = ions.nraise * timestep
        return {"temperature": ions.tempw, "thermostat": _WITH_COUPLING_TIME[kind], "coupling_time": time}
    if kind == "rescale-T":
        _require(pw, "delta_t", ions.delta_t > 0, "rescale-T needs a positive factor")
    own: dict[Any, dict[str, float]] = {
        "rescaling": {"window": max(ions.tolp, 0.0)},
        "rescale-v": {"interval": ions.nraise},
        "rescale-T": {"factor": ions.delta_t},
        "reduce-T": {"interval": ions.nraise, "increment": ions.delta_t},
    }
    return {"temperature": ions.tempw, "thermostat": "rescale", **own[kind]}


def _chain(pw: PwInput) -> dict[str, Any]:
    """Describe the Nosé-Hoover chain. pw.x gives it the mass 2 g kT / (2 pi fnosep)^2, and ASE g kT time^2."""
    ions, frequencies = pw.ions, {*pw.keywords.array("fnosep", real).values()} - {-1.0} or {1.0}  # in THz
    _require(pw, "nhptyp", ions.nhptyp == 0, "one chain serves all atoms")
    _require(pw, "ndega", ions.ndega == 0, "the degrees of freedom are counted from the fixed atoms")
    _require(pw, "nhpcl", 0 <= ions.nhpcl <= _LONGEST_CHAIN, f"a chain has up to {_LONGEST_CHAIN} links")
    if len(frequencies) > 1 or min(frequencies) <= 0:
        raise ValueError("fnosep (all links of the chain have one positive frequency)")
    return {"chain": max(ions.nhpcl, 1), "coupling_time": 1e3 * math.sqrt(2) / (2 * math.pi * min(frequencies))}


def _velocities(pw: PwInput, job: Job) -> dict[str, Any]:
    stated, card = pw.ions.ion_velocities, pw.cards.get("ATOMIC_VELOCITIES")
    _require(pw, "ion_velocities", stated in ("default", "from_input"), "only 'default' and 'from_input' are")
    if stated == "default":
        if card:
            job.warn("as in pw.x, the card ATOMIC_VELOCITIES counts only with ion_velocities='from_input'")
        return {}
    _require(pw, "ion_velocities", card is not None, "without the card ATOMIC_VELOCITIES")
    assert card
    card.unit(("a.u",))
    labels, rows = [pw.species[kind].label for kind in pw.geometry.kinds], []
    if len(card.rows) != len(labels):
        raise ValueError(f"the card ATOMIC_VELOCITIES with {len(card.rows)} rows for {len(labels)} atoms")
    for label, row in zip(labels, card.rows, strict=True):
        with at_line(row.line):
            if "".join(row.words[:1]).strip("'\"").lower() != label.lower() or len(row.words) != 4:
                raise ValueError(f"a row of ATOMIC_VELOCITIES that is not {label:.40} and three numbers")
            rows.append(numbers(row.words[1:], 3))
    return {"velocities": (np.array(rows) * units.Bohr / (TIME_UNIT * units.fs)).tolist()}
