"""Puts a workflow's results into text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from ase import units
from ase.cell import Cell

from ..planewave.postprocess.for_ase import SPINS
from ..planewave.postprocess.spectra import ELECTRON_VOLT
from ..workflows.forces import pressure_of

if TYPE_CHECKING:
    from ..workflows.bands import BandsResult
    from ..workflows.comparison import Row
    from ..workflows.dos import DosResult
    from ..workflows.dynamics.run import Dynamics
    from ..workflows.relax import Relaxed

ELECTRON_VOLTS = 1 / ELECTRON_VOLT  # in a hartree
_LEVELS = {"homo": "HOMO", "lumo": "LUMO", "gap": "gap", "mu": "Fermi level"}
_TITLES = {"forces": "Forces / Ha bohr^-1", "stress": "Stress / Ha bohr^-3"}
_GAUSSIAN_TERMS = {"e1": "one-electron", "e2": "two-electron", "nuc": "nuclear", "dispersion": "dispersion"}
# The columns of a comparison, each with its title and its format.
_COMPARED = {
    "system": ("system", "<14"),
    "solver": ("solver", "<10"),
    "converged": ("converged", ">9"),
    "e_initial": ("initial E", "13.5f"),
    "e_final": ("final E", "16.8f"),
    "residual": ("residual", "8.0e"),
    "cycles": ("iterations", "10.1f"),
    "feasibility": ("feasibility", "11.0e"),
    "relative_error": ("rel. error", "10.0e"),
    "h_applications": ("H applied", "9.0f"),
    "seconds": ("seconds", "8.2f"),
}

Summary = dict[str, Any]


def labelled(rows: dict[str, str]) -> list[str]:
    """Set labels and their values in two columns."""
    return [f"{label:<22}{value}" for label, value in rows.items()]


def components(value: Any, digits: int, form: str = "", separator: str = "") -> str:
    """Format a number, or each component of a vector, without a sign on a rounded zero."""
    return separator.join(f"{part:{form}.{digits}f}" for part in np.ravel(value).round(digits) + 0.0)


def _pressure_line(pressure: float) -> str:
    return f"{'pressure':<18}{round(pressure, 4) + 0.0:20.4f} GPa"


def _table(name: str, rows: Any) -> list[str]:
    """Tabulate the forces or the stress, and add the largest force or the pressure in the usual units."""
    lines = ["", _TITLES[name], *("".join(f"{value:16.9f}" for value in row) for row in rows)]
    if name == "stress":
        return [*lines, _pressure_line(pressure_of(rows))]
    largest = np.linalg.norm(np.reshape(rows, (-1, 3)), axis=1).max(initial=0.0) * units.Hartree / units.Bohr
    return [*lines, f"{'largest force':<18}{largest:20.6f} eV/A"]


def energy_line(label: str, value: float, digits: int = 6) -> str:
    """Give an energy in hartree and in eV."""
    return f"{label:<18}{value:20.{digits}f} Ha{value * ELECTRON_VOLTS:20.{digits - 2}f} eV"


def slab_lines(summary: Summary) -> list[str]:
    """Give the vacuum level and the work function of each face, if the system is a slab."""
    lines, figures = [], {"vacuum level": summary.get("vacuum_levels"), "work function": summary.get("work_function")}
    if figures["work function"] and summary["mu"] is not None and not summary["is_metal"]:  # mu is anywhere in the gap
        figures["ionisation energy"] = [level - summary["homo"] for level in summary["vacuum_levels"]]
    for label, values in figures.items():
        faces = zip(values or (), ("below", "above"), strict=False)
        lines += [f"{energy_line(label, value)}, {side} the slab" for value, side in faces]
    return lines + ([f"Note: {summary['work_function_remark']}."] if summary.get("work_function_remark") else [])


def _level_lines(summary: Summary) -> list[str]:
    """Give the band edges, which a metal lacks, and the Fermi level of all electrons or of each spin."""
    lines = []
    for name, label in _LEVELS.items():
        if summary.get(name) is not None and (name == "mu" or not summary.get("is_metal")):
            levels = np.ravel(np.array(summary[name], float))
            spins = [f", spin {spin}" for spin in SPINS] if len(levels) == 2 else [""] * len(levels)
            lines += [energy_line(label, level) + spin for level, spin in zip(levels, spins, strict=True)]
    return lines


def _fallback(summary: Summary) -> list[str]:
    """Say so if GTH tables stood in for a job's missing files."""
    if missing := summary.get("missing_pseudopotentials"):
        return ["", f"This result is from GTH tables, since {', '.join(missing)} could not be found."]
    return []


