"""Translates what a pw.x job does beyond one ground state into the fields of `io.task.Task`, in eV and ångström."""

import os

import numpy as np
from ase import units

from ..job import AS_TASK, Job
from .dynamics import translate_dynamics
from .letters import special_points
from .record import PwInput

MOVING = ("relax", "md", "vc-relax", "vc-md")
_STRETCHES = ("x", "y", "z", "xy", "xz", "yz", "xyz")
_HELD_VECTORS = ("a", "b", "c", "fixa", "fixb", "fixc", "epitaxial_ab", "epitaxial_ac", "epitaxial_bc")
_CELL_FREEDOMS = ("all", "shape", "volume", "2dxy", "2dshape", *_STRETCHES, *_HELD_VECTORS)
# The strains that keep each ibrav. The cell cannot tell, since it may start with more symmetry, as with c = a.
_LATTICE_STRAINS = {
    "volume": (1, 2, 3, -3),
    "axis z": (4, 5, 6, 7),
    "axis 111": (-5,),
    "xyz": (8, 9, -9, 91, 10, 11),
    "monoclinic c": (12, 13),
    "monoclinic b": (-12, -13),
    "all": (0, 14),
}
_WITHOUT_SHEAR = ("volume", "axis z", "xyz")


def translate_task(pw: PwInput, job: Job) -> None:
    """Record the kind of calculation, the results that it asks for, and its parameters."""
    kind = job.task["calculation"] = pw.control.calculation
    if kind in MOVING:
        job.warn(f"calculation={kind!r} is run as a single point: the atoms stay where they are", [AS_TASK])
    elif pw.is_spectrum:
        job.warn(
            f"calculation={kind!r} is run as a self-consistent ground state: no earlier density is read", [AS_TASK]
        )
    elif kind != "scf":
        job.refuse(pw.keywords.quote("calculation"))
    elif pw.control.nstep == 0:
        job.warn("nstep=0 makes pw.x stop after it has checked the input, but the ground state is solved")
    if pw.control.tprnfor or kind in MOVING:
        job.results.append("forces")
    if pw.control.tstress or kind in ("vc-relax", "vc-md"):
        job.results.append("stress")
    _translate_chain(pw, job)
    if pw.is_spectrum:
        _translate_letters(pw, job)
    if "relax" in kind:
        _translate_relaxation(pw, job)
    if kind in ("md", "vc-md"):
        translate_dynamics(pw, job)
    if kind == "vc-relax":
        _translate_cell(pw, job)


def _translate_chain(pw: PwInput, job: Job) -> None:
    """Record where the job keeps its state, and what it takes from the job before it."""
    control, positions = pw.control, pw.ions.ion_positions
    if control.restart_mode not in ("from_scratch", "restart"):
        job.refuse(f"{pw.keywords.quote('restart_mode')} (only 'from_scratch' and 'restart' are)")
    if positions not in ("default", "from_input", "from_file"):
        job.refuse(f"{pw.keywords.quote('ion_positions')} (only 'default', 'from_input' and 'from_file' are)")
    restart = control.restart_mode == "restart"
    takes = {
        "restart": restart,
        "positions_from_file": positions != "from_input" if restart else positions == "from_file" or pw.is_spectrum,
        "starts_from_file": "file" in (pw.electrons.startingpot, pw.electrons.startingwfc),
    }
    job.task |= {name: True for name, is_taken in takes.items() if is_taken}
    if control.max_seconds is not None:
        if control.max_seconds < 0:
            raise ValueError(f"line {pw.keywords.line('max_seconds')}: max_seconds is negative")
        job.task["max_seconds"] = control.max_seconds
    asked = {
        "max_seconds": control.max_seconds is not None,
        "restart_mode" if restart else "ion_positions": takes["positions_from_file"],
        "startingpot or startingwfc": takes["starts_from_file"],
    }
    if control.calculation == "scf" and any(asked.values()):
        names = " and ".join(name for name, is_asked in asked.items() if is_asked)
        job.warn(f"solve passes over {names}, since it does not use the outdir: ksafbb.run does", [AS_TASK])
    is_named, may_write = "outdir" in pw.keywords or "prefix" in pw.keywords, control.disk_io != "none"
    reads = is_named if pw.is_spectrum else any(takes.values())
    if reads or (may_write and (is_named or control.max_seconds is not None)):
        job.task["checkpoint"] = os.path.join(pw.outdir, f"{pw.prefix}.ksafbb.h5")
        if not may_write:
            job.task["read_only"] = True


