"""Takes from a pw.x input how the job is run, which its output and its prefix.save repeat."""

import os

from ..pw_save.record import Control
from .record import PwInput
from .task import MOVING

_RYDBERG = 0.5  # hartree
_DISK_IO = ("high", "medium", "low", "nowf", "minimal", "none")
_TIGHT = 1e-9  # Ry: a job with such a conv_thr is made for its levels or for a response
_MOST_ITERATIONS = 1000  # ten times pw.x's default, since a step of direct minimisation is a fraction of one of its


def control_of(pw: PwInput) -> Control:
    """Say how the job is run, with pw.x's defaults."""
    control, electrons, kind = pw.control, pw.electrons, pw.control.calculation
    if control.disk_io not in (*_DISK_IO, "default"):
        raise ValueError(f"{pw.keywords.quote('disk_io')} is none of {', '.join(_DISK_IO)}")
    if (electrons.electron_maxstep or 0) < 0:
        raise ValueError(f"{pw.keywords.quote('electron_maxstep')} is negative")
    folders = [one.path.parent for one in pw.present_species if one.path]
    return Control(
        calculation=kind,
        title=control.title,
        prefix=pw.prefix,
        outdir=os.path.join(pw.outdir or ".", ""),
        pseudo_dir=os.path.join(folders[0] if folders else ".", ""),
        disk_io="low" if control.disk_io == "default" else control.disk_io,
        verbose=control.verbosity in ("high", "debug", "medium"),
        forces=(control.tprnfor or kind in MOVING) and not pw.is_spectrum,
        stress=(control.tstress or kind == "vc-relax") and not pw.is_spectrum,
        max_seconds=Control.max_seconds if control.max_seconds is None else control.max_seconds,
        restart=control.restart_mode == "restart",
        conv_thr=electrons.conv_thr * _RYDBERG if electrons.conv_thr else Control.conv_thr,
        max_iterations=_MOST_ITERATIONS if electrons.electron_maxstep is None else electrons.electron_maxstep,
        full_accuracy=electrons.diago_full_acc or bool(pw.system.nbnd) or 0 < (electrons.conv_thr or 0) <= _TIGHT,
        position_unit=pw.geometry.position_unit.removesuffix("_sg"),
        cell_unit=pw.geometry.cell_unit or "alat",
        max_steps=(50 if control.nstep is None else control.nstep) if kind in MOVING else 1,
        energy_thr=control.etot_conv_thr * _RYDBERG,
        force_thr=control.forc_conv_thr * _RYDBERG,
        pressure_thr=pw.cell.press_conv_thr,
        pressure=pw.cell.press,
        cell_dofree=pw.cell.cell_dofree,
    )
