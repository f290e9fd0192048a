"""Translates pw.x's constrained_magnetization into the options that hold moments."""

import numpy as np

from ..job import Job
from .fortran import real
from .moments import directions_of, stated_angles
from .record import PwInput

_KINDS = {
    "atomic": "vectors",
    "atomic direction": "polar-angles",
    "total": "net-vector",
    "total direction": "net-polar-angle",
}


def _targets(pw: PwInput, kind: str) -> np.ndarray:
    """Return the vectors that are held. pw.x takes a starting_magnetization for the moment itself here."""
    fixed = pw.keywords.array("fixed_magnetization", real)
    x, y, z = (fixed.get((axis,), 0.0) for axis in (1, 2, 3))
    if kind == "total":
        return np.array([[x, y, z]])
    if kind == "total direction":
        return directions_of(np.array([z]), stated_angles(pw)[:1, 1])
    sizes = [
        pw.system.starting_magnetization.get(n, 0.0) if kind == "atomic" else 1.0 for n in range(1, len(pw.species) + 1)
    ]
    return (np.array(sizes)[:, None] * directions_of(*stated_angles(pw).T))[list(pw.geometry.kinds)]


def translate_constraint(pw: PwInput, job: Job) -> None:
    """Set hold_moments with its strength and its targets, or refuse the constraint."""
    kind, strength = pw.keywords.choice("constrained_magnetization", "none"), pw.keywords.real("lambda", 1.0)
    if kind == "none" or not strength:
        return
    quoted = pw.keywords.quote("constrained_magnetization")
    if kind not in _KINDS:
        raise ValueError(f"{quoted} is unknown: pw.x has {', '.join(map(repr, _KINDS))}")
    if strength < 0:
        raise ValueError(f"{pw.keywords.quote('lambda')} must be positive")
    if not pw.system.has_spinors:
        job.refuse(f"{quoted} without noncolin (tot_magnetization fixes a collinear moment)")
        return
    job.options |= {
        "hold_moments": _KINDS[kind],
        "hold_strength": strength / 2,
        "hold_targets": _targets(pw, kind).tolist(),
    }