def _translate_letters(pw: PwInput, job: Job) -> None:
    """Record pw.x's names of k-points. It has none for ibrav=0, where those of the cell's own lattice serve."""
    ibrav = pw.geometry.ibrav
    if pw.control.point_label_type != "sc":
        job.task["unknown_letters"] = pw.keywords.quote("point_label_type")
    elif ibrav and (letters := special_points(ibrav, pw.geometry.cell)):
        job.task["letters"] = letters
    elif ibrav:
        job.task["unknown_letters"] = f"ibrav={ibrav} and these axes"


def _translate_relaxation(pw: PwInput, job: Job) -> None:
    job.task["fmax"] = pw.control.forc_conv_thr * units.Rydberg / units.Bohr
    job.task["change"] = pw.control.etot_conv_thr * units.Rydberg
    job.task["max_steps"] = 50 if pw.control.nstep is None else pw.control.nstep
    if "CONSTRAINTS" in pw.cards:
        job.task["refusal"] = "the card CONSTRAINTS (only the flags after a position hold an atom)"
    for name, dynamics in (("ion_dynamics", pw.ions.ion_dynamics), ("cell_dynamics", pw.cell.cell_dynamics)):
        if dynamics == "ipi":
            job.task["refusal"] = f"{pw.keywords.quote(name)} (moves that another program makes)"


def _translate_cell(pw: PwInput, job: Job) -> None:
    """Record the pressure and the free strains. Those of 'ibrav+2Dxy' must be both the lattice's and 2Dxy's."""
    job.task["pressure"] = pw.cell.press / 10  # from kbar to GPa
    job.task["smax"] = pw.cell.press_conv_thr / 10
    if pw.cell.cell_dynamics == "none":
        return
    stated = pw.cell.cell_dofree.replace(" ", "").replace("default", "all")
    lattice = next(name for name, kinds in _LATTICE_STRAINS.items() if pw.geometry.ibrav in kinds)
    if stated == "ibrav":
        job.task["strains"] = "ibrav" if pw.system.space_group else lattice
        return
    free = stated.removeprefix("ibrav+")
    job.task["strains"] = free if free == stated else f"{lattice}+{free}"
    if free not in _CELL_FREEDOMS:
        cause = f"(only ibrav, and with or without ibrav+ these are: {', '.join(_CELL_FREEDOMS)})"
    elif free != stated and lattice in _WITHOUT_SHEAR:  # the lattice says how the other components follow
        cause = ""
    else:
        cause = _why_no_strain(free, pw.geometry.cell)
    if cause:
        job.task["refusal"] = f"{pw.keywords.quote('cell_dofree')} {cause}"


def _why_no_strain(free: str, cell: np.ndarray) -> str:
    """Say why the components of the cell that pw.x would move are not the strain of that name, if they are not."""
    if free in ("2dxy", "2dshape") and abs(cell[2, :2]).max() > 1e-8:  # pw.x would hold that vector
        return "with a third lattice vector that is not along z"
    leaning = abs(cell - np.diag(cell.diagonal())).max(axis=0) > 1e-8
    if free in _STRETCHES and any(leaning["xyz".index(axis)] for axis in free):  # pw.x moves the diagonal alone
        return "with other lattice vectors along those axes"
    return ""
