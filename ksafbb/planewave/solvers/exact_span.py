"""Solves for levels with exact exchange, by widening the span on which the ACE operator is exact.

That operator puts every state outside its span too high, and could miss a level that exchange pulls below others.
So there are spare bands, and a rough operator on the atoms' orbitals comes first, since exchange lowers those most.
"""

import warnings
from collections.abc import Callable

import numpy as np

from ...stiefel.algebra import Array, adjoint, hermitian_part, in_double, in_single
from ..basis.atom_centred import AtomCentred, Group
from ..basis.stacks import Stack
from ..energy.kohn_sham import KohnSham
from ..terms.exact_exchange import Exact
from .eigensolver import independent_combinations

Solve = Callable[[Array, Array], tuple[Array, Array]]  # levels and states, from a start and each one's tolerance

_ROUNDS = 30
_LEVEL_ERROR = 5e-5  # hartree
_LOOSE = 1e-2  # the residual of a state that is only estimated
_NEW = 1e-4  # the squared length of a unit vector outside the span, below which it adds nothing


def spare_bands(empty: int) -> int:
    """Count the bands to solve above this many empty ones."""
    return 4 + empty // 4


def _atomic_orbitals(ks: KohnSham, stack: Stack, like: Array) -> Array:
    structure = ks.model.structure
    if not structure.symbols:
        return like[..., :0]
    groups = [Group(ks.basis.free_atoms[kind].orbitals, atoms) for kind, atoms in structure.species().items()]
    return np.ascontiguousarray(adjoint(AtomCentred(stack.spheres, groups, structure.fractions).bras(like.dtype)))


class ExactSpan:
    """Holds an orthonormal basis of one stack's span with its images, and sets the ACE operator from them.

    It starts from `known` vectors, which may be none, and their `images`.
    """

    def __init__(self, ks: KohnSham, stack: Stack, exact: Exact, known: Array, images: Array) -> None:
        assert ks.terms.exchange
        self._ks, self._stack, self._exact, self._term = ks, stack, exact, ks.terms.exchange
        self._algebra, self._scale = ks.basis.layout.algebra, 0.0
        self._basis, self._images = in_double(known), in_double(images)
        if known.shape[2]:
            turn = independent_combinations(self._algebra.gram(self._basis, self._basis))
            self._basis, self._images = (self._algebra.multiply(part, turn) for part in (self._basis, self._images))

    def _outside(self, vectors: Array, least: Array | float) -> Array:
        """Return orthonormal directions outside the span, that leave less than `least` of each vector's square."""
        algebra, vectors = self._algebra, in_double(vectors) / np.sqrt(least)
        vectors = algebra.subtract_product(vectors, self._basis, algebra.gram(self._basis, vectors))
        squares, directions = np.linalg.eigh(hermitian_part(algebra.gram(vectors, vectors)))
        scales = (squares > 1e-2) / np.sqrt(np.maximum(squares, 1e-2))
        return algebra.multiply(vectors, (directions * scales[:, None]).compress((squares > 1).any(axis=0), axis=2))

    def _widen(self, new: Array, rough: bool) -> None:
        """Set the operator on the span and these directions. Keep them unless their images are rough."""
        algebra, basis, images = self._algebra, self._basis, self._images
        if new.shape[2]:
            found = in_double(self._exact(self._stack, in_single(new), rough))
            asymmetry = algebra.gram(basis, found) - algebra.gram(images, new)  # the older images are the better
            found = algebra.subtract_product(found, basis, asymmetry)
            basis, images = np.concatenate([basis, new], axis=2), np.concatenate([images, found], axis=2)
        self._scale = float(abs(np.linalg.eigvalsh(self._term.compress(self._stack, basis, images))).max())
        if not rough:
            self._basis, self._images = basis, images

    def settle(self, solve: Solve, start: Array, wanted: int, total: int, tolerance: float) -> tuple[Array, Array]:
        """Return the lowest `wanted` levels and states, of the `total` that are solved.

        A level's error is at most the operator's norm times the square of its state's part outside the span.
        """
        trial = np.concatenate([start, _atomic_orbitals(self._ks, self._stack, start)], axis=2)
        self._widen(self._outside(trial, _NEW), rough=True)
        levels, states = solve(start, np.full(total, _LOOSE))
        self._widen(self._outside(states, _NEW), rough=False)
        for _ in range(_ROUNDS):
            levels, states = solve(states, np.where(np.arange(total) < wanted, tolerance, _LOOSE))
            margins = np.maximum(levels - levels[:, wanted - 1 : wanted], 0.0) / 4
            new = self._outside(states, ((_LEVEL_ERROR + margins) / max(self._scale, _LEVEL_ERROR))[:, None])
            if not new.shape[2]:
                break
            self._widen(new, rough=False)
        else:
            warnings.warn(f"some levels have not settled in {_ROUNDS} rounds of exact exchange", stacklevel=2)
        return levels[:, :wanted], np.ascontiguousarray(states[..., :wanted])
