"""Reads the orbitals that make a hybrid's exchange operator from the prefix.save of its ground state."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ...io.pw_input.corrections import DIVERGENCES
from ...io.pw_save.reader import SavedJob
from ...symmetry.espresso import find_images
from ..energy.kohn_sham import KohnSham
from ..postprocess.exchange_off_mesh import FilledOrbitals
from .start import on_our_waves


def _ground_state(ks: KohnSham, job: SavedJob) -> KohnSham:
    """Discretise the model at the folder's k-points, with its treatment of exchange."""
    if not job.exchange or not ks.model.functional.exact:
        raise ValueError("its ground state is not a hybrid's")
    share, exchange = ks.model.functional.exact, job.exchange
    if not np.allclose((share.full + share.short, share.omega), (exchange.fraction, exchange.screening), atol=1e-6):
        raise ValueError("its ground state has another fraction of exact exchange, or another screening")
    if exchange.divergence not in DIVERGENCES:
        raise ValueError(f"exxdiv_treatment={exchange.divergence!r:.40} is not supported")
    changes: dict[str, Any] = {
        "kmesh": None,
        "kshift": None,
        "kpoints": np.column_stack([job.kpoints, job.weights]).tolist(),
        "symmetry": not job.nosym,
        "qmesh": exchange.qmesh,
        "exxdiv": DIVERGENCES[exchange.divergence],
        "gamma_extrapolation": exchange.gamma_extrapolation,
        "ecut_exchange": exchange.cutoff if 0 < exchange.cutoff < 4 * ks.basis.settings.ecut else None,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the job gives them
        return KohnSham.of(ks.model.structure, replace(ks.basis.settings, **changes), flips=False)


def from_folder(ks: KohnSham, job: SavedJob) -> FilledOrbitals:
    """Read the filled orbitals for a job with the model of `ks`. A ValueError says what the folder lacks."""
    if job.is_spectrum:
        raise ValueError("an nscf or bands job has replaced the ground state's orbitals")
    ground, coefficients, occupations = _ground_state(ks, job), [], []
    basis, capacity = ground.basis, ground.model.electrons.capacity
    if job.spins != ground.model.spin.channels or job.occupations.shape != job.levels.shape:
        raise ValueError("it lacks the occupations of this job's spins")
    images = find_images(job.kpoints, basis.symmetry.operations, basis.kpoints.points)
    for spin, k in basis.channels:
        image = images[k]
        orbitals = image and job.orbitals(spin, image.source)
        if not image or not orbitals or len(orbitals.values) != job.levels.shape[2]:
            raise ValueError("it holds no orbitals")
        if abs(len(orbitals.miller) / len(basis.millers[k]) - 1) > 0.01:
            raise ValueError("its orbitals have another ecutwfc")
        coefficients.append(on_our_waves(*image.of(orbitals.miller, orbitals.values.T), basis.millers[k]))
        occupations.append(capacity * job.occupations[spin, image.source])
    return FilledOrbitals(ground, coefficients, occupations)
