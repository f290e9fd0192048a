"""Density-fitted exchange as two large matrix products, from three-index integrals that are kept unpacked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import df, lib

from ..common.threads import Threads, bounded_slices
from ..stiefel.algebra import Array
from .fast_xc import density_factors

_BLOCK_BYTES = 1 << 23


def is_stock(fitting: Any) -> bool:
    return type(fitting) is df.DF and "get_jk" not in vars(fitting) and "loop" not in vars(fitting)


class CachedFitting:
    """Stands in for a DF object, which still does all but the common case."""

    def __init__(self, original: df.DF, threads: Threads, budget: float) -> None:
        self._original, self._threads, self._budget = original, threads, budget
        self._unpacked: dict[int, Array] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def get_jk(
        self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *args: Any, **kwargs: Any
    ) -> tuple:
        fitting = self._original
        omega = args[1] if len(args) > 1 else kwargs.get("omega")
        factors = density_factors(dm, np.size(dm) // fitting.mol.nao**2) if with_k and not omega else None
        if factors is not None and fitting._cderi is None:
            fitting.build()
        if (
            factors is None
            or not isinstance(fitting._cderi, np.ndarray)
            or fitting._cderi.shape[1] == np.shape(dm)[-1] ** 2
        ):
            return fitting.get_jk(dm, hermi, with_j, with_k, *args, **kwargs)
        coulomb, exchange = self._build(fitting._cderi, factors)
        return coulomb.reshape(np.shape(dm)) if with_j else None, exchange.reshape(np.shape(dm))

    def _integrals(self, packed: Array, piece: slice) -> Array:
        """With axes (auxiliary function, AO, AO)."""
        block = self._unpacked.get(piece.start)
        if block is None:
            block = lib.unpack_tril(packed[piece])
            if self._budget > block.nbytes:
                self._budget -= block.nbytes
                self._unpacked[piece.start] = block
        return block

    def _build(self, packed: Array, factors: list[Array]) -> tuple[Array, Array]:
        nao = len(factors[0])

        def task(_: int, pieces: Sequence[slice]) -> tuple[Array, Array]:
            coulomb, exchange = np.zeros((len(factors), packed.shape[1])), np.zeros((len(factors), nao, nao))
            for piece in pieces:
                integrals = self._integrals(packed, piece)
                for j, k, factor in zip(coulomb, exchange, factors, strict=True):
                    half = (factor.T @ integrals.reshape(-1, nao).T).reshape(
                        -1, len(integrals), nao
                    )  # (orbital, aux, AO)
                    j += np.einsum("ixp,pi->x", half, factor, optimize=False) @ packed[piece]
                    k += half.reshape(-1, nao).T @ half.reshape(-1, nao)
            return coulomb, exchange

        pieces = bounded_slices(len(packed), _BLOCK_BYTES // (8 * nao**2), self._threads.count)
        coulomb, exchange = (np.sum(parts, axis=0) for parts in zip(*self._threads.share(task, pieces), strict=True))
        return lib.unpack_tril(coulomb), exchange
