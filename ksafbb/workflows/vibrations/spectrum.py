"""Computes the dispersion, the density of states and the harmonic free energy. Frequencies are in 1/cm."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from ase import units

from ...core.convert import BOHR
from ...core.structure import Mesh, Structure
from ...planewave.postprocess import broadening
from ...stiefel.algebra import Array
from ...symmetry.band_paths import Path
from ...symmetry.kmesh_choice import Sample, on_mesh
from ...symmetry.kpoints import mesh_for_spacing

_PER_THZ = 33.35641  # 1/cm
_SPACINGS = {0: 1.0, 1: 0.002, 2: 0.01, 3: 0.04}  # 1/bohr between the q-points, by the number of periodic axes
_BATCH = 10**6  # entries of the eigenvectors that are held at once
_BINS, _MOLECULAR_WIDTH = 500, 10.0  # about as many up to the highest frequency; 1/cm
_SOFTEST = 1.0  # a mode below it, such as a translation, adds nothing to the free energy
_TEMPERATURES = np.arange(0.0, 1001.0, 10.0)  # K


def frequencies_at(phonon: Any, qpoints: Any, direction: Array | None = None) -> Array:
    """Return the sorted frequencies, with imaginary ones as negative. Gamma is approached along `direction`."""
    phonon.run_qpoints(np.array(qpoints, float), nac_q_direction=direction)
    return np.sort(phonon.qpoints.frequencies) * _PER_THZ


def dispersion(phonon: Any, path: Path) -> dict[str, Any]:
    """Solve the modes along a path. Gamma comes twice where the path goes through it, since LO modes may jump there."""
    through = [i for i in range(1, len(path.points) - 1) if not path.points[i].any() and not {i, i + 1} & {*path.jumps}]
    indices = np.sort([*range(len(path.points)), *through])
    points = path.points[indices]
    jumps = np.searchsorted(indices, path.jumps).tolist()
    breaks = sorted([0, *jumps, *(np.searchsorted(indices, through) + 1), len(indices)])
    frequencies = []
    for start, end in itertools.pairwise(breaks):
        branch = points[start:end]
        found = frequencies_at(phonon, branch)
        for place in np.flatnonzero(~branch.any(axis=1)) if len(branch) > 1 else ():
            direction = branch[place - 1 if place else 1]
            found[place] = frequencies_at(phonon, branch[[place]], direction if direction.any() else None)[0]
        frequencies.append(found)
    return {
        "path": path.describe(),
        "labels": [path.names.get(index, "") for index in indices],
        "jumps": jumps,
        "qpoints": points,
        "distances": path.distances[indices] / BOHR,
        "frequencies": np.vstack(frequencies),
    }


class Modes(NamedTuple):
    """Holds the modes at the irreducible points of a mesh."""

    mesh: Mesh
    sample: Sample
    frequencies: Array  # (q-point, mode)
    shares: Array  # of each element in each mode: (q-point, mode, element)


def modes_on_mesh(phonon: Any, structure: Structure, periodic: Array) -> Modes:
    """Solve the modes on a dense mesh through Gamma."""
    counts = mesh_for_spacing(structure.cell, _SPACINGS[periodic.sum()])
    mesh: Any = tuple(np.where(periodic, np.maximum(np.add(counts, np.mod(counts, 2)), 4), 1).tolist())
    # A supercell with less symmetry than its cell passes that on to the force constants.
    repeats = np.diag(phonon.supercell_matrix)
    rotations = (phonon.symmetry.pointgroup_operations * repeats[:, None] / repeats).round(6)
    sample = on_mesh(mesh, (0, 0, 0), rotations[(rotations % 1 == 0).all(axis=(1, 2))].astype(int))
    members = np.repeat(np.equal.outer(list(dict.fromkeys(structure.symbols)), structure.symbols), 3, axis=1)
    batches = min(1 + len(sample.points) * members.shape[1] ** 2 // _BATCH, len(sample.points))
    frequencies, shares = [], []
    for points in np.array_split(sample.points, batches):
        phonon.run_qpoints(points, with_eigenvectors=True)
        frequencies.append(phonon.qpoints.frequencies * _PER_THZ)
        shares.append((members @ abs(phonon.qpoints.eigenvectors) ** 2).swapaxes(1, 2))
    return Modes(mesh, sample, np.vstack(frequencies), np.concatenate(shares))


def density_of_states(modes: Modes, structure: Structure) -> dict[str, Any]:
    """Count the modes per cell and 1/cm, in all and by element: by linear tetrahedra, or a molecule's by Gaussians."""
    is_molecule = max(modes.mesh) == 1
    span = max(float(np.ptp(modes.frequencies)), 1.0)
    width = min(2.0, 2.0 ** round(np.log2(span / _BINS)))  # of a bin
    margin = np.ceil(broadening.TAILS * _MOLECULAR_WIDTH / width) + 2 if is_molecule else 2
    lowest = np.floor(modes.frequencies.min() / width) - margin
    levels = modes.frequencies / width - lowest
    if is_molecule:
        broaden = broadening.gaussians(modes.sample.weights, _MOLECULAR_WIDTH / width)
    else:
        broaden = broadening.tetrahedra(modes.sample, np.linalg.inv(structure.cell).T)
    bins = int(levels.max() + margin)
    shares = modes.shares * (abs(modes.frequencies) > _SOFTEST)[..., None] if is_molecule else modes.shares
    parts = broadening.histogram(broaden, levels, shares, bins) / width
    return {
        "frequencies": (lowest + 0.5 + np.arange(bins)) * width,
        "total": parts.sum(axis=0),
        "elements": dict(zip(dict.fromkeys(structure.symbols), parts, strict=True)),
    }


def thermodynamics(modes: Modes) -> dict[str, Any]:
    """Sum the free energy, the entropy and the heat capacity of harmonic oscillators, per cell, in eV and eV/K."""
    is_counted = modes.frequencies > _SOFTEST
    quanta = modes.frequencies[is_counted] * units.invcm
    weights = np.broadcast_to(modes.sample.weights[:, None], is_counted.shape)[is_counted]
    zero_point = weights @ quanta / 2
    rows = [(zero_point, 0.0, 0.0)]
    for temperature in _TEMPERATURES[1:]:
        x = np.minimum(quanta / (units.kB * temperature), 300.0)
        bose, logarithm = 1 / np.expm1(x), np.log1p(-np.exp(-x))
        free_energy = zero_point + units.kB * temperature * weights @ logarithm
        rows.append(
            (free_energy, units.kB * weights @ (x * bose - logarithm), units.kB * weights @ (x**2 * bose * (1 + bose)))
        )
    return {"temperatures": _TEMPERATURES} | dict(
        zip(("free_energy", "entropy", "heat_capacity"), np.transpose(rows), strict=True)
    )
