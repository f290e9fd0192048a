"""The k-point mesh, reduced by time reversal and by the crystal's symmetry.

Only operations that map the real-space mesh onto itself are symmetries of the discretised energy. Using no others
makes the energy the same with symmetry and without.
"""

import warnings
from typing import NamedTuple

import numpy as np
import spglib
from scipy.spatial import KDTree

from ...common.structure import Structure
from ...stiefel.algebra import Array
from .grid import Mesh

_TOLERANCE = 1e-5  # bohr


class Operation(NamedTuple):
    """Fractional coordinates x -> rotation x + translation."""

    rotation: Array
    translation: Array


_IDENTITY = Operation(np.eye(3, dtype=int), np.zeros(3))


def _is_whole(array: Array, tolerance: Array | float = 1e-9) -> bool:
    return bool((abs(array - np.round(array)) <= tolerance).all())


def _on_mesh(matrix: Array, mesh: Mesh) -> Array:
    """The matrix as it acts on the indices of a mesh."""
    return matrix * np.divide.outer(mesh, mesh)


def find_operations(structure: Structure, mesh: Mesh, kmesh: Mesh) -> list[Operation]:
    moments = np.zeros(len(structure.symbols)) if structure.moments is None else structure.moments.round(6)
    kinds = list(zip(structure.symbols, moments, strict=True))
    cell = structure.cell.tolist(), structure.fractions.tolist(), [kinds.index(kind) for kind in kinds]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib's notice about its global error handling
        found = spglib.get_symmetry(cell, _TOLERANCE)
    if found is None:
        return [_IDENTITY]
    slack = _TOLERANCE * np.array(mesh) / np.linalg.norm(structure.cell, axis=1)
    return [
        Operation(rotation, translation)
        for rotation, translation in zip(found["rotations"], found["translations"], strict=True)
        if _is_whole(_on_mesh(rotation, mesh))
        and _is_whole(translation * mesh, slack)
        and _is_whole(_on_mesh(rotation.T, kmesh))
    ]


def _images(matrix: Array, shift: Array, mesh: Mesh) -> Array:
    """Where x -> matrix x + shift takes each point of a mesh, as flat indices."""
    i, j, k = np.ix_(*(np.arange(n) for n in mesh))
    rows = zip(_on_mesh(matrix, mesh).round().astype(int), (shift * mesh).round().astype(int), mesh, strict=True)
    a, b, c = ((row[0] * i + row[1] * j + offset + row[2] * k) % n for row, offset, n in rows)
    return ((a * mesh[1] + b) * mesh[2] + c).ravel()


class Symmetry:
    def __init__(self, structure: Structure, mesh: Mesh, operations: list[Operation] | None) -> None:
        operations = operations or [_IDENTITY]
        self._structure, self._mesh = structure, mesh
        # The group is the product of these two lists, so averaging over each in turn averages over it.
        self._translations = [op for op in operations if (op.rotation == _IDENTITY.rotation).all()]
        self._rotations = list({op.rotation.tobytes(): op for op in reversed(operations)}.values())
        self._orbits: Array | None = None

    @property
    def order(self) -> int:
        return len(self._translations) * len(self._rotations)

    def kpoints(self, kmesh: Mesh) -> tuple[Array, Array]:
        """The irreducible points of a mesh that contains Gamma, in reciprocal coordinates, and their weights."""
        images = [_images(sign * op.rotation.T, np.zeros(3), kmesh) for op in self._rotations for sign in (1, -1)]
        first, counts = np.unique(np.min(images, axis=0), return_counts=True)
        points = np.transpose(np.unravel_index(first, kmesh)) / kmesh
        return points - (points > 0.5), counts / counts.sum()

    def field(self, fields: Array) -> Array:
        """The average over the group, for axes (spin, *mesh). It is its own adjoint."""
        if self.order == 1:
            return fields
        if self._orbits is None:
            labels = np.arange(fields[0].size)
            for op in self._translations + self._rotations:
                labels = np.minimum(labels, labels[_images(*op, self._mesh)])
            self._orbits = np.unique(labels, return_inverse=True)[1]
        sizes = np.bincount(self._orbits)
        means = [(np.bincount(self._orbits, field.ravel()) / sizes).astype(fields.dtype) for field in fields]
        return np.take(means, self._orbits, axis=1).reshape(fields.shape)

    def _cartesian(self, op: Operation) -> Array:
        return self._structure.cell.T @ op.rotation @ np.linalg.inv(self._structure.cell.T)

    def forces(self, forces: Array) -> Array:
        if self.order == 1:
            return forces
        fractions = self._structure.fractions
        tree = KDTree(fractions % 1 % 1, boxsize=1)  # the first remainder can round up to 1
        for operations in (self._translations, self._rotations):
            images = (tree.query(fractions @ op.rotation.T + op.translation)[1] for op in operations)
            forces = np.mean(
                [forces[i] @ self._cartesian(op) for op, i in zip(operations, images, strict=True)], axis=0
            )
        return forces

    def stress(self, stress: Array) -> Array:
        return np.mean([r @ stress @ r.T for r in map(self._cartesian, self._rotations)], axis=0)
