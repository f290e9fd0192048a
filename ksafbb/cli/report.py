"""A finished mean field as data and as text."""

import math
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..planewave.calculation.mean_field import PlaneWaveKS
from ..symmetry.kmesh_choice import mesh_for

_ATTRIBUTES = (
    "converged", "e_tot", "e_free", "e_zero", "scf_summary", "homo", "lumo", "gap", "mu", "magnetic_moment",
    "magnetic_moments", "residual", "feasibility", "cycles", "evaluations", "xc", "pseudopotentials", "ecut",
    "ecut_density", "occupation_matrices", "vacuum_levels", "mo_energy", "mo_occ", "history",
)  # fmt: skip
_LEVELS = {"homo": "HOMO", "lumo": "LUMO", "gap": "gap", "mu": "Fermi level", "vacuum_levels": "vacuum levels"}
_COARSEST = 0.4  # 1/bohr between the images of Gamma
_MAGNETS = {"Cr", "Mn", "Fe", "Co", "Ni", "Eu", "Gd"}
_TITLES = {"forces": "Forces / Ha bohr^-1", "stress": "Stress / Ha bohr^-3"}
_GAUSSIAN_TERMS = {"e1": "one-electron", "e2": "two-electron", "nuc": "nuclear", "dispersion": "dispersion"}


def plain(value: Any) -> Any:
    """As strict JSON holds it."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def results(mf: Any) -> dict[str, Any]:
    """By the names of the attributes. A missing one is not asked for, since PySCF would import all its modules."""
    return {name: plain(getattr(mf, name)) for name in _ATTRIBUTES if name in vars(mf) or hasattr(type(mf), name)}


@contextmanager
def warning_once() -> Iterator[None]:
    """Each geometry would repeat them."""
    with warnings.catch_warnings():
        show, seen = warnings.showwarning, set()

        def show_new(message: Warning | str, *details: Any) -> None:
            if (text := re.sub(r"[\d.]+", "", str(message))) not in seen:
                seen.add(text)
                show(message, *details)

        warnings.showwarning = show_new  # type: ignore[assignment]
        yield


def _kpoints(mf: PlaneWaveKS) -> str:
    settings = mf._settings
    if settings.kpoints:
        return f"a list of {len(settings.kpoints)}"
    if settings.has_kpoints:
        return " x ".join(map(str, settings.kmesh)) + f", shifted by half a step along {settings.kshift}" * any(
            settings.kshift
        )
    is_small = not settings.isolated and max(mesh_for(mf._structure, _COARSEST)) > 1
    return "Gamma" + " alone, which is too few for a crystal with so small a cell: see --kspacing" * is_small


def heading(mf: Any, chosen: Collection[str] = ()) -> str:
    """What a run is about to use. The command has `chosen` some of the options."""
    if not isinstance(mf, PlaneWaveKS):
        basis = mf.mol.basis if isinstance(mf.mol.basis, str) else "a Gaussian basis"
        return f"{getattr(mf, 'xc', 'Hartree-Fock')} in {basis}\n"
    settings = mf._settings
    rows = {"functional": settings.xc + (f" with {settings.disp}" if settings.disp else "")}
    for kind, (shell, u) in (settings.hubbard or {}).items():
        rows[f"Hubbard U {kind}"] = f"{u:g} Ha on {shell}, {settings.hubbard_projectors}"
    for kind, pseudo in settings.pseudopotentials(mf._structure).items():
        rows[f"pseudopotential {kind}"] = f"{pseudo.name} ({pseudo.kind}, {pseudo.charge:g} electrons)"
    rows["cutoffs"] = f"{settings.ecut:g} Ha for the orbitals, {settings.density_cutoff:g} for the density"
    rows["k-points"] = _kpoints(mf)
    if settings.smearing:
        rows["smearing"] = f"{settings.smearing_method}, {settings.smearing:g} Ha"
    for option, name in (("ecut", "cutoffs"), ("kmesh", "k-points"), ("smearing", "smearing")):
        if option in chosen:
            rows[name] += f" (chosen: --{option} sets it)"
    has_spin = settings.polarised or settings.spin is not None or mf._structure.moments is not None
    if chosen and not has_spin and vars(mf)["starts"] == "auto" and _MAGNETS & {*mf._structure.symbols}:
        rows["spin"] = "none, since the file has no initial moments: --starts 2 tries a magnet too"
    return "".join(f"{name:<22}{value}\n" for name, value in rows.items())


def table(name: str, rows: Any) -> list[str]:
    return ["", _TITLES[name], *("".join(f"{value:16.9f}" for value in row) for row in rows)]


def text(found: dict[str, Any]) -> str:
    terms = found["scf_summary"]
    if "e1" in terms:
        terms = {label: terms[name] for name, label in _GAUSSIAN_TERMS.items() if name in terms}
    energies = terms | {"total energy": found["e_tot"]}
    if found.get("e_free") not in (None, found["e_tot"]):
        energies["free energy"] = found["e_free"]
        energies["without smearing"] = found["e_zero"]
    verdict = "Converged" if found["converged"] else "NOT converged"
    lines = [f"\n{verdict} after {found['cycles']} iterations and {found['evaluations']} evaluations.\n"]
    lines += [f"{name:<18}{value:20.10f} Ha" for name, value in energies.items()] + [""]
    for name, label in _LEVELS.items():
        if found.get(name) is not None:
            lines.append(
                f"{label:<18}" + "".join(f"{value:20.6f}" for value in np.ravel(np.array(found[name], float))) + " Ha"
            )
    if found.get("magnetic_moment"):
        lines.append(f"{'magnetic moment':<18}{round(found['magnetic_moment'], 6) + 0.0:20.6f}")
    errors = {"residual": found["residual"], "feasibility error": found["feasibility"]}
    lines += [f"{name:<18}{value:20.1e}" for name, value in errors.items() if value is not None]
    if np.any(np.round(found.get("magnetic_moments") or 0, 4)):
        lines += ["", "Moment of each atom", *(f"{moment:16.4f}" for moment in found["magnetic_moments"])]
    if found.get("occupation_matrices"):
        lines += ["", "Eigenvalues of the occupation matrices, for each atom from 0 and each spin"]
        for atom, matrices in found["occupation_matrices"].items():
            spins = ("".join(f"{value:7.3f}" for value in row) for row in np.linalg.eigvalsh(matrices))
            lines.append(f"{atom:6d}" + "   |".join(spins))
    return "\n".join(lines + [line for name in _TITLES if name in found for line in table(name, found[name])])
