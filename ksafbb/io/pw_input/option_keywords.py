"""Translates our options into pw.x's keywords: the reverse of options.py."""

from collections.abc import Mapping
from typing import Any

from ase import units

from ...core import checks
from ...core.dispersion_names import X3LYP_OF_PW_X
from ...core.options import BEYOND_U
from ...xc.espresso_names import espresso_name, libxc_name
from ...xc.vdw_names import split_nonlocal
from .corrections import D3_VERSIONS, DIVERGENCES
from .options import SMEARINGS

_IN_RYDBERG = {"ecut": "ecutwfc", "ecut_density": "ecutrho", "ecut_exchange": "ecutfock", "hold_strength": "lambda"}
_AS_THEY_ARE = {"bands": "nbnd", "charge": "tot_charge", "gamma_extrapolation": "x_gamma_extrapolation"}
_TRIPLES = {"mesh": "nr", "qmesh": "nqx"}
_GOALS = {  # the namelist, the keyword and the factor to its unit
    "fmax": ("control", "forc_conv_thr", units.Bohr / units.Rydberg),
    "max_steps": ("control", "nstep", 1),
    "pressure": ("cell", "press", 10),
    "smax": ("cell", "press_conv_thr", 10),
}
_IN_CARDS = ("pseudo", "kmesh", "kshift", "kspacing", "kpoints", "kstars", "hubbard", "hubbard_projectors")
_WITHOUT_EFFECT = ("orbitals",)  # real or complex orbitals give the same ground state
_NAMES_OF_FUNCTIONALS = ("pz", "sla+pw", "sla+vwn", "bp", "wc", "b3lyp", "b3lyp-v1r", "hse", "bhandhlyp", "hcth")
_SCREENING_OF_HSE06 = 0.11  # 1/bohr: libxc's, which is not pw.x's default


def keywords_of(options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the keywords by namelist. A value of None removes its keyword.

    Raises:
        ValueError: for an option that pw.x has no keyword for, and for hold_moments.
    """
    groups: dict[str, dict[str, Any]] = {"control": {}, "system": {}, "electrons": {}}
    system = groups["system"]
    for name, value in options.items():
        if name == "conv_tol":
            groups["electrons"]["conv_thr"] = 2 * value
        elif name == "sawtooth":
            axis, start, width, field, corrects = value
            groups["control"] |= {"tefield": True, "dipfield": bool(corrects)}
            system |= {"edir": axis + 1, "emaxpos": start, "eopreg": width, "eamp": field}
        elif name not in (*_IN_CARDS, *BEYOND_U, *_WITHOUT_EFFECT):
            system |= _system_keywords(name, value)
    return groups


def relaxation_keywords(goal: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return, by namelist, the keywords for those tolerances and that pressure of `relax` which `goal` holds."""
    groups: dict[str, dict[str, Any]] = {"control": {}, "cell": {}}
    for name, (group, keyword, factor) in _GOALS.items():
        if name in goal:
            groups[group][keyword] = factor * goal[name]
    return groups


def _system_keywords(name: str, value: Any) -> dict[str, Any]:
    if name in _IN_RYDBERG:
        return {_IN_RYDBERG[name]: 2 * value}
    if name in _AS_THEY_ARE:
        return {_AS_THEY_ARE[name]: value}
    if name in _TRIPLES:
        return {f"{_TRIPLES[name]}{axis}": count for axis, count in enumerate(checks.triple(name, value), 1)}
    match name, value:
        case "smearing", _:
            return {"occupations": "smearing" if value else "fixed", "degauss": 2 * value or None}
        case "occupations", _:
            spins = {"nspin": 2} if len(checks.occupations(name, value)) == 2 else {}
            return {"occupations": "from_input", "degauss": None, **spins}
        case "smearing_method", _:
            return {"smearing": SMEARINGS[value][0]}
        case "spin", _:
            return {"nspin": 2, "tot_magnetization": value}
        case "polarised", _:
            return {"nspin": 2} if value else {}
        case "noncollinear", _:
            return {"noncolin": True, "nspin": None} if value else {"noncolin": None}
        case "spin_orbit", _:
            return {"noncolin": True, "lspinorb": True, "nspin": None} if value else {"lspinorb": None}
        case "symmetry", _:
            return {"nosym": not value, "nosym_evc": None}
        case "isolated", _:
            return {"assume_isolated": "2D" if value == "2d" else "mt" if value else None}
        case "exxdiv", _:
            return {"exxdiv_treatment": next(theirs for theirs, ours in DIVERGENCES.items() if ours == value)}
        case "xc", str():
            screening = _SCREENING_OF_HSE06 if value.lower() == "hse06" else None
            return {"input_dft": _functional(value), "exx_fraction": None, "screening_parameter": screening}
        case "disp", False:
            return {"vdw_corr": None, "london": None}
        case "disp", str() if value.startswith("d2"):
            return {"vdw_corr": "grimme-d2"}
        case "disp_parameters", _:  # which the writer adds, since it numbers the species
            return {}
        case "disp", str() if (damping := value.removesuffix("atm").removesuffix("2b")) in D3_VERSIONS.values():
            version = next(theirs for theirs, ours in D3_VERSIONS.items() if ours == damping)
            stated = {"vdw_corr": "dft-d3", "dftd3_version": version, "dftd3_threebody": value.endswith("atm")}
            return stated | {"london": None}
        case "occupancy", 2:
            return {}
    raise ValueError(f"the option {name}={value!r:.40} cannot be written to a pw.x input")


def _functional(xc: str) -> str:
    """Return the name that pw.x has for a functional."""
    if xc.lower() == X3LYP_OF_PW_X:
        return "x3lyp"
    if split_nonlocal(xc)[1]:
        return espresso_name(xc).lower()
    if xc.lower() == "x3lyp":
        raise ValueError("pw.x's X3LYP is another functional than xc='x3lyp'")
    for name in (xc, *_NAMES_OF_FUNCTIONALS):
        try:
            if libxc_name(name) == xc.lower():
                return name
        except ValueError:
            continue
    raise ValueError(f"pw.x has no name for xc={xc!r:.60}")
