"""Approximates Coulomb and exchange matrices, for the stand-in.

Integrals that are in memory get a one-centre Cholesky decomposition (Aquilante, Lindh and Pedersen, J. Chem. Phys. 127,
114107, 2007). Direct integrals give way to density fitting.
"""

import shutil
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import df, lib

from ...parallel.threads import Threads, bounded_slices
from ...stiefel.algebra import Array
from ..orbitals.moments import atom_of_each_ao
from .builder import FockBuilder
from .cached_jk import CachedFitting, ThreeIndexIntegrals

_CHOLESKY_TOLERANCE = 1e-4  # hartree
_WELL_CONDITIONED = 1e-4  # the least eigenvalue of an overlap that does not magnify single precision's errors
_FEWEST_AOS = 70  # below which exact integrals are as cheap


def _one_centre_pairs(mol: Any) -> Array:
    """Index the products of two AOs on one atom. They nearly span all products, and so serve as the pivots."""
    atoms = atom_of_each_ao(mol)
    first, second = np.tril_indices(mol.nao)
    return np.flatnonzero(atoms[first] == atoms[second])


def _cholesky_vectors(mol: Any, eri: Array, threads: Threads, dtype: type) -> Array:
    """Decompose integrals with eightfold symmetry by pivoted Cholesky. Axes: (vector, packed AO pair)."""
    candidates = _one_centre_pairs(mol)
    pair_count = mol.nao * (mol.nao + 1) // 2
    row_starts = np.cumsum(np.arange(pair_count))  # in the triangle that `eri` packs
    factor = np.zeros((len(candidates),) * 2, order="F")  # for an atom it is larger than `eri`, so there is no copy
    for index, candidate in enumerate(candidates):
        factor[index, : index + 1] = eri[row_starts[candidate] + candidates[: index + 1]]
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(factor, _CHOLESKY_TOLERANCE, lower=1, overwrite_a=1)
    inverse = scipy.linalg.lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=1)[0]
    del factor
    rising = np.argsort(order[:rank])
    pivots = candidates[order[rising] - 1]
    inverse = inverse[:, rising].astype(dtype)
    vectors = np.empty((rank, pair_count), dtype)
    for row, pivot in zip(vectors, pivots, strict=True):
        row[:pivot] = eri[row_starts[pivot] : row_starts[pivot] + pivot]

    def solve_columns(columns: slice) -> None:
        """Gather the pivots' integrals from beyond the diagonal, and apply the inverse Cholesky factor."""
        pairs = np.arange(columns.start, columns.stop)
        count = np.searchsorted(pivots, columns.stop)
        beyond = eri.take(row_starts[pairs, None] + pivots[:count], mode="clip").T
        np.copyto(vectors[:count, columns], beyond, where=pairs >= pivots[:count, None])
        vectors[:, columns] = inverse @ vectors[:, columns]

    threads.map(solve_columns, bounded_slices(pair_count, 512, threads.count))
    return vectors


def can_approximate_jk(builder: FockBuilder) -> bool:
    """Tell whether the integrals are PySCF's own, are many enough to gain from it, and leave room for the factors."""
    mf = builder.mf
    nao = mf.mol.nao
    if nao < _FEWEST_AOS or mf.get_jk.__module__ not in ("pyscf.scf.hf", "pyscf.scf.uhf"):
        return False
    size = 20 * nao**3  # bytes, for about five vectors to an AO
    free_bytes = builder.budget.free_bytes
    if mf._eri is None:  # what does not fit in memory goes to a temporary file
        return not mf.mol.omega and max(free_bytes, shutil.disk_usage(lib.param.TMPDIR).free / 4) > size
    pairs = nao * (nao + 1) // 2
    is_packed = isinstance(mf._eri, np.ndarray) and mf._eri.shape == (pairs * (pairs + 1) // 2,)
    if builder.was_given_integrals or not is_packed or not mf.mol.natm:  # a model's integrals need have no such factors
        return False
    needed = max(3 * size, size + 8 * len(_one_centre_pairs(mf.mol)) ** 2)
    return mf._eri[0] > _CHOLESKY_TOLERANCE and free_bytes > needed


class ApproximateJK:
    """Takes the place of a mean field's get_jk."""

    def __init__(self, builder: FockBuilder) -> None:
        mf = builder.mf
        self._builder = builder
        self._fittings: dict[float | None, CachedFitting] = {}  # by omega
        self._cholesky: ThreeIndexIntegrals | None = None
        self.is_single_precision = False
        self._last = np.zeros(0), np.zeros(0)  # a density matrix and its Coulomb matrix
        self._reference = self._last
        if mf._eri is not None:
            self.is_single_precision = bool(np.linalg.eigvalsh(builder.s1e)[0] > _WELL_CONDITIONED)
            dtype = np.float32 if self.is_single_precision else np.float64
            vectors = _cholesky_vectors(mf.mol, mf._eri, builder.threads, dtype)
            builder.budget.free_bytes -= vectors.nbytes
            self._cholesky = ThreeIndexIntegrals(vectors, builder.threads, builder.budget)

    def _fitting(self, omega: float | None) -> CachedFitting:
        if omega not in self._fittings:
            mf = self._builder.mf
            budget = self._builder.budget
            fitting = df.DF(mf.mol).set(verbose=0, max_memory=mf.max_memory)
            with warnings.catch_warnings(), mf.mol.with_range_coulomb(omega):
                warnings.simplefilter("ignore")  # of auxiliary sets that PySCF lacks, and then generates
                fitting.build()
            budget.free_bytes -= getattr(fitting._cderi, "nbytes", 0)
            self._fittings[omega] = CachedFitting(fitting, self._builder.threads, budget)
        return self._fittings[omega]

    def __call__(
        self, mol: Any, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, omega: Any = None
    ) -> tuple:
        if omega or self._cholesky is None:
            return self._fitting(omega or None).get_jk(dm, hermi, with_j, with_k)
        exchange = self._cholesky.get_k(dm) if with_k else None
        if with_k and exchange is None:
            return self._builder.mf.get_jk(mol, dm, hermi, with_j, with_k)
        dm = np.array(dm)
        reference_dm, reference_coulomb = self._reference
        if reference_dm.shape == dm.shape:
            coulomb = reference_coulomb + self._cholesky.get_j(dm - reference_dm)
        else:
            coulomb = self._cholesky.get_j(dm)
        self._last = dm, coulomb
        return coulomb.copy(), exchange

    def take_last_as_reference(self) -> None:
        """Build later Coulomb matrices as increments to the last one, which keeps their rounding errors small."""
        self._reference = self._last
