"""DFT+U in Dudarev's form (PRB 57, 1505, 1998): E = U/2 tr n (1 - n), for each spin and each atom's shell.

n = sum_i f_i <p|S|x_i><x_i|S|p>. The p are the atomic orbitals A, or else A O^-1/2 with O = A*SA over all shells.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.harmonics import expand_shells
from ...core.structure import Structure
from ...parallel.layout import Layout
from ...pseudo.atom import PseudoAtom
from ...stiefel.algebra import Array, Blocks, Rows, adjoint
from ...symmetry.space_group import Symmetry
from ..basis.atom_centred import AtomCentred, Group
from ..basis.spheres import Basis
from ..basis.stacks import Stack
from ..fields.field import Field, Sum
from ..fields.precision import Precisions
from .base import Derivatives, ResponsiveTerm
from .projectors import Projectors

_DEPENDENT = 1e-9  # an eigenvalue of O


class Manifold(NamedTuple):
    """One shell on each atom of a species."""

    atoms: Array
    l: int
    electrons: float  # in the free atom
    places: Array  # among the rows of n, with axes (atom, m)

    def blocks(self) -> tuple[slice, Array, Array]:
        """Picks the matrices with axes (spin, atom, m, m)."""
        return slice(None), self.places[:, :, None], self.places[:, None]


class Hubbard(ResponsiveTerm):
    """`shells` gives a species the index of a shell of its atom, and U. All atoms' n lie along one diagonal."""

    name = "hubbard"

    def __init__(
        self,
        structure: Structure,
        atoms: Mapping[str, PseudoAtom],
        shells: Mapping[str, tuple[int, float]],
        orthogonal: bool,
        projectors: Projectors,
        symmetry: Symmetry,
        layout: Layout,
    ) -> None:
        self._fractions, self._orthogonal = structure.fractions, orthogonal
        self._projectors, self._symmetry, self._layout = projectors, symmetry, layout
        self._groups: list[Group] = []
        self.manifolds: list[Manifold] = []
        columns: list[int] = []  # of each p among A
        scales, strengths = list[float](), list[float]()  # of each A to unit norm, and U for each p
        for kind, members in structure.species().items():
            if kind not in (atoms if orthogonal else shells):
                continue
            atom, start = atoms[kind], len(scales)
            self._groups.append(Group(atom.orbitals, members))
            of_function = np.tile(expand_shells(atom.orbitals.ls)[0], len(members))
            scales += [atom.shells[shell].norm ** -0.5 for shell in of_function]
            if kind in shells:
                shell, strength = shells[kind]
                mine = start + np.flatnonzero(of_function == shell)
                places = len(columns) + np.arange(len(mine)).reshape(len(members), -1)
                self.manifolds.append(Manifold(members, atom.orbitals.ls[shell], atom.shells[shell].electrons, places))
                columns, strengths = [*columns, *mine], strengths + [strength] * len(mine)
        self._columns, self._scales, self._strengths = np.array(columns), np.array(scales), np.array(strengths)
        self.release()

    def release(self) -> None:
        self._kept: dict[Basis, Precisions] = {}

    def _atomic(self, basis: Basis) -> tuple[Array, Array, Array, Array]:
        """A, SA, and the eigenvalues and eigenvectors of O."""
        bras = AtomCentred(basis, self._groups, self._fractions).bras(basis.dtype())
        functions = np.ascontiguousarray(adjoint(bras) * self._scales)
        weighted = self._projectors.weighted(basis, functions, exactly=True)
        if not self._orthogonal:
            return functions, weighted, np.ones((1, len(self._scales))), np.eye(len(self._scales))[None]
        values, vectors = np.linalg.eigh(self._layout.algebra.gram(functions, weighted))
        if values.min() < _DEPENDENT:
            raise ValueError(
                "the atomic orbitals are dependent at this ecut: raise it, or use atomic hubbard_projectors"
            )
        return functions, weighted, values, vectors

    def _mixing(self, values: Array, vectors: Array) -> Array:
        """C in p = A C."""
        return vectors / np.sqrt(values)[:, None] @ adjoint(vectors[:, self._columns])

    def _duals(self, basis: Basis, like: Array) -> Array:
        """S p."""
        if basis not in self._kept:
            _, weighted, values, vectors = self._atomic(basis)
            self._kept[basis] = Precisions(weighted @ self._mixing(values, vectors))
        return self._kept[basis].like(like)

    def _symmetrised(self, matrices: Array) -> Array:
        result = np.zeros(matrices.shape)
        for manifold in self.manifolds:
            blocks = manifold.blocks()
            result[blocks] = self._symmetry.matrices(manifold.atoms, (manifold.l,), matrices[blocks])
        return result

    def measure(self, stacks: Sequence[Stack], orbitals: Sequence[Array], occupations: Blocks, spins: int) -> Array:
        def part(block: int) -> Array:
            stack, x = stacks[block], orbitals[block]
            overlaps = self._layout.algebra.gram(self._duals(stack.basis, x), x)
            weights = (stack.weights[:, None] * occupations[block] * spins / 2)[:, None]
            matrix = np.sum(overlaps * weights @ adjoint(overlaps), axis=0).real
            return np.multiply.outer(np.arange(spins) == stack.spin, matrix)

        return self._symmetrised(self._layout.across.sum(self._layout.add_up(part, range(len(stacks)))))

    def first_occupations(self, moments: Array, spins: int, generator: np.random.Generator | None) -> Array:
        """Spherical, by Hund's rule where an atom has a moment. With a generator, in random orbitals."""
        result = np.zeros((spins, len(self._columns), len(self._columns)))
        for manifold in self.manifolds:
            size = 2 * manifold.l + 1
            for atom, places in zip(manifold.atoms, manifold.places, strict=True):
                excess = np.sign(moments[atom]) * min(manifold.electrons, 2 * size - manifold.electrons)
                for matrix, sign in zip(result, (1, -1), strict=False):
                    count = (manifold.electrons + sign * excess) / 2
                    block = count / size * np.eye(size)
                    if generator:
                        filled = np.linalg.qr(generator.standard_normal((size, size)))[0][:, : round(count)]
                        block = filled @ filled.T
                    matrix[np.ix_(places, places)] = block
        return self._symmetrised(result)

    def respond(self, density: Field, measured: Array, potential: Sum) -> tuple[float, Array]:
        weighted = self._strengths[:, None] * measured
        energy = (np.trace(weighted, axis1=1, axis2=2).sum() - np.sum(weighted * measured)) / len(measured)
        return float(energy), np.diag(self._strengths / 2) - weighted

    def apply(self, stack: Stack, x: Array, response: Array, out: Array) -> None:
        duals = self._duals(stack.basis, x)
        amounts = (response[stack.spin] @ self._layout.algebra.gram(duals, x)).astype(x.dtype)

        def task(rows: Rows) -> None:
            out[rows] += duals[rows] @ amounts

        self._layout.algebra.over_rows(task, out)

    def orbital_derivatives(self, stack: Stack, x: Array, occupations: Array, response: Array) -> Derivatives:
        """With Y = A*SX the energy changes by 2 Re tr(M* d(C*Y)), where M = V C*Y f. So it moves with A and with S."""
        basis, projectors = stack.basis, self._projectors
        functions, weighted, values, vectors = self._atomic(basis)
        mixing, overlaps = self._mixing(values, vectors), self._layout.algebra.gram(weighted, x)
        pulls = response[stack.spin] @ adjoint(mixing) @ overlaps * occupations[:, None]
        direct, through_overlap = x @ adjoint(mixing @ pulls), np.zeros_like(functions)
        if self._orthogonal:  # d(O^-1/2) is dO times these divided differences, in the eigenvectors of O
            roots = np.sqrt(values)[..., None]
            differences = -1 / (roots * adjoint(roots) * (roots + adjoint(roots)))
            half = adjoint(vectors) @ overlaps @ adjoint(pulls) @ vectors[:, self._columns]
            through_overlap = functions @ (vectors @ (differences * (half + adjoint(half))) @ adjoint(vectors))
        partners = projectors.weighted(basis, direct + through_overlap, exactly=True)
        parts = [projectors.moved(self._groups, stack, partners, np.diag(self._scales)[None])]
        if projectors.augmented:
            pair = functions, direct + through_overlap / 2
            for first, second in (pair, pair[::-1]):
                amounts = projectors.weigh(projectors.charges, projectors.overlaps(basis, second))
                parts.append(projectors.derivatives(stack, first, amounts))
        return Derivatives(*(sum(values) for values in zip(*parts, strict=True)))