def _energies(summary: Summary) -> list[str]:
    terms = summary["scf_summary"]
    if "e1" in terms:
        terms = {label: terms[name] for name, label in _GAUSSIAN_TERMS.items() if name in terms}
    energies = terms | {"total energy": summary["e_tot"]}
    if summary.get("e_free") not in (None, summary["e_tot"]):
        energies |= {"free energy": summary["e_free"], "without smearing": summary["e_zero"]}
    if summary.get("penalty"):
        energies["penalty, left out"] = summary["penalty"]
    return [energy_line(name, value, 10) for name, value in energies.items()]


def _on_atoms(summary: Summary) -> list[str]:
    lines = []
    if np.any(np.round(summary.get("magnetic_moments") or 0, 4)):
        lines += ["", "Moment of each atom", *(components(moment, 4, "16") for moment in summary["magnetic_moments"])]
    if summary.get("occupation_matrices"):
        lines += ["", "Eigenvalues of the occupation matrices, for each atom from 0 and each spin"]
        for atom, matrices in summary["occupation_matrices"].items():
            if np.ndim(matrices) == 5:  # a spinor's, with axes (spin, spin, m, m, real and imaginary part)
                matrices = [np.block([[*blocks] for blocks in np.dot(matrices, [1, 1j])])]
            spins = ("".join(f"{value:7.3f}" for value in row) for row in np.linalg.eigvalsh(matrices))
            lines.append(f"{atom:6d}" + "   |".join(spins))
    return lines


def ground_state(summary: Summary) -> str:
    """Describe a ground state, with the forces and the stress if the summary has them."""
    verdict = "Converged" if summary["converged"] else "NOT converged"
    lines = [f"\n{verdict} after {summary['cycles']} iterations and {summary['evaluations']} evaluations.\n"]
    lines += [*_energies(summary), "", *_level_lines(summary), *slab_lines(summary)]
    if np.any(summary.get("magnetic_moment")):
        lines.append(f"{'magnetic moment':<18}{components(summary['magnetic_moment'], 6, '20')}")
    if summary.get("pressure") is not None and "stress" not in summary:
        lines.append(_pressure_line(summary["pressure"]))
    errors = {"residual": summary["residual"], "feasibility error": summary["feasibility"]}
    lines += [f"{name:<18}{value:20.1e}" for name, value in errors.items() if value is not None]
    lines += _on_atoms(summary)
    lines += [line for name in _TITLES if name in summary for line in _table(name, summary[name])]
    return "\n".join(lines + _fallback(summary))


def _numbers(label: str, values: Any, unit: str = "") -> str:
    return f"{label:<18}{''.join(f'{value:16.6f}' for value in np.ravel(values))} {unit}".rstrip()


def relaxation(result: Relaxed, with_forces: bool) -> str:
    """Describe the structure that a relaxation has kept."""
    summary, moves = result.summary, len(result.steps) - 1
    if not result.steps:
        return "NOT relaxed."
    verdict = f"NOT relaxed in {moves} steps. Step {summary['step']} is the best."
    lines = ["", f"Relaxed in {moves} steps." if result.converged else verdict, ""]
    lines.append(_numbers("energy", summary["energy"], f"eV = {summary['e_free']:.8f} Ha"))
    lines.append(_numbers("largest force", summary["fmax"], "eV/A"))
    if np.round(summary.get("magnetic_moment") or 0.0, 3).any():
        lines.append(_numbers("magnetic moment", np.round(summary["magnetic_moment"], 6) + 0.0))
    lines += slab_lines(summary)
    has_moved_cell = summary["pressure"] is not None
    if has_moved_cell:
        lengths, angles = np.split(Cell(summary["cell"]).cellpar(), 2)
        lines.append(_numbers("pressure", summary["pressure"], "GPa, in a fresh basis for this cell"))
        lines += [_numbers("lengths", lengths, "A"), _numbers("angles", angles, "degrees")]
    lines += ["", "Positions / A"]
    lines += [_numbers(atom.symbol, atom.position.round(6) + 0.0) for atom in result.atoms]
    if with_forces:
        lines += _table("forces", summary["forces"])
    if summary["stress"] is not None and (with_forces or not has_moved_cell):
        lines += _table("stress", summary["stress"])
    return with_files(lines, summary, result.files)


