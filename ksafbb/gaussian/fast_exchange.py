"""Coulomb and exchange matrices from three-index integrals, as large matrix products."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import df, lib

from ..parallel.threads import Threads, bounded_slices
from ..stiefel.algebra import Array
from .fast_xc import density_factors

_BLOCK_BYTES = 1 << 21


class Factorised:
    """(pq|rs) = sum_x L_xpq L_xrs, with pq packed as a triangle. As much of L as fits in `budget` is kept unpacked."""

    def __init__(self, packed: Array, threads: Threads, budget: float, dtype: type = np.float64) -> None:
        self.packed, self._threads, self._budget, self._dtype = packed, threads, budget, dtype
        self._unpacked: dict[int, Array] = {}

    def _block(self, piece: slice) -> Array:
        """With axes (x, AO, AO)."""
        block = self._unpacked.get(piece.start)
        if block is None:
            block = lib.unpack_tril(self.packed[piece]).astype(self._dtype, copy=False)
            if self._budget > block.nbytes:
                self._budget -= block.nbytes
                self._unpacked[piece.start] = block
        return block

    def get_jk(self, dm: Any) -> tuple[Array, Array] | None:
        """None unless the density is real and carries its orbitals."""
        nao = np.shape(dm)[-1]
        factors = density_factors(dm, np.size(dm) // nao**2)
        if factors is None or self.packed.shape[1] != nao * (nao + 1) // 2:
            return None

        transposed: list[Array] = [np.ascontiguousarray(factor.T, self._dtype) for factor in factors]

        def task(_: int, pieces: Sequence[slice]) -> Array:
            matrices = np.zeros((2, len(factors), nao, nao))
            for piece in pieces:
                block = self._block(piece)
                for j, k, factor in zip(*matrices, transposed, strict=True):
                    half = factor @ block  # (x, orbital, AO)
                    j += np.tensordot(half.reshape(len(block), -1) @ factor.ravel(), block, 1)
                    k += half.reshape(-1, nao).T @ half.reshape(-1, nao)
            return matrices

        pieces = bounded_slices(len(self.packed), _BLOCK_BYTES // (8 * nao**2), self._threads.count)
        coulomb, exchange = np.sum(self._threads.share(task, pieces), axis=0)
        return coulomb.reshape(np.shape(dm)), exchange.reshape(np.shape(dm))


def is_stock(fitting: Any) -> bool:
    return type(fitting) is df.DF and "get_jk" not in vars(fitting) and "loop" not in vars(fitting)


class CachedFitting:
    """Stands in for a DF object, which still does all but exchange from integrals in memory."""

    def __init__(self, original: df.DF, threads: Threads, budget: float) -> None:
        self._original, self._threads, self._budget = original, threads, budget
        self._integrals: Factorised | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def get_jk(
        self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *args: Any, **kwargs: Any
    ) -> tuple:
        fitting, omega = self._original, args[1] if len(args) > 1 else kwargs.get("omega")
        if with_k and not omega:
            if fitting._cderi is None:
                fitting.build()
            if self._integrals is None and isinstance(fitting._cderi, np.ndarray):
                self._integrals = Factorised(fitting._cderi, self._threads, self._budget)
            if self._integrals and (matrices := self._integrals.get_jk(dm)):
                return matrices
        return fitting.get_jk(dm, hermi, with_j, with_k, *args, **kwargs)
