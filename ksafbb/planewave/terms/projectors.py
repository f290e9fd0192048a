"""The nonlocal part of the pseudopotentials: A = sum_p strength_p |p><p|."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np

from ...common.structure import Structure
from ...pseudo.gth import Pseudopotential, solid_harmonics
from ...stiefel.algebra import Algebra, Array, adjoint
from ..space.basis import AtomCentred, Basis, write_side_by_side
from .base import COMPLEX_STEP, OrbitalTerm

Rows = Callable[[slice], Array]  # gives some rows of the matrix of projectors


def _ls(pseudo: Pseudopotential) -> list[int]:
    return [p.l for p in pseudo.projectors for _ in range(2 * p.l + 1)]


def count_projectors(structure: Structure, pseudos: Mapping[str, Pseudopotential]) -> int:
    return sum(len(_ls(pseudos[symbol])) for symbol in structure.symbols)


class NonlocalPseudopotential(OrbitalTerm):
    """Unless `store` is set, the projectors are built anew for each chunk of rows, and take no memory."""

    name = "nonlocal"

    def __init__(
        self, structure: Structure, pseudos: Mapping[str, Pseudopotential], algebra: Algebra, store: bool
    ) -> None:
        self._structure, self._algebra, self._store = structure, algebra, store
        self._volume = abs(np.linalg.det(structure.cell))
        self._species = [(pseudos[s], atoms) for s, atoms in structure.species().items() if pseudos[s].projectors]
        columns = [
            (p.strength, atom)
            for pseudo, atoms in self._species
            for p in pseudo.projectors
            for _ in range(2 * p.l + 1)
            for atom in atoms
        ]
        self._strengths = np.array([strength for strength, _ in columns])
        self._atoms = np.array([atom for _, atom in columns], int)
        self._cache: dict[Basis, tuple[np.dtype, Rows]] = {}

    def release(self) -> None:
        self._cache = {}

    def _forms(self, pseudo: Pseudopotential, vectors: Array) -> Array:
        squares = np.einsum("gx,gx->g", vectors, vectors)
        forms = [p.radial(squares)[:, None] * solid_harmonics(p.l, vectors) for p in pseudo.projectors]
        return 4 * np.pi / np.sqrt(self._volume) * np.hstack(forms)

    def _builder(self, basis: Basis, dtype: np.dtype, forms: Callable[[Pseudopotential], Array], dl: int = 0) -> Rows:
        fractions = self._structure.fractions
        groups = [
            AtomCentred(basis, fractions[atoms], forms(pseudo), [l + dl for l in _ls(pseudo)])
            for pseudo, atoms in self._species
        ]
        return lambda rows: write_side_by_side(
            groups, rows, np.empty((len(basis.kinetic[rows]), len(self._atoms)), dtype)
        )

    def _projectors(self, basis: Basis, x: Array) -> Rows:
        if basis not in self._cache or self._cache[basis][0] != x.dtype:
            self._cache.pop(basis, None)
            build = self._builder(basis, x.dtype, lambda pseudo: self._forms(pseudo, basis.vectors))
            if self._store:
                stored = np.empty((len(x), len(self._atoms)), x.dtype)
                self._algebra.over_rows(lambda rows: np.copyto(stored[rows], build(rows)), stored)
            self._cache[basis] = x.dtype, stored.__getitem__ if self._store else build
        return self._cache[basis][1]

    def _overlaps(self, projectors: Rows, x: Array) -> Array:
        """<p|x_i>, with axes (projector, orbital)."""
        return adjoint(self._algebra.sum_over_rows(lambda rows: adjoint(x[rows]) @ projectors(rows), x))

    def apply(self, basis: Basis, x: Array, out: Array) -> Array:
        if not self._species:
            return np.zeros(x.shape[1])
        projectors = self._projectors(basis, x)
        overlaps = self._overlaps(projectors, x)
        weighted = (self._strengths[:, None] * overlaps).astype(x.dtype)

        def task(rows: slice) -> None:
            out[rows] += projectors(rows) @ weighted

        self._algebra.over_rows(task, x)
        return self._strengths @ abs(overlaps) ** 2

    def _changes(self, weighted: Array, derivatives: Rows, x: Array) -> Array:
        """dE from each projector, given its derivative."""
        return 2 * np.einsum("pi,pi->p", weighted.conj(), self._overlaps(derivatives, x)).real

    def _weighted_overlaps(self, basis: Basis, x: Array, occupations: Array) -> Array:
        return self._strengths[:, None] * self._overlaps(self._projectors(basis, x), x) * occupations

    def forces(self, basis: Basis, x: Array, occupations: Array) -> Array | float:
        if not self._species:
            return 0.0
        weighted = self._weighted_overlaps(basis, x, occupations)

        def along(q: Array) -> Array:  # d/dR brings down -i(k + G)
            moved = self._builder(basis, x.dtype, lambda pseudo: self._forms(pseudo, basis.vectors) * q[:, None], dl=1)
            return -np.bincount(self._atoms, self._changes(weighted, moved, x), len(self._structure.symbols))

        return np.transpose([along(q) for q in basis.vectors.T])

    def strain_derivative(self, basis: Basis, x: Array, occupations: Array) -> Array:
        result = np.zeros((3, 3))
        if not self._species:
            return result
        weighted = self._weighted_overlaps(basis, x, occupations)

        def component(a: int, b: int) -> float:
            vectors = basis.vectors.astype(complex)
            vectors[:, a] -= 1j * COMPLEX_STEP * basis.vectors[:, b]  # q -> (1 - strain) q
            strained = self._builder(basis, x.dtype, lambda pseudo: self._forms(pseudo, vectors).imag / COMPLEX_STEP)
            return self._changes(weighted, strained, x).sum()

        for a, b in itertools.combinations_with_replacement(range(3), 2):
            result[a, b] = result[b, a] = component(a, b)
        energy = self._changes(weighted, self._projectors(basis, x), x).sum() / 2
        return result - energy * np.eye(3)  # from the 1 / sqrt(volume) in each projector
