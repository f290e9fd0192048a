"""Which moves a relaxation may make: those that the fixed atoms, the chosen strains and the symmetry allow."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from ..common.convert import structure_of
from ..planewave.properties.sampling import periodic_axes
from ..planewave.space import symmetry
from ..stiefel.algebra import Array

_POINT_TOLERANCE = 2e-4  # Å
_X, _Y, _Z = (np.diag(axis) for axis in np.eye(3))
_SHEARS = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(np.eye(3), 2)]  # xy, xz, yz
# By pw.x's names for cell_dofree.
_STRAINS = {
    "all": [_X, _Y, _Z, *_SHEARS],
    "shape": [_X - _Y, _Y - _Z, *_SHEARS],
    "volume": [np.eye(3)],
    "2dxy": [_X, _Y, _SHEARS[0]],
    "2dshape": [_X - _Y, _SHEARS[0]],
    # Those that keep a kind of lattice, on pw.x's axes.
    "axis z": [_X + _Y, _Z],
    "axis 111": [np.eye(3), np.ones((3, 3))],
    "monoclinic c": [_X, _Y, _Z, _SHEARS[0]],
    "monoclinic b": [_X, _Y, _Z, _SHEARS[1]],
    **{
        name: [np.diag(np.eye(3)["xyz".index(axis)]) for axis in name]
        for name in ("x", "y", "z", "xy", "xz", "yz", "xyz")
    },
}


def _onto(vectors: Sequence[Array] | Array) -> Array:
    """The projector onto their span."""
    columns = np.reshape(vectors, (len(vectors), -1)).T
    return columns @ np.linalg.pinv(columns, 1e-6)


def _cartesian(cell: Array, rotations: Array) -> Array:
    return cell.T @ rotations @ np.linalg.inv(cell.T)


def free_strains(atoms: Atoms, kind: str) -> Array:
    """A projector on a strain's nine components. "periodic" leaves a vacuum alone, and "ibrav" the kind of lattice."""
    cell, every = atoms.cell.array, _STRAINS["all"]
    if kind == "ibrav":
        turns = _cartesian(cell, symmetry.lattice_rotations(structure_of(atoms).cell))
        return _onto([np.mean(turns @ strain @ turns.swapaxes(1, 2), axis=0) for strain in every])
    if kind == "periodic":
        if not (periodic := periodic_axes(structure_of(atoms))).any():
            raise ValueError("this cell is a molecule's box, with vacuum on all sides, and cannot be relaxed")
        return _onto([_onto(cell[periodic]) @ strain @ _onto(cell[periodic]) for strain in every])
    return _onto(_STRAINS[kind])


def free_directions(atoms: Atoms) -> Array:
    """For each atom, the orthogonal projector onto the moves that its constraints allow.

    They are asked about moves, since FixScaled's projection of a force is wrong in an oblique cell.
    """
    if not atoms.constraints:
        return np.tile(np.eye(3), (len(atoms), 1, 1))
    trials = atoms.positions + np.eye(3)[:, None]
    for constraint, trial in itertools.product(atoms.constraints, trials):
        constraint.adjust_positions(atoms, trial)
    moves = (trials - atoms.positions).round(10)
    return np.array([_onto(own) for own in moves.swapaxes(0, 1)])


def _frame(first: Array, second: Array) -> Array:
    along = first / np.linalg.norm(first)
    across = second - (second @ along) * along
    across /= np.linalg.norm(across)
    return np.array([along, across, np.cross(along, across)])


def _point_group(positions: Array, kinds: Array) -> tuple[Array, Array]:
    """A molecule's rotations and reflections, and the atom on which each puts each. A line gets a finite subgroup."""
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
        self._crystal: symmetry.Symmetry | None = None
        self._molecule: tuple[Array, Array] | None = None
        structure, moments = structure_of(atoms), atoms.get_initial_magnetic_moments().round(6)
        labels = tuple(map(str, zip(structure.kinds, moments, (directions.round(6) + 0).tolist(), strict=True)))
        if symmetric and atoms.pbc.any():
            operations = symmetry.space_group(replace(structure, labels=labels))
            kept = self._respect(_cartesian(structure.cell, operations.rotations))
            self._crystal = symmetry.Symmetry(structure, operations.where(kept))
        elif symmetric:
            rotations, images = _point_group(atoms.positions, np.array([labels.index(label) for label in labels]))
            self._molecule = rotations[kept := self._respect(rotations)], images[kept]

    def _respect(self, rotations: Array) -> Array:
        """Which of them leave the constraints, the free strains and the field as they are."""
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
        """At the geometry of `atoms`. A net force, or a free molecule's torque, comes from the mesh alone."""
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
