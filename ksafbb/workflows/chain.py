"""What a pw.x job takes from the last job with its outdir and prefix."""

import os
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.structure import Structure
from ..io.task import Task
from ..parallel.processes import world
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.physics.settings import Settings
from ..stiefel.algebra import Array

# The settings that a job for bands must share with its ground state, and pw.x's words for them.
_MUST_AGREE = {
    "ecut": "ecutwfc",
    "density_cutoff": "ecutrho",
    "xc": "the functional",
    "charge": "tot_charge",
    "polarised": "nspin",
    "noncollinear": "noncolin",
    "spin_orbit": "lspinorb",
    "hubbard": "Hubbard U",
    "hubbard_projectors": "the Hubbard projectors",
    "hubbard_j0": "Hubbard J0",
    "hubbard_alpha": "Hubbard alpha",
    "hubbard_beta": "Hubbard beta",
    "hubbard_v": "Hubbard V",
    "isolated": "assume_isolated",
    "sawtooth": "the sawtooth field",
}
_MOVED = 1e-4  # bohr


def has_earlier_job(task: Task) -> bool:
    """Tell whether the job's outdir holds a checkpoint with its prefix."""
    path = task.checkpoint
    return path is not None and world().on_first(lambda: os.path.isfile(path))


def _earlier_structure(mean_field: PlaneWaveKS, task: Task, keywords: str, instead: str) -> Structure | None:
    """Read the last job's structure, or warn that there is none."""
    if not task.checkpoint or not has_earlier_job(task):
        warnings.warn(f"{keywords} finds no earlier job in {task.checkpoint}, so {instead}", stacklevel=3)
        return None
    structure, _ = checkpointing.saved_problem(Path(task.checkpoint))
    if structure.symbols != mean_field.structure.symbols:
        raise ValueError(f"{keywords} asks for the job in {task.checkpoint}, which has other atoms")
    return structure


def move_to(mean_field: PlaneWaveKS, positions: Array, cell: Array) -> None:
    """Give a mean field another geometry, in bohr."""
    mean_field.redefine(replace(mean_field.structure, positions=positions, lattice=cell), mean_field.settings)


def geometry_to_take(task: Task, own_cell: Array, positions: Array, cell: Array) -> tuple[Array, Array]:
    """Adapt the last job's positions and cell, in bohr. As in pw.x, a restart keeps its own cell if that is fixed."""
    if not task.restart or task.calculation == "vc-relax" or abs(own_cell - cell).max() < _MOVED:
        return positions, cell
    warnings.warn(
        "restart_mode='restart' keeps this input's cell, as in pw.x, and takes the last job's crystal coordinates",
        stacklevel=3,
    )
    return positions @ np.linalg.solve(cell, own_cell), own_cell


def take_earlier_geometry(mean_field: Any, task: Task) -> bool:
    """Move the atoms and the cell to those of the last job, if the input says so. Returns whether it did."""
    if not task.positions_from_file or not isinstance(mean_field, PlaneWaveKS):
        return False
    keywords = "restart_mode='restart'" if task.restart else "ion_positions='from_file'"
    if earlier := _earlier_structure(mean_field, task, keywords, "the input's positions are used"):
        move_to(mean_field, *geometry_to_take(task, mean_field.structure.cell, earlier.positions, earlier.cell))
    return earlier is not None


def take_earlier_orbitals(mean_field: Any, task: Task) -> None:
    """Start from the last job's orbitals, if the input says so and init_guess does not say otherwise."""
    is_asked = task.starts_from_file and isinstance(mean_field, PlaneWaveKS) and mean_field.init_guess is None
    if is_asked and _earlier_structure(mean_field, task, "startingpot or startingwfc='file'", "it starts from atoms"):
        mean_field.init_guess = task.checkpoint


def check_same_exchange(saved: Settings, stated: Mapping[str, Any], source: str) -> None:
    """Refuse a job for bands that states another treatment of exact exchange than its ground state has."""
    own: dict[str, tuple[str, Any]] = {
        "qmesh": ("nqx", saved.exchange_mesh),
        "exxdiv": ("exxdiv_treatment", saved.exxdiv or "gygi-baldereschi"),
        "gamma_extrapolation": ("x_gamma_extrapolation", saved.extrapolates),
        "ecut_exchange": ("ecutfock", saved.ecut_exchange or 4 * saved.ecut),
    }
    if differing := [word for key, (word, value) in own.items() if not np.array_equal(stated.get(key, value), value)]:
        raise ValueError(f"the ground state in {source} differs from this job in {', '.join(differing)}: state its own")


def check_same_job(saved: PlaneWaveKS, wanted: PlaneWaveKS, path: str, flags: Collection[str]) -> None:
    """Refuse a job for bands whose input, or one of whose `flags`, contradicts the saved ground state."""
    compared = {name: name for name in flags if name not in ("pseudo", "ecut", "ecut_density")} | _MUST_AGREE
    if wanted.settings.spin is not None:
        compared["spin"] = "tot_magnetization"

    def traits(run: PlaneWaveKS) -> dict[str, Any]:
        pseudos = run.settings.pseudopotentials(run.structure).values()
        return {
            "the atoms": run.structure.symbols,
            **{word: getattr(run.settings, name) for name, word in compared.items()},
            "the pseudopotentials": [pseudo.identity for pseudo in pseudos],
        }

    if differing := [word for word, value in traits(wanted).items() if value != traits(saved)[word]]:
        raise ValueError(
            f"the ground state in {path} differs from this job in {', '.join(differing)}: run its scf again"
        )
    old, new = saved.structure, wanted.structure
    if max(abs(old.positions - new.positions).max(), abs(old.cell - new.cell).max()) > _MOVED:
        warnings.warn(f"the positions and the cell are those in {path}, as in pw.x, and not this input's", stacklevel=2)
