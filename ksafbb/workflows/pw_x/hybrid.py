"""Finds the filled orbitals that an nscf or a bands job with a hybrid needs, beside the density."""

from pathlib import Path

import numpy as np

from ...io.pw_save.folder import SavedDensity
from ...parallel.processes import world
from ...planewave.calculation.export import saved_density
from ...planewave.calculation.mean_field import PlaneWaveKS
from ...planewave.energy.kohn_sham import KohnSham
from ...planewave.espresso.filled_orbitals import from_folder
from ...planewave.postprocess.exchange_off_mesh import FilledOrbitals
from ..ground_state import load_ground_state
from .outdir import EarlierGroundState, Outdir


def _of_result(result: PlaneWaveKS, ks: KohnSham) -> FilledOrbitals:
    own, wanted = (each.basis.settings for each in (result._ks, ks))
    if result._ks.model.functional.exact != ks.model.functional.exact or own.ecut != wanted.ecut:
        raise ValueError("its ground state has another functional, or another ecutwfc")
    return FilledOrbitals(result._ks, result._ground.orbitals.coefficients, result._ground.orbitals.occupations)


def _result_with(saved: SavedDensity, checkpoint: Path, alat: float) -> PlaneWaveKS | None:
    """Open the checkpoint, if it holds the ground state of this density."""
    if not world().on_first(checkpoint.is_file):
        return None
    result = load_ground_state(str(checkpoint), {})
    result.kernel()  # which takes no step
    ours, theirs = (density.charge.on_whole_sphere() for density in (saved_density(result, alat), saved))
    if ours.values.shape != theirs.values.shape:
        return None
    first, second = (own.values[:, np.lexsort(own.miller.T)] for own in (ours, theirs))
    return result if np.allclose(first, second, atol=1e-7) else None


def filled_orbitals(
    ks: KohnSham, outdir: Outdir, earlier: EarlierGroundState, saved: SavedDensity, alat: float
) -> FilledOrbitals:
    """Take them from prefix.save, or from the scf job's checkpoint, which a later job leaves as it is."""
    try:
        if not earlier.job:
            return _of_result(earlier.result, ks)
        try:
            return from_folder(ks, earlier.job)
        except ValueError:
            if result := _result_with(saved, outdir.checkpoint, alat):
                return _of_result(result, ks)
            raise
    except ValueError as error:
        raise ValueError(
            f"exact exchange needs the filled orbitals of the ground state, which {earlier.source} cannot give, since "
            f"{error}: run the scf job again with this functional"
        ) from None
