"""Reconstructs PAW's all-electron density on a mesh: n = smooth n + sum over atoms of (n1 - smooth n1 + core).

See Blöchl, PRB 50, 17953 (1994). No mesh can integrate the cusp at a nucleus, so the point nearest to it takes the
electrons that the atom's sum over the mesh lacks. The sum of all points then counts the electrons.
"""

import warnings
from collections.abc import Mapping

import numpy as np
from ase.data import atomic_numbers

from ...core.harmonics import solid_harmonics
from ...pseudo import upf
from ...pseudo.description import OneCentre, Pseudopotential
from ...stiefel.algebra import Array
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.grid import Grid
from ..spin import SpinLayout
from ..terms.augmentation import Augmentation

_FAINTEST_CORE = 1e-6  # electrons / bohr^3
_EQUALLY_NEAR = 1e-4  # bohr


def check_paw(pseudos: Mapping[str, Pseudopotential]) -> None:
    """Refuse a system without any PAW file, since no other kind holds all-electron functions."""
    if not any(pseudo.one_centre for pseudo in pseudos.values()):
        kinds = ", ".join(f"{pseudo.name} is {pseudo.kind}" for pseudo in pseudos.values())
        raise ValueError(f"the all-electron density needs PAW files, and {kinds or 'there are no atoms'}")


def _one_centre(pseudo: Pseudopotential) -> OneCentre:
    """Return the radial densities. A pickle of release 0.1.0 lacks the compensation charges, but holds the file."""
    data = pseudo.one_centre
    assert data and pseudo.source
    if data.compensation is None:
        data = upf.from_bytes(pseudo.source.name, pseudo.source.content).one_centre
    assert data
    return data


def _points_near(grid: Grid, fractions: Array, radius: float) -> tuple[Array, Array]:
    """List the points of the periodic mesh within a sphere: their flat indices, and their vectors from its centre."""
    centre, reach = fractions * grid.mesh, radius * np.linalg.norm(grid.reciprocal, axis=1) / (2 * np.pi) * grid.mesh
    axes = [np.arange(int(np.floor(c - r)), int(np.ceil(c + r)) + 1) for c, r in zip(centre, reach, strict=True)]
    box = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    vectors = (box - centre) / grid.mesh @ grid.lattice
    inside = np.einsum("px,px->p", vectors, vectors) <= radius**2
    return np.ravel_multi_index(tuple(box[inside].T), grid.mesh, mode="wrap"), vectors[inside]


def _valence(pseudo: Pseudopotential, occupancies: Array, vectors: Array) -> Array:
    """Evaluate the all-electron partial waves' density, less the smooth ones'. Axes: (spin, point)."""
    data, (pairs, lms, weights) = _one_centre(pseudo), pseudo.multipoles
    differences = (data.charges[0] - data.charges[1] + data.compensation) / data.r**2  # (pair, r)
    amounts, radii = np.tensordot(occupancies, weights, ((1, 2), (1, 2))), np.linalg.norm(vectors, axis=1)
    directions = vectors / np.maximum(radii, data.r[0])[:, None]  # at the nucleus only L = 0 is left
    values = np.zeros((len(occupancies), len(vectors)))
    for lm, harmonic in enumerate(solid_harmonics(int(np.sqrt(lms.max())), directions)):
        for own, radial in zip(values, amounts[:, lms == lm] @ differences[pairs[lms == lm]], strict=True):
            own += harmonic * np.interp(radii, data.r, radial)
    return values


def _add_atom(
    field: Array, grid: Grid, spin: SpinLayout, pseudo: Pseudopotential, fractions: Array, occupancies: Array
) -> None:
    """Add one atom's core and partial waves to `field`, which has the axes (spin, point)."""
    data = _one_centre(pseudo)
    sphere, core = data.r[data.inside - 1], data.cores[0]
    places, vectors = _points_near(grid, fractions, data.r[core > _FAINTEST_CORE].max(initial=sphere))
    radii, values = np.linalg.norm(vectors, axis=1), np.zeros((len(field), len(places)))
    values += spin.without_magnetisation(np.interp(radii, data.r, core))
    values[:, radii <= sphere] += _valence(pseudo, occupancies, vectors[radii <= sphere])
    in_core = np.array([atomic_numbers[pseudo.symbol] - pseudo.charge])
    electrons = np.tensordot(occupancies, pseudo.overlap, 2)[:, None] + spin.without_magnetisation(in_core)
    nearest = radii < radii.min() + _EQUALLY_NEAR
    values[:, nearest] += (electrons / grid.element - values.sum(axis=1, keepdims=True)) / nearest.sum()
    for own, added in zip(field, values, strict=True):
        np.add.at(own, places, added)  # a sphere may overlap its own image


def _smooth_density(ks: KohnSham, density: Density) -> Array:
    """Take the PAW atoms' compensation charges out of the density. Those of ultrasoft atoms stay."""
    term, values = ks.terms.find(Augmentation), density.field.values
    assert term
    pseudos = [ks.projectors.pseudos[index] for index in ks.projectors.augmented]
    of_paw = [own * bool(pseudo.one_centre) for own, pseudo in zip(density.occupancies, pseudos, strict=True)]
    with ks.working():
        nothing = np.zeros((len(values), *ks.basis.smooth_grid.mesh))
        return values - ks.basis.double_grid.to_dense(nothing, term.charge(of_paw, nothing)).values


def all_electron_density(ks: KohnSham, density: Density, refinement: int) -> Array:
    """Return the density with the cores, on a mesh `refinement` times as fine as the dense one. Axes: (spin, *mesh)."""
    model, coarse = ks.model, ks.basis.grid
    check_paw(model.pseudos)
    if others := [kind for kind, pseudo in model.pseudos.items() if not pseudo.one_centre]:
        warnings.warn(
            f"the files of {', '.join(others)} are not PAW, so those atoms keep their smooth density, without a core",
            stacklevel=3,
        )
    first, second, third = (refinement * points for points in coarse.mesh)
    grid = Grid(coarse.lattice, (first, second, third), coarse.cutoff)
    smooth = coarse.to_fourier(_smooth_density(ks, density))[:, coarse.sphere]
    waves = np.zeros((len(smooth), *grid.sphere.shape), complex)
    waves.reshape(len(smooth), -1)[:, grid.flat_index(coarse.sphere_miller)] = smooth
    field = grid.to_real(waves).reshape(-1, grid.size)
    for index, occupancies in zip(ks.projectors.augmented, density.occupancies, strict=True):
        pseudo, atoms = ks.projectors.pseudos[index], ks.projectors.groups[index].atoms
        for place, atom in enumerate(atoms if pseudo.one_centre else ()):
            _add_atom(field, grid, model.spin, pseudo, model.structure.fractions[atom], occupancies[:, place])
    return field.reshape(-1, *grid.mesh)
