"""Adds Grimme's D2 dispersion (J. Comput. Chem. 27, 1787, 2006), a damped sum over pairs of atoms.

E = -s6 sum_pairs sqrt(C6_a C6_b) / r^6 / (1 + exp(-20 (r / (R_a + R_b) - 1))), for r up to a cutoff.
"""

import numpy as np
from ase.data import atomic_numbers

from ...core import checks, d2_parameters
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..electrostatics.ewald import IonEnergy
from ..physics.model import Model
from .base import IonTerm

_STEEPNESS = 20.0
_UNDAMPED = 2.9  # sums of radii, beyond which the damping differs from 1 by less than rounding
_TERMS = 1 << 15  # that are summed at a time
_MOST_IMAGES = 1e8


def _of_atoms(model: Model, name: str) -> Array:
    """Return each atom's c6 or radius: that stated for its species or its element, or else Grimme's."""
    structure, stated = model.structure, model.dispersion_parameters.get(name, {})
    labels = [*atomic_numbers, *structure.kinds]
    if unknown := [key for key in stated if key not in labels]:
        raise ValueError(
            f"{name} in disp_parameters has the key {unknown[0]!r}, which is no element and no atom's species"
            + checks.suggestion(unknown[0], labels)
        )
    known = d2_parameters.BY_ELEMENT[name] | stated
    values = [
        known.get(kind, known.get(symbol)) for kind, symbol in zip(structure.kinds, structure.symbols, strict=True)
    ]
    if None in values:
        raise ValueError(f"d2 has no {name} for {structure.symbols[values.index(None)]}: give it in disp_parameters")
    return np.array(values, float)


def _translations(lattice: Array, reach: float) -> Array:
    """List the lattice's vectors up to a length, the shortest first."""
    counts = np.floor(reach * np.linalg.norm(np.linalg.inv(lattice), axis=0))
    if np.prod(2 * counts + 1) > _MOST_IMAGES:
        raise ValueError(f"the cutoff of d2 spans more than {_MOST_IMAGES:.0e} cells: give a smaller one")
    first, second, third = (np.arange(-n, n + 1)[:, None] * vector for n, vector in zip(counts, lattice, strict=True))
    plane = (second[:, None] + third).reshape(-1, 3)
    vectors = np.concatenate(
        [layer[np.einsum("tx,tx->t", layer, layer) <= reach**2] for layer in (v + plane for v in first)]
    )
    return vectors[np.argsort(np.einsum("tx,tx->t", vectors, vectors))]


def d2_energy(positions: Array, lattice: Array | None, c6: Array, radii: Array, cutoff: float) -> IonEnergy:
    """Sum over the pairs and their images. `c6` includes s6. An isolated system has no lattice."""
    a, b = np.triu_indices(len(positions))
    apart, images = positions[a] - positions[b], np.zeros((1, 3))
    if lattice is not None:
        apart -= (apart @ np.linalg.inv(lattice)).round() @ lattice
        images = _translations(lattice, cutoff + np.linalg.norm(apart, axis=1).max(initial=0))
    strengths, ranges = np.sqrt(c6[a] * c6[b]) * np.where(a == b, 0.5, 1), (radii[a] + radii[b])[:, None]
    # r^2 = |d|^2 + 2 d.T + |T|^2, as one matrix product.
    of_pairs = np.column_stack([np.sum(apart**2, axis=1), 2 * apart, np.ones(len(a))])
    of_images = np.column_stack([np.ones(len(images)), images, np.sum(images**2, axis=1)])
    damped = (_UNDAMPED * ranges.max(initial=0)) ** 2
    energy, moments, by_image = 0.0, np.zeros((len(a), 4)), np.zeros(len(images))
    for piece in bounded_slices(len(images), max(_TERMS // max(len(a), 1), 1)):
        squares = of_pairs @ of_images[piece].T
        inverses = ((squares > 1e-8) & (squares <= cutoff**2)) / np.maximum(squares, 1e-8)
        terms, powers = inverses * inverses * inverses, 6.0
        if squares.min(initial=np.inf) < damped:
            scaled = _STEEPNESS * np.sqrt(abs(squares)) / ranges
            damping = 1 / (1 + np.exp(np.maximum(_STEEPNESS - scaled, -100)))
            terms, powers = terms * damping, powers - scaled * (1 - damping)
        slopes = terms * inverses * powers  # dE/dr over r
        energy -= float(strengths @ terms.sum(axis=1))
        moments += slopes @ of_images[piece, :4]
        by_image[piece] = strengths @ slopes
    moments *= strengths[:, None]
    pulls, forces = moments[:, :1] * apart + moments[:, 1:], np.zeros_like(positions)
    np.subtract.at(forces, a, pulls)
    np.add.at(forces, b, pulls)
    return IonEnergy(energy, forces, apart.T @ pulls + moments[:, 1:].T @ apart + (images.T * by_image) @ images)


class DispersionD2(IonTerm):
    """Adds the D2 energy, which depends on the ions alone."""

    name = "dispersion"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.dispersion is not None and model.dispersion.version == "d2"

    @staticmethod
    def parameters(model: Model) -> tuple[float, Array, Array, float]:
        """Return s6, each atom's C6 and radius, and the cutoff."""
        assert model.dispersion
        stated = model.dispersion_parameters
        s6, cutoff = d2_parameters.scaling(model.dispersion.method, stated), stated.get("cutoff", d2_parameters.CUTOFF)
        return s6, _of_atoms(model, "c6"), _of_atoms(model, "radius"), cutoff

    @classmethod
    def check(cls, model: Model) -> None:
        cls.parameters(model)

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        s6, c6, radii, cutoff = self.parameters(basis.model)
        self.result = d2_energy(basis.poisson.positions, basis.poisson.lattice, s6 * c6, radii, cutoff)
