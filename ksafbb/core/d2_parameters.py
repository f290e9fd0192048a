"""Holds the parameters of Grimme's D2 (J. Comput. Chem. 27, 1787, 2006), and checks those that a user states.

The elements beyond xenon have the values of Grimme's program dftd3, as in pw.x.
"""

import json
from collections.abc import Mapping
from typing import Any

from . import checks

CUTOFF = 200.0  # bohr, as in pw.x
SCALINGS = {"pbe": 0.75, "blyp": 1.2, "bp": 1.05, "tpss": 1.0, "b3lyp": 1.05, "revpbe": 1.25, "pbe0": 0.6}  # s6
_C6_UNIT = 17.34555  # J nm^6 / mol in hartree bohr^6
# Elements, their C6 in J nm^6 / mol, and their radius in bohr.
_ELEMENTS = """
    H 0.14 1.892; He 0.08 1.912; Li 1.61 1.559; Be 1.61 2.661; B 3.13 2.806; C 1.75 2.744; N 1.23 2.640; O 0.70 2.536;
    F 0.75 2.432; Ne 0.63 2.349; Na 5.71 2.162; Mg 5.71 2.578; Al 10.79 3.097; Si 9.23 3.243; P 7.84 3.222;
    S 5.57 3.180; Cl 5.07 3.097; Ar 4.61 3.014; K 10.80 2.806; Ca 10.80 2.785;
    Sc Ti V Cr Mn Fe Co Ni Cu Zn 10.80 2.952; Ga 16.99 3.118; Ge 17.10 3.264; As 16.37 3.326; Se 12.64 3.347;
    Br 12.47 3.305; Kr 12.01 3.264; Rb 24.67 3.076; Sr 24.67 3.035; Y Zr Nb Mo Tc Ru Rh Pd Ag Cd 24.67 3.097;
    In 37.32 3.160; Sn 38.71 3.409; Sb 38.44 3.555; Te 31.74 3.575; I 31.50 3.575; Xe 29.99 3.555; Cs 315.275 3.405;
    Ba 226.994 3.330; La 176.252 3.251; Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu 140.68 3.313; Hf 105.112 3.378;
    Ta W Re Os Ir Pt Au 81.24 3.349; Hg 57.364 3.322; Tl 57.254 3.752; Pb 63.162 3.673; Bi 63.540 3.586;
    Po 55.283 3.789; At 57.171 3.762; Rn 56.64 3.636"""
_ROWS = [row.split() for row in _ELEMENTS.split(";")]
BY_ELEMENT = {
    "c6": {symbol: _C6_UNIT * float(c6) for *symbols, c6, _ in _ROWS for symbol in symbols},
    "radius": {symbol: float(radius) for *symbols, _, radius in _ROWS for symbol in symbols},
}
_NAMES = ("s6", "cutoff", *BY_ELEMENT)


def _not_negative(name: str, value: Any) -> float:
    if checks.number(name, value) < 0:
        raise ValueError(f"{name} must not be negative, and is {value!r}")
    return float(value)


def check(name: str, value: Any) -> dict[str, Any]:
    """Check s6, the cutoff, and c6 and radius by element or species. They may come as JSON."""
    try:
        stated = json.loads(value) if isinstance(value, str) else value
    except ValueError:
        stated = None
    if not isinstance(stated, Mapping):
        raise ValueError(f'{name} must be like {{"s6": 0.75, "c6": {{"C": 30.4}}}}, not {value!r:.60}')
    if unknown := [key for key in stated if key not in _NAMES]:
        hint = checks.suggestion(unknown[0], _NAMES)
        raise ValueError(f"{name} has the key {unknown[0]!r:.20}, and takes {', '.join(_NAMES)}{hint}")
    checked: dict[str, Any] = {}
    for key in filter(stated.__contains__, _NAMES):
        number, entry = _not_negative if key in ("s6", "c6") else checks.positive, stated[key]
        if key not in BY_ELEMENT:
            checked[key] = number(f"{key} in {name}", entry)
        elif isinstance(entry, Mapping) and all(isinstance(kind, str) for kind in entry):
            checked[key] = {kind: number(f"{kind}'s {key} in {name}", entry[kind]) for kind in sorted(entry)}
        else:
            raise ValueError(f"{key} in {name} must give a number for each element or species, not {entry!r:.60}")
    return checked


def scaling(method: str, stated: Mapping[str, Any]) -> float:
    """Return s6: the stated one, or else Grimme's for the functional."""
    if "s6" not in stated and method not in SCALINGS:
        raise ValueError(
            f"d2 has no parameters for the functional {method!r}: name those to use, as in disp='d2:pbe', "
            "or give s6 in disp_parameters"
        )
    return stated["s6"] if "s6" in stated else SCALINGS[method]
