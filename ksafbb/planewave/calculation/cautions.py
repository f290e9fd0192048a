"""Warns of a plane-wave result that may not be the ground state which the user meant."""

import warnings

import numpy as np

from ...core.fermi_level import LEAST_OCCUPATION
from ...core.options import Controls
from ...core.stated_ensemble import largest_crossing
from ..basis.choices import TOP_BAND_LIMIT
from .result import Result
from .run import Solution

_NO_MOMENT = 0.05
_MOST_NEGATIVE = 0.03  # electrons, in the orbitals whose occupation is below LEAST_OCCUPATION


def warn_of_doubts(result: Result, controls: Controls, solution: Solution) -> None:
    """Warn of a changed magnetic order, a closed gap, or unsound occupations."""
    initial, final = result._ks.model.structure.moments, result.magnetic_moments
    initial = initial if final.ndim == 1 else None  # vectors may turn by any angle
    signs = np.zeros(0) if initial is None else (np.sign(initial) * np.sign(final))[abs(final) > _NO_MOMENT]
    if result.converged and controls.starts in ("auto", 1) and {1, -1} <= set(signs):
        warnings.warn("the magnetic order is no longer that of the initial moments: see magnetic_moments", stacklevel=4)
    if solution.gap_check.metallic:
        warnings.warn(
            f"the system looks metallic (its gap is {solution.gap_check.gap:.4f} Ha), so full orbitals may not "
            "describe its ground state: try smearing=0.005",
            stacklevel=4,
        )
    orbitals = result._ground.orbitals
    top = max(abs(f[-1]) for f in orbitals.occupations) / result._ks.model.electrons.capacity
    if result._settings.smearing and top > TOP_BAND_LIMIT:
        warnings.warn(f"the top band is occupied, to {top:.1e}: give more `bands`", stacklevel=4)
    if (
        result.converged
        and result._settings.occupations
        and (crossing := largest_crossing(orbitals.levels, orbitals.occupations))
    ):
        warnings.warn(
            f"the bands hold the stated occupations, but their levels are out of order by {crossing:.4f} Ha: "
            "see mo_energy",
            stacklevel=4,
        )
    floor = LEAST_OCCUPATION * result._ks.model.electrons.capacity
    below = np.array([np.sum(f, where=f < floor) for f in result._ground.orbitals.occupations])  # by spin, then by k
    if (negative := -below @ np.resize(result.kweights, len(below))) > _MOST_NEGATIVE:
        warnings.warn(
            f"negative occupations hold {negative:.2f} electrons, since the gap is only a few widths of this "
            "smearing: the result may be poor or not unique, so halve smearing or use smearing_method='gaussian'",
            stacklevel=4,
        )
