"""Translates the card K_POINTS into a k-mesh, a list of k-points or a band path."""

import numpy as np
from ase.units import Bohr
from numpy.typing import NDArray

from ..job import AS_TASK, KPOINT_OPTIONS, Job
from .moments import starting_moments
from .record import PwInput


def translate_kpoints(pw: PwInput, job: Job, file_name: str) -> None:
    """Set the options of the k-points. A faulty card stops the run only if the user does not replace it."""
    card = pw.kpoints
    if "ADDITIONAL_K_POINTS" in pw.cards:
        job.warn("ADDITIONAL_K_POINTS carry no weight, and their bands are not computed")
    if card.fault:
        job.refuse(f"its K_POINTS ({file_name}: {card.fault})", KPOINT_OPTIONS)
    elif card.kind.endswith("_c"):
        job.refuse(f"K_POINTS {card.kind} (a plane of k-points)", KPOINT_OPTIONS)
    elif card.is_path or (card.points and pw.control.calculation == "bands"):
        _translate_path(pw, job)
    elif card.kind != "gamma":
        (_translate_mesh if card.mesh else _translate_list)(pw, job)
    _translate_symmetry(pw, job)


def _translate_symmetry(pw: PwInput, job: Job) -> None:
    """Sample the zone as pw.x does: each k-point stands for its star under the lattice's rotations, unless nosym is on.

    A sawtooth field implies nosym. Symmetry then still saves work, wherever it leaves the sample as it is.
    """
    system, has_points = pw.system, "kmesh" in job.options or "kpoints" in job.options
    if system.nosym or system.nosym_evc:
        job.options["symmetry"] = False
    if not has_points or system.nosym:
        return
    if pw.control.tefield and _stars(pw, job) is not None:
        if "kpoints" in job.options or "kshift" in job.options:  # a plain mesh keeps only the operations that fit it
            job.options["symmetry"] = False
    elif not system.nosym_evc or pw.is_spectrum:
        job.options["kstars"] = True
    elif (stars := _stars(pw, job)) is not None:  # a run without symmetry does not unfold its points by itself
        job.options["kpoints"] = stars.tolist()
        job.options.pop("kmesh", None)
        job.options.pop("kshift", None)


def _fractions(pw: PwInput, points: object) -> NDArray:
    """Convert the card's coordinates to fractions of the reciprocal vectors."""
    given = np.array(points, float)
    return given if pw.kpoints.kind.startswith("crystal") else given @ (pw.geometry.cell.T / pw.geometry.alat)


def _translate_mesh(pw: PwInput, job: Job) -> None:
    job.options["kmesh"] = [*pw.kpoints.mesh]
    if any(pw.kpoints.shift):
        job.options["kshift"] = [*pw.kpoints.shift]


def _translate_list(pw: PwInput, job: Job) -> None:
    points, weights = _fractions(pw, pw.kpoints.points), np.array(pw.kpoints.weights)
    if weights.min() < 0 or not 0 < weights.sum() < np.inf or not np.isfinite(points).all():
        job.refuse("K_POINTS whose weights are negative or all zero, or whose numbers overflow", KPOINT_OPTIONS)
    else:
        job.options["kpoints"] = np.column_stack([points, weights / weights.sum()]).tolist()


def _translate_path(pw: PwInput, job: Job) -> None:
    """Set the corners and the steps between them. Beside longer legs, a leg of one step or none is a jump."""
    card = pw.kpoints
    steps = [round(weight) if card.is_path else 1 for weight in card.weights[:-1]]
    job.task["corners"] = [point if isinstance(point, str) else _fractions(pw, point).tolist() for point in card.points]
    longest = max(steps, default=0)
    job.task["steps"] = [count if count > 1 or longest == 1 else 0 for count in steps]
    unless = [*KPOINT_OPTIONS, AS_TASK] if pw.is_spectrum else KPOINT_OPTIONS
    job.refuse(f"K_POINTS {card.kind} as a path without a ground state to start from (give kmesh for one)", unless)


def _stars(pw: PwInput, job: Job) -> NDArray | None:
    """Return the job's k-points and their images under the lattice's rotations, or None if its mesh holds them all.

    Each row has three fractions and a weight. Only a noncollinear magnet needs both k and -k.
    """
    from ...symmetry import kpoints, space_group  # slow to import

    if mesh := job.options.get("kmesh"):
        given = kpoints.regular(mesh, job.options.get("kshift", (0, 0, 0)))
    else:
        rows = np.array(job.options["kpoints"])
        given = kpoints.KPoints(rows[:, :3], rows[:, 3])
    time_reversal = not (pw.system.has_spinors and starting_moments(pw).any())
    stars = kpoints.with_stars(given, space_group.lattice_rotations(pw.geometry.cell / Bohr))
    if mesh and np.isin(kpoints.keys(stars.points), kpoints.keys(given.points)).all():
        return None
    return np.column_stack(kpoints.irreducible(stars, space_group.IDENTITY.rotations, time_reversal))
