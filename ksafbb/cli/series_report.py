"""Puts the results of `converge` and `phonons` into text."""

import textwrap

import numpy as np

from ..workflows.convergence.criterion import UNITS
from .report import Summary, labelled

_TITLES = {"ecut": "ecut / Ha", "ecut_density": "ecut_density / Ha", "kmesh": "kmesh"}
_ROOM_TEMPERATURE = 300.0  # K


def _joined(counts: object) -> str:
    return " x ".join(f"{count:g}" for count in np.ravel(np.array(counts)))


def convergence(summary: Summary, files: list[str], is_primitive: bool) -> str:
    """Tabulate each series, and give the flags to use."""
    lines = ["", "Differences from the last point of each series"]
    for option, series in summary["series"].items():
        differences = series["differences"]
        lines += ["", f"{_TITLES[option]:<18}" + "".join(f"{f'{name} / {UNITS[name]}':>22}" for name in differences)]
        for index, value in enumerate(series["values"][:-1]):
            cells = "".join(f"{column[index]:22.6f}" for column in differences.values())
            lines.append(f"{_joined(value):<18}{cells}" + "  chosen" * (index == series["chosen"]))
        lines.append(_joined(series["values"][-1]))
    rows = {}
    for name, error in (summary["errors"] or {}).items():
        asked = f", where {summary['tolerances'][name]:g} is asked" if name in summary["tolerances"] else ""
        rows[f"error of the {name}"] = f"about {error:.2g} {UNITS[name]}{asked}"
    if summary["options"].get("smearing") == 0:
        rows["smearing"] = "was used in the series, but every mesh has a gap, so the flags turn it off"
    verdict = "Converged. Use" if summary["converged"] else "NOT converged. The finest tried is"
    cell = ", with the primitive cell" * is_primitive
    lines += ["", *labelled(rows), f"Wrote {', '.join(files)}", "", f"{verdict}{cell}:", summary["flags"]]
    return "\n".join(lines)


def phonons(summary: Summary, files: list[str]) -> str:
    """Describe the supercell, the modes at Gamma and the free energy."""
    thermal = summary["thermal"]
    frequencies = " ".join(f"{round(value, 1) + 0:.1f}" for value in summary["frequencies_at_gamma"])
    rows = {"largest force": f"{summary['fmax']:.4f} eV/A at rest"}
    if "path" in summary:
        if summary["pressure"] is not None:
            rows["pressure"] = f"{summary['pressure']:.2f} GPa"
        kmesh = np.floor_divide(summary["kmesh"], summary["supercell"])
        rows["supercell"] = f"{_joined(summary['supercell'])}, with {_joined(kmesh)} k-points"
        rows["smearing"] = f"{summary['smearing']:g} Ha" if summary["smearing"] else "none"
        rows["path"] = f"{summary['path'] or 'as listed'}, up to {summary['frequencies'].max():.1f}/cm"
    rows["at Gamma, in 1/cm" if "path" in summary else "frequencies in 1/cm"] = f"\n{'':22}".join(
        textwrap.wrap(frequencies, 90)
    )
    if (is_split := summary["lo_to_splitting"]) is not None:
        rows["LO-TO splitting"] = "in the dispersion, and not in the line above" if is_split else "missing: see --born"
    rows["zero-point energy"] = f"{summary['zero_point_energy']:.5f} eV per cell"
    free_energy = np.interp(_ROOM_TEMPERATURE, thermal["temperatures"], thermal["free_energy"])
    rows["free energy"] = f"{free_energy:.5f} eV per cell at {_ROOM_TEMPERATURE:g} K"
    if "path" in summary and max(summary["supercell"]) == 1:
        rows["caution"] = "only Gamma is exact: unless the cell is large, the rest needs a larger --supercell"
    if (cells := summary["primitive_cells"]) > 1:
        rows["note"] = f"the cell holds {cells} primitive ones, so its branches are folded: see --primitive"
    return "\n".join(["", *labelled(rows), "", f"Wrote {', '.join(files)}"])
