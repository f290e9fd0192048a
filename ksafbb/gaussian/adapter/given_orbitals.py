"""Turns the orbitals of `kernel(mo_coeff, mo_occ)` into a density matrix, and refuses those that do not fit."""

from typing import Any

import numpy as np

from ..orbitals.channels import ChannelLayout, is_smeared
from ..orbitals.occupations import electron_counts


def _check_electrons(mf: Any, layout: ChannelLayout, occupations: list[Any]) -> None:
    if any(np.any((own < -1e-8) | (own > layout.max_occupation + 1e-8)) for own in occupations):
        raise ValueError(f"mo_occ must lie between 0 and {layout.max_occupation:g}")
    wanted = electron_counts(mf, layout)
    by_channel = np.array([own.sum() for own in occupations]) * layout.channel_weights
    held = by_channel.reshape(len(wanted), -1).sum(axis=1).tolist()
    if layout.is_restricted_open and not layout.has_kpoints:
        wanted = sorted(mf.nelec, reverse=True)
        held = [np.minimum(occupations[0], 1).sum(), np.maximum(occupations[0] - 1, 0).sum()]
    if not np.allclose(held, wanted, atol=1e-4 if is_smeared(mf) else 1e-6, rtol=0):
        counts = [" + ".join(f"{count:g}" for count in own) for own in (held, wanted)]
        raise ValueError(f"mo_occ holds {counts[0]} electrons, and the system has {counts[1]}: set its charge and spin")


def density_of_orbitals(mf: Any, mo_coeff: Any, mo_occ: Any) -> Any:
    """Build the density matrix. As in PySCF's Newton solver, the mean field supplies whichever is None."""
    mo_coeff = mf.mo_coeff if mo_coeff is None else mo_coeff
    mo_occ = mf.mo_occ if mo_occ is None else mo_occ
    if mo_coeff is None or mo_occ is None:
        raise TypeError("kernel needs mo_coeff and mo_occ together, since the mean field has no orbitals yet")
    layout = ChannelLayout(mf)
    if layout.spins == 2 and not layout.has_kpoints:  # restricted orbitals serve both spins
        if np.ndim(mo_coeff[0]) == 1:
            mo_coeff = mo_coeff, mo_coeff
        if np.ndim(mo_occ[0]) == 0:
            mo_occ = np.minimum(mo_occ, 1), np.maximum(np.subtract(mo_occ, 1), 0)
    coefficients = [np.asarray(own) for own in layout.flatten(mo_coeff)]
    occupations = [np.asarray(own, float) for own in layout.flatten(mo_occ)]
    size = np.shape(mf.get_ovlp())[-1]
    shapes = [(size, *own.shape) for own in occupations]
    is_nested = len(shapes) == len(layout.channel_weights) and all(len(shape) == 2 for shape in shapes)
    if not is_nested or shapes != [own.shape for own in coefficients]:
        raise ValueError(
            f"mo_coeff and mo_occ do not fit {type(mf).__name__}: each spin and k-point needs a matrix of {size} rows, "
            "and an occupation for each of its columns"
        )
    _check_electrons(mf, layout, occupations)
    if len(set(shapes)) == 1:
        return layout.density_matrix(mf, layout.nest(coefficients), layout.nest(occupations))
    return layout.density_matrix(mf, mo_coeff, mo_occ)
