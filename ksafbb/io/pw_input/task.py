"""What a pw.x job does beyond one ground state, and where it keeps that. The numbers are in eV and ångström."""

import os

import numpy as np
from ase import units

from ..job import AS_TASK, Job
from .geometry import Geometry
from .namelist import Namelists
from .source import Source
from .species import expand_path

SPECTRA = ("nscf", "bands")
_MOVING = ("relax", "md", "vc-relax", "vc-md")
_STRAINS = ("all", "ibrav", "shape", "volume", "2dxy", "2dshape")
_STRETCHES = ("x", "y", "z", "xy", "xz", "yz", "xyz")
# The strains that keep each ibrav. The cell cannot tell, since it may start with more symmetry, as with c = a.
_LATTICES = {
    "volume": (1, 2, 3, -3),
    "axis z": (4, 5, 6, 7),
    "axis 111": (-5,),
    "xyz": (8, 9, -9, 91, 10, 11),
    "monoclinic c": (12, 13),
    "monoclinic b": (-12, -13),
    "all": (0, 14),
}
_ORTHORHOMBIC = {"G": "000", "X": "100", "Y": "010", "Z": "001", "S": "110", "T": "011", "U": "101", "R": "111"}


def read_task(source: Source, geometry: Geometry, job: Job) -> None:
    keywords = source.keywords
    kind = job.task["calculation"] = keywords.choice("calculation") or "scf"
    if kind in _MOVING:
        job.warn(f"calculation={kind!r} is run as a single point: the atoms stay where they are", [AS_TASK])
    elif kind in SPECTRA:
        job.warn(
            f"calculation={kind!r} is run as a self-consistent ground state: no earlier density is read", [AS_TASK]
        )
    elif kind != "scf":
        job.refuse(keywords.quote("calculation"))
    if keywords.flag("tprnfor") or kind in _MOVING:
        job.results.append("forces")
    if keywords.flag("tstress") or kind in ("vc-relax", "vc-md"):
        job.results.append("stress")
    _read_chain(keywords, kind, job)
    if kind in SPECTRA:
        _read_letters(keywords, geometry, job)
    if "relax" in kind:
        _read_relaxation(source, job)
    if kind == "vc-relax":
        _read_cell(keywords, geometry, job)


def _read_chain(keywords: Namelists, kind: str, job: Job) -> None:
    """Record where the job keeps its state, and what it takes from the job before it."""
    restart, positions = keywords.choice("restart_mode") == "restart", keywords.choice("ion_positions")
    reads = {
        "restart": restart,
        "positions_from_file": positions != "from_input" if restart else positions == "from_file" or kind in SPECTRA,
        "starts_from_file": "file" in (keywords.choice("startingpot"), keywords.choice("startingwfc")),
    }
    job.task |= {name: True for name, is_asked in reads.items() if is_asked}
    if "max_seconds" in keywords:
        job.task["max_seconds"] = keywords.real("max_seconds")
    writes, is_named = keywords.choice("disk_io") != "none", "outdir" in keywords or "prefix" in keywords
    if (
        (is_named and writes)
        or (is_named if kind in SPECTRA else any(reads.values()))
        or (writes and "max_seconds" in keywords)
    ):
        folder = expand_path(keywords.text("outdir") or os.environ.get("ESPRESSO_TMPDIR", ""))
        job.task["checkpoint"] = os.path.join(folder, f"{keywords.text('prefix') or 'pwscf'}.ksafbb.h5")
        job.task |= {} if writes else {"read_only": True}


def _read_letters(keywords: Namelists, geometry: Geometry, job: Job) -> None:
    """pw.x names the points of a path by the input's axes, where ASE first sorts those by length."""
    lattice, (a, b, c) = keywords.whole("ibrav"), abs(geometry.cell).max(axis=0)
    if (keywords.choice("point_label_type") or "sc") != "sc":
        job.task["unknown_letters"] = keywords.quote("point_label_type")
    elif lattice == 8:
        job.task["letters"] = {name: [int(half) / 2 for half in halves] for name, halves in _ORTHORHOMBIC.items()}
    elif abs(lattice) > 8 and not {9: a < b, 10: a < b < c, 11: a < b < c}.get(lattice):
        job.task["unknown_letters"] = f"ibrav={lattice} and these axes"


def _read_relaxation(source: Source, job: Job) -> None:
    keywords = source.keywords
    job.task["fmax"] = keywords.real("forc_conv_thr", 1e-3) * units.Rydberg / units.Bohr
    job.task["change"] = keywords.real("etot_conv_thr", 1e-4) * units.Rydberg
    job.task["max_steps"] = keywords.whole("nstep", 50)
    if "CONSTRAINTS" in source.cards:
        job.task["refusal"] = "the card CONSTRAINTS (only the flags after a position hold an atom)"


def _read_cell(keywords: Namelists, geometry: Geometry, job: Job) -> None:
    job.task["pressure"] = keywords.real("press") / 10  # from kbar to GPa
    job.task["smax"] = keywords.real("press_conv_thr", 0.5) / 10
    if keywords.choice("cell_dynamics") == "none":
        return
    free = job.task["strains"] = keywords.choice("cell_dofree") or "all"
    if free == "ibrav" and not keywords.whole("space_group"):
        job.task["strains"] = next(name for name, kinds in _LATTICES.items() if keywords.whole("ibrav") in kinds)
    elif free in ("2dxy", "2dshape") and abs(geometry.cell[2, :2]).max() > 1e-8:  # pw.x would hold that vector
        job.task["refusal"] = f"{keywords.quote('cell_dofree')} with a third lattice vector that is not along z"
    elif free in _STRETCHES:  # pw.x moves the diagonal of the cell, which is a stretch only if no other vector leans
        leaning = abs(geometry.cell - np.diag(geometry.cell.diagonal())).max(axis=0) > 1e-8
        if leaning[["xyz".index(axis) for axis in free]].any():
            job.task["refusal"] = f"{keywords.quote('cell_dofree')} with other lattice vectors along those axes"
    elif free not in _STRAINS:
        job.task["refusal"] = f"{keywords.quote('cell_dofree')} (only {', '.join(_STRAINS + _STRETCHES)} are)"
