"""The orbitals at k - q, for each q of a mesh, from those at the irreducible k-points."""

from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Array
from .grid import Mesh
from .kpoints import KPoints, keys, regular
from .symmetry import Operations


class Image(NamedTuple):
    """psi(Wx + t) of an irreducible k-point's orbitals, or its conjugate."""

    source: int
    kpoint: Array  # the source's
    rotation: Array
    translation: Array
    sign: int  # -1 for time reversal
    shift: Array  # the whole numbers by which the image's k-point exceeds k - q

    def of(self, miller: Array, coefficients: Array) -> tuple[Array, Array]:
        if self.translation.any():
            phases = np.exp(2j * np.pi * (miller + self.kpoint) @ self.translation)
            coefficients = coefficients * phases.astype(coefficients.dtype)[:, None]
        return self.sign * miller @ self.rotation + self.shift, coefficients if self.sign > 0 else coefficients.conj()


class Unfolding:
    def __init__(self, kpoints: KPoints, operations: Operations, qmesh: Mesh) -> None:
        self._points, self._operations = kpoints.points, operations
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

    def partners(self, kpoint: int) -> list[Image]:
        """One for each q."""
        images, wanted = [], self._points[kpoint] - self.qpoints
        for point, key in zip(wanted, keys(wanted).tolist(), strict=True):
            source, operation, sign = self._origins[key]
            rotation, translation = (part[operation] for part in self._operations)
            shift = np.round(sign * self._points[source] @ rotation - point).astype(int)
            images.append(Image(source, self._points[source], rotation, translation, sign, shift))
        return images