def dynamics(result: Dynamics) -> str:
    """Describe a trajectory's length, its temperature and how well it conserves the energy."""
    if not result.steps:
        return "NOT complete."
    summary, last = result.summary, result.steps[-1]
    verdict = "Completed" if result.completed else "NOT complete after"
    rows = {"mean temperature": f"{summary['mean_temperature']:.1f} K"}
    if result.drift is not None:
        span = 1e3 * np.ptp([step["conserved"] for step in result.steps]) / len(result.atoms)
        rows["conserved energy"] = f"within {span:.3f} meV/atom, with a slope of {result.drift:.3f} meV/atom/ps"
    lines = ["", f"{verdict} {last['step']} steps, {last['time']:g} fs.", "", *labelled(rows), *_fallback(summary)]
    return "\n".join([*lines, "", f"Wrote {', '.join(result.files)}"])


def _edge(edge: dict[str, Any], reference: float, spins: int) -> str:
    fractions = "(" + ", ".join(f"{round(x, 4) + 0:g}" for x in edge["kpoint"]) + ")"
    place = f"{edge['label']} {fractions}" if edge["label"] else fractions
    spin = f", spin {SPINS[edge['spin']]}" if spins == 2 else ""
    return f"{edge['energy'] + reference:.4f} eV at {place}{spin}"


def _gap(summary: Summary, spins: int) -> dict[str, str]:
    reference = summary["reference"]
    if not summary["vbm"]:
        return {"gap": "none: a metal", "Fermi level": f"{reference:.4f} eV"}
    valence = {"valence top": _edge(summary["vbm"], reference, spins)}
    if not summary["cbm"]:
        return {"gap": "not known: give more bands", **valence}
    kind = "direct" if summary["direct"] else f"indirect (the least direct gap is {summary['direct_gap']:.4f} eV)"
    conduction = {"conduction bottom": _edge(summary["cbm"], reference, spins)}
    return {"gap": f"{summary['gap']:.4f} eV, {kind}", **valence, **conduction}


def with_files(lines: list[str], summary: Summary, files: list[str]) -> str:
    """End a task's report with the files that it has written."""
    return "\n".join([*lines, *_fallback(summary), "", f"Wrote {', '.join(files)}"])


def bands(result: BandsResult) -> str:
    """Describe the path and the gap."""
    summary = result.summary
    spins, points, count = summary["energies"].shape
    rows = {"path": f"{summary['path'] or 'as listed'}, {points} points, {count} bands", **_gap(summary, spins)}
    if (cells := result.primitive_cells()) > 1:
        rows["note"] = f"the cell holds {cells} primitive ones, so its bands are folded: see --primitive"
    return with_files(labelled(rows), summary, result.files)


def dos(result: DosResult) -> str:
    """Describe the sampling, the electrons that it counts, and the gap."""
    summary = result.summary
    spins, _, count = summary["levels"].shape
    method = f"Gaussians of {summary['width']:g} eV" if summary["width"] else "tetrahedra"
    method += f", smoothed over {summary['smoothing']:g} eV," if summary["smoothing"] else ""
    points = " x ".join(map(str, summary["kmesh"])) if summary["kmesh"] else "listed points"
    rows = {
        "density of states": f"{method} on {points}, {count} bands",
        "electrons": f"{summary['electrons']:.4f} in the filled states, of {result.electrons:g}",
    }
    return with_files(labelled(rows | _gap(summary, spins)), summary, result.files)


def comparison_titles() -> str:
    """Return the heading of a comparison's table."""
    specs = [(title, f">{spec.partition('.')[0]}" if "." in spec else spec) for title, spec in _COMPARED.values()]
    return " ".join(format(title, spec) for title, spec in specs)


def comparison_line(row: Row) -> str:
    """Describe how one solver fared on one system."""
    shown = row | {"converged": f"{row['converged']}/{row['starts']}"}
    cells = [format(shown[name], spec) for name, (_, spec) in _COMPARED.items() if shown[name] is not None]
    return " ".join([*cells, f"failed: {row['error']}"] if row["error"] else cells)
