"""Atoms and their cell, in bohr."""

from dataclasses import dataclass, field

import numpy as np

from ..stiefel.algebra import Array

Mesh = tuple[int, int, int]  # points along each lattice vector, or along each reciprocal one

_CLOSEST_ATOMS = 0.1  # bohr
_LARGEST_COORDINATE = 1e6  # bohr
_FEW_ATOMS = 300


@dataclass(frozen=True, eq=False)
class Structure:
    symbols: tuple[str, ...]
    positions: Array  # (atom, xyz)
    lattice: Array | None = None  # (vector, xyz); None for a molecule
    moments: Array | None = None  # initial magnetic moments in electrons, with axes (atom) or (atom, xyz)
    origin: Array = field(default_factory=lambda: np.zeros(3))  # of the cell, in the user's coordinates
    labels: tuple[str, ...] = ()  # of each atom's species, where an element has several

    def __post_init__(self) -> None:
        wild = ~(abs(self.positions) < _LARGEST_COORDINATE).all(axis=1)
        if wild.any():
            atom = int(np.argmax(wild))
            raise ValueError(f"{self._name(atom)} has a coordinate that is NaN or beyond {_LARGEST_COORDINATE:g} bohr")
        if self.moments is not None and (
            self.moments.shape[1:] not in ((), (3,)) or not np.isfinite(self.moments).all()
        ):
            raise ValueError("initial magnetic moments must be one finite number or one finite vector for each atom")
        if self.lattice is not None:
            if not (abs(self.lattice) < _LARGEST_COORDINATE).all():
                raise ValueError(f"the cell holds NaN or a length beyond {_LARGEST_COORDINATE:g} bohr")
            if abs(np.linalg.det(self.lattice)) <= 1e-6 * np.prod(np.linalg.norm(self.lattice, axis=1)):
                raise ValueError("the cell is singular: its three vectors span no volume")
        self._check_distances()

    def _name(self, atom: int) -> str:
        return f"atom {atom + 1} ({self.symbols[atom]})"

    def _clearly_apart(self) -> bool:
        """Tell quickly that no atoms overlap. False calls for the full search.

        Rounding the fractions finds the image that an atom nearly meets, unless the cell is that thin.
        """
        separations = self.positions[:, None] - self.positions
        if self.lattice is not None:
            inverse = np.linalg.inv(self.lattice)
            if np.linalg.norm(inverse, axis=0).max() > 0.5 / _CLOSEST_ATOMS:
                return False
            separations = separations - (separations @ inverse).round() @ self.lattice
        return np.count_nonzero(np.sum(separations**2, axis=2) < _CLOSEST_ATOMS**2) == len(self.symbols)

    def _check_distances(self) -> None:
        if len(self.symbols) < 2:
            return
        if len(self.symbols) <= _FEW_ATOMS and self._clearly_apart():
            return
        from scipy.spatial import KDTree  # slow to import

        points, owners = self.positions, np.arange(len(self.symbols))
        if self.lattice is not None:
            images = self.fractions % 1 + np.indices((3, 3, 3)).reshape(3, -1, 1).transpose(1, 2, 0) - 1
            reach = _CLOSEST_ATOMS * np.linalg.norm(np.linalg.inv(self.lattice), axis=0)
            near = (abs(images - 0.5) <= 0.5 + reach).all(axis=-1)  # only images beside the cell can overlap
            points, owners = images[near] @ self.lattice, near.nonzero()[1]
        distances, neighbours = KDTree(points).query(points, k=2, distance_upper_bound=_CLOSEST_ATOMS)
        worst = int(np.argmin(distances[:, 1]))
        if distances[worst, 1] < _CLOSEST_ATOMS:
            first, second = sorted(owners[neighbours[worst]])
            raise ValueError(
                f"{self._name(first)} and {self._name(second)} overlap: they are {distances[worst, 1]:.3f} bohr apart"
                + ("" if self.lattice is None else ", counting periodic images")
            )

    @property
    def cell(self) -> Array:
        assert self.lattice is not None
        return self.lattice

    @property
    def fractions(self) -> Array:
        return self.positions @ np.linalg.inv(self.cell)

    @property
    def has_vector_moments(self) -> bool:
        return self.moments is not None and self.moments.ndim == 2

    @property
    def moment_vectors(self) -> Array:
        """The initial moments with axes (atom, xyz). One that is given as a number lies along z."""
        moments = np.zeros(len(self.symbols)) if self.moments is None else self.moments
        return moments if self.has_vector_moments else np.outer(moments, (0.0, 0.0, 1.0))

    @property
    def kinds(self) -> tuple[str, ...]:
        """Return each atom's species."""
        return self.labels or self.symbols

    def species(self) -> dict[str, Array]:
        """Return the indices of the atoms of each species."""
        return {kind: np.flatnonzero([k == kind for k in self.kinds]) for kind in dict.fromkeys(self.kinds)}

    def elements(self) -> dict[str, str]:
        """Return the element of each species."""
        return dict(zip(self.kinds, self.symbols, strict=True))
