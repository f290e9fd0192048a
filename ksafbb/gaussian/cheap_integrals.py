"""Approximate Coulomb and exchange matrices: by Cholesky vectors of integrals in memory, or by density fitting."""

import shutil
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import df, lib

from ..parallel.threads import Threads, bounded_slices
from ..stiefel.algebra import Array
from .fast_exchange import CachedFitting, Factorised
from .fock import FockBuilder

_CHOLESKY_TOLERANCE = 1e-4  # hartree
_WELL_CONDITIONED = 1e-4  # the least eigenvalue of an overlap that does not magnify single precision's errors
_WORTH_FACTORISING = 70  # basis functions


def _pivot_candidates(mol: Any) -> Array:
    """The products of two functions on one atom, which nearly span the others."""
    atoms = np.repeat(np.arange(mol.natm), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel())
    first, second = np.tril_indices(mol.nao)
    return np.flatnonzero(atoms[first] == atoms[second])


def _cholesky_vectors(mol: Any, eri: Array, threads: Threads, dtype: type) -> Array:
    candidates, size = _pivot_candidates(mol), mol.nao * (mol.nao + 1) // 2
    starts = np.cumsum(np.arange(size))  # of the rows of the triangle that `eri` packs
    factor = np.zeros((len(candidates),) * 2, order="F")  # for an atom it is larger than `eri`, so there is no copy
    for index, candidate in enumerate(candidates):
        factor[index, : index + 1] = eri[starts[candidate] + candidates[: index + 1]]
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(factor, _CHOLESKY_TOLERANCE, lower=1, overwrite_a=1)
    inverse = scipy.linalg.lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=1)[0]
    del factor
    rising = np.argsort(order[:rank])
    pivots, inverse = candidates[order[rising] - 1], inverse[:, rising].astype(dtype)
    vectors = np.empty((rank, size), dtype)
    for row, pivot in zip(vectors, pivots, strict=True):
        row[:pivot] = eri[starts[pivot] : starts[pivot] + pivot]

    def finish(piece: slice) -> None:
        pairs, count = np.arange(piece.start, piece.stop), np.searchsorted(pivots, piece.stop)
        beyond = eri.take(starts[pairs, None] + pivots[:count], mode="clip").T
        np.copyto(vectors[:count, piece], beyond, where=pairs >= pivots[:count, None])
        vectors[:, piece] = inverse @ vectors[:, piece]

    threads.map(finish, bounded_slices(size, 512, threads.count))
    return vectors


class CheapIntegrals:
    """Takes the place of a mean field's get_jk."""

    def __init__(self, builder: FockBuilder) -> None:
        mf, self._builder = builder.mf, builder
        self._fittings: dict[float | None, CachedFitting] = {}  # by omega
        self._vectors: Factorised | None = None
        self.is_single = False
        self._reference = self._last = np.zeros(0), np.zeros(0)  # a density and its Coulomb matrix
        if mf._eri is not None:
            self.is_single = bool(np.linalg.eigvalsh(builder.s1e)[0] > _WELL_CONDITIONED)
            packed = _cholesky_vectors(mf.mol, mf._eri, builder.threads, np.float32 if self.is_single else np.float64)
            builder.allowance.left -= packed.nbytes
            self._vectors = Factorised(packed, builder.threads, builder.allowance)

    @staticmethod
    def suit(builder: FockBuilder) -> bool:
        mf, nao = builder.mf, builder.mf.mol.nao
        if nao < _WORTH_FACTORISING or mf.get_jk.__module__ not in ("pyscf.scf.hf", "pyscf.scf.uhf"):
            return False
        size = 20 * nao**3  # bytes, for about five vectors to a basis function
        if mf._eri is None:  # what does not fit in memory goes to a temporary file
            return not mf.mol.omega and max(builder.allowance.left, shutil.disk_usage(lib.param.TMPDIR).free / 4) > size
        pairs = nao * (nao + 1) // 2
        is_packed = isinstance(mf._eri, np.ndarray) and mf._eri.shape == (pairs * (pairs + 1) // 2,)
        if builder.was_given_integrals or not is_packed or not mf.mol.natm:  # a model's need have no such factors
            return False
        room = max(3 * size, size + 8 * len(_pivot_candidates(mf.mol)) ** 2)
        return mf._eri[0] > _CHOLESKY_TOLERANCE and builder.allowance.left > room

    def _fitted(self, omega: float | None) -> CachedFitting:
        if omega not in self._fittings:
            mf, allowance = self._builder.mf, self._builder.allowance
            fitting = df.DF(mf.mol).set(verbose=0, max_memory=mf.max_memory)
            with warnings.catch_warnings(), mf.mol.with_range_coulomb(omega):
                warnings.simplefilter("ignore")  # of auxiliary sets that PySCF lacks, and then generates
                fitting.build()
            allowance.left -= getattr(fitting._cderi, "nbytes", 0)
            self._fittings[omega] = CachedFitting(fitting, self._builder.threads, allowance)
        return self._fittings[omega]

    def __call__(
        self, mol: Any, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, omega: Any = None
    ) -> tuple:
        if omega or self._vectors is None:
            return self._fitted(omega or None).get_jk(dm, hermi, with_j, with_k)
        exchange = self._vectors.get_k(dm) if with_k else None
        if with_k and exchange is None:
            return self._builder.mf.get_jk(mol, dm, hermi, with_j, with_k)
        dm, (near, its_coulomb) = np.array(dm), self._reference
        is_increment = near.shape == dm.shape
        coulomb = its_coulomb + self._vectors.get_j(dm - near) if is_increment else self._vectors.get_j(dm)
        self._last = dm, coulomb
        return coulomb.copy(), exchange

    def refer_to_last(self) -> None:
        """Later Coulomb matrices are increments to the last one, which keeps their rounding errors small."""
        self._reference = self._last
