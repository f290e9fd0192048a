"""Unfolds the irreducible k-points' orbitals to the points k - q that exact exchange needs."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.structure import Mesh
from ..stiefel.algebra import Array
from .kpoints import KPoints, keys, regular
from .space_group import Operations


class Image(NamedTuple):
    """A symmetry image of an irreducible k-point's orbitals: psi(Wx + t), or its conjugate."""

    source: int
    kpoint: Array  # the source's
    rotation: Array
    translation: Array
    sign: int  # -1 for time reversal
    shift: Array  # the whole numbers by which the image's k-point exceeds k - q
    spin: Array | None = None  # the matrix that then acts on a spinor's components

    def of(self, miller: Array, coefficients: Array) -> tuple[Array, Array]:
        """Transform the source's Miller indices and plane-wave coefficients to the image's.

        Of spinors, the columns run over the spin and then the band.
        """
        if self.translation.any():
            phases = np.exp(2j * np.pi * (miller + self.kpoint) @ self.translation)
            coefficients = coefficients * phases.astype(coefficients.dtype)[:, None]
        coefficients = coefficients if self.sign > 0 else coefficients.conj()
        if self.spin is not None:
            coefficients = (self.spin @ coefficients.reshape(len(miller), 2, -1)).reshape(coefficients.shape)
        return self.sign * miller @ self.rotation + self.shift, coefficients


class Unfolding:
    """Finds the irreducible k-point and the operation that give each k - q. `flip` also exchanges the spins."""

    def __init__(self, kpoints: KPoints, operations: Operations, qmesh: Mesh, flip: Operations | None = None) -> None:
        self._points, self._operations, self._flip = kpoints.points, operations, flip
        self.qmesh, self.qpoints = qmesh, regular(qmesh, (0, 0, 0)).points
        plain_first = np.argsort((operations.rotations != np.eye(3)).any(axis=(1, 2)), kind="stable")
        self._origins: dict[int, tuple[int, int, int]] = {}  # source, operation and sign
        for sign in (1, -1):
            for operation in plain_first:
                for source, key in enumerate(keys(sign * self._points @ operations.rotations[operation]).tolist()):
                    self._origins.setdefault(key, (source, operation, sign))
        shares = kpoints.weights / np.bincount([source for source, _, _ in self._origins.values()])
        for point, share in zip(self._points, shares, strict=True):
            partners = [self._origins.get(key) for key in keys(point - self.qpoints).tolist()]
            if not all(origin and np.isclose(shares[origin[0]], share, rtol=1e-5) for origin in partners):
                raise ValueError(
                    f"qmesh={qmesh} does not fit the k-points: each k - q must be one of them, with the same weight"
                )

    @property
    def unfolded(self) -> Array:
        """All the k-points that the irreducible ones stand for."""
        rotations = self._operations.rotations
        return np.array([sign * self._points[k] @ rotations[index] for k, index, sign in self._origins.values()])

    def partners(self, kpoint: int) -> list[Image]:
        """Return the image that gives k - q, for each q of the mesh."""
        return self.images_at(self._points[kpoint] - self.qpoints)

    def images_at(self, wanted: Array) -> list[Image]:
        """Return an image at each of these points, which must lie in the stars of the irreducible ones."""
        images = []
        for point, key in zip(wanted, keys(wanted).tolist(), strict=True):
            source, operation, sign = self._origins[key]
            rotation, translation = (part[operation] for part in self._operations)
            images.append(self._image(source, rotation, translation, sign, point))
        return images

    def _image(self, source: int, rotation: Array, translation: Array, sign: int, point: Array) -> Image:
        shift = np.round(sign * self._points[source] @ rotation - point).astype(int)
        return Image(source, self._points[source], rotation, translation, sign, shift)

    @cached_property
    def copies(self) -> list[list[tuple[bool, Image]]]:
        """List, for each k-point, the images that fall on it, and whether each is of the other spin."""
        points, (rotations, translations) = self._points, self._operations
        group = [(False, *operation) for operation in zip(rotations, translations, strict=True)]
        for turn, step in zip(*self._flip, strict=True) if self._flip else ():
            group += [(True, rotation @ turn, rotation @ step + translation) for _, rotation, translation in group]
        signs = (1, -1) if len(points) * len(group) > 1 else (1,)  # else nothing assumes time reversal
        copies, own = [list[tuple[bool, Image]]() for _ in points], keys(points)
        for (flipped, rotation, translation), sign in itertools.product(group, signs):
            for source, target in np.argwhere(keys(sign * points @ rotation)[:, None] == own).tolist():
                if flipped or source == target:
                    copies[target].append((flipped, self._image(source, rotation, translation, sign, points[target])))
        return copies
