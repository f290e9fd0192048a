"""Which moves a relaxation may make: those that the fixed atoms, the chosen strains and the symmetry allow."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from ...core.convert import structure_of
from ...io.structures.constraints import free_directions
from ...stiefel.algebra import Array
from ...symmetry import magnetic, space_group
from .strains import in_cartesian

_POINT_TOLERANCE = 2e-4  # Å


def _frame(first: Array, second: Array) -> Array:
    along = first / np.linalg.norm(first)
    across = second - (second @ along) * along
    across /= np.linalg.norm(across)
    return np.array([along, across, np.cross(along, across)])


def _point_group(positions: Array, kinds: Array) -> tuple[Array, Array]:
    """Find a molecule's point group, and how it permutes the atoms. A linear molecule gets a finite subgroup."""
    points = positions - positions.mean(axis=0)
    radii, alike = np.linalg.norm(points, axis=1), np.equal.outer(kinds, kinds)
    if len(points) == 1:
        return np.array([np.eye(3), -np.eye(3)]), np.zeros((2, 1), int)
    first = radii.argmax()
    distances = np.linalg.norm(np.cross(points, points[first]), axis=1) / radii[first]
    ones, others = (points[alike[a] & (abs(radii - radii[a]) < _POINT_TOLERANCE)] for a in (first, distances.argmax()))
    second = points[distances.argmax()]
    if distances.max() < _POINT_TOLERANCE:
        second = _frame(points[first], np.eye(3)[abs(points[first]).argmin()])[1]
        others = np.array([second, -second])
    found = []
    for one, other, hand in itertools.product(ones, others, (1, -1)):
        if (
            abs(one @ other - points[first] @ second) < 4 * _POINT_TOLERANCE * radii[first]
            and np.cross(one, other).any()
        ):
            rotation = _frame(one, other).T * [1, 1, hand] @ _frame(points[first], second)
            misses = np.where(alike, np.linalg.norm((points @ rotation.T)[:, None] - points, axis=2), np.inf)
            if misses.min(axis=1).max() < _POINT_TOLERANCE:
                found.append((rotation, misses.argmin(axis=1)))
    return np.array([rotation for rotation, _ in found]), np.array([images for _, images in found])


class Freedom:
    """Projects forces and stresses. `atoms` is the start, with the moments that the electrons have.

    `field` is the direction of an applied one. Unless the system is `alone`, something else holds it in place.
    """

    def __init__(self, atoms: Atoms, strains: Array | None, symmetric: bool, alone: bool, field: Array | None) -> None:
        self._start, self._strains, self._alone, directions = atoms.copy(), strains, alone, free_directions(atoms)
        self._spins_freely = alone and not atoms.pbc.any() and not atoms.constraints
        self._kept = [*np.unique(directions.round(9), axis=0)], field
        self._crystal: space_group.Symmetry | None = None
        self._molecule: tuple[Array, Array] | None = None
        structure, vectors = structure_of(atoms), atoms.get_initial_magnetic_moments()
        moments = (np.linalg.norm(vectors, axis=1) if vectors.ndim == 2 else vectors).round(6)
        labels = tuple(map(str, zip(structure.kinds, moments, (directions.round(6) + 0).tolist(), strict=True)))
        if symmetric and atoms.pbc.any():
            operations = space_group.operations_of(replace(structure, labels=labels))
            kept = self._respect(in_cartesian(structure.cell, operations.rotations))
            operations = operations.where(kept)
            if structure.has_vector_moments:
                operations = magnetic.spin_group(structure, vectors, True, operations).operations
            self._crystal = space_group.Symmetry(structure, operations)
        elif symmetric:
            rotations, images = _point_group(atoms.positions, np.array([labels.index(label) for label in labels]))
            kept = self._respect(rotations)
            if structure.has_vector_moments:
                kept &= magnetic.keeps_moments(rotations, images, vectors)
            self._molecule = rotations[kept], images[kept]

    def _respect(self, rotations: Array) -> Array:
        """Tell which operations leave the constraints, the free strains and the field as they are."""
        directions, field = self._kept

        def respects(rotation: Array) -> bool:
            pairs: list[Any] = [(rotation @ free, free @ rotation) for free in directions]
            pairs += [] if field is None else [(rotation @ field, field)]
            if self._strains is not None:
                pairs.append((np.kron(rotation, rotation) @ self._strains, self._strains @ np.kron(rotation, rotation)))
            return all(abs(first - second).max() < 1e-3 for first, second in pairs)

        distinct, places = np.unique(rotations.round(6) + 0, axis=0, return_inverse=True)
        return np.array(list(map(respects, distinct)))[places.ravel()]

    @property
    def symmetric(self) -> bool:
        return bool(self._crystal or self._molecule)

    def without_symmetry(self) -> "Freedom":
        return Freedom(self._start, self._strains, False, self._alone, None)

    def forces(self, forces: Array, atoms: Atoms) -> Array:
        """Project forces on the allowed moves. A net force, or a free molecule's torque, is the FFT grid's error."""
        positions = atoms.positions
        if self._alone:
            forces = forces - forces.mean(axis=0)
        if self._spins_freely:
            turns = np.cross(np.eye(3)[:, None], positions - positions.mean(axis=0)).reshape(3, -1)
            forces = forces - (np.linalg.lstsq(turns.T, forces.ravel(), rcond=1e-3)[0] @ turns).reshape(-1, 3)
        if self._crystal:
            forces = self._crystal.forces(forces)
        if self._molecule:
            forces = np.mean(forces[self._molecule[1]] @ self._molecule[0], axis=0)
        return np.einsum("axy,ay->ax", free_directions(atoms), forces)

    def stress(self, stress: Array) -> Array:
        assert self._strains is not None
        return (self._strains @ (self._crystal.stress(stress) if self._crystal else stress).ravel()).reshape(3, 3)
