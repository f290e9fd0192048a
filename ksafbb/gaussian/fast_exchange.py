"""Coulomb and exchange matrices from three-index integrals, as large matrix products."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import df, lib

from ..parallel.threads import Threads, bounded_slices
from ..stiefel.algebra import Array
from .allowance import Allowance
from .fast_xc import density_factors

_BLOCK_BYTES = 1 << 21


class Factorised:
    """(pq|rs) = sum_x L_xpq L_xrs, with pq packed as a triangle. L is kept unpacked as far as allowed."""

    def __init__(self, packed: Array, threads: Threads, allowance: Allowance) -> None:
        self.packed, self._threads, self._allowance = packed, threads, allowance
        self._unpacked: dict[int, Array] = {}
        self._pair_of = lib.square_mat_in_trilu_indices(int(np.sqrt(2 * packed.shape[1])))

    def _block(self, piece: slice) -> Array:
        """With axes (x, AO, AO)."""
        block = self._unpacked.get(piece.start)
        if block is None:
            block = self.packed[piece].take(self._pair_of, axis=1)
            if self._allowance.take(block.nbytes):
                self._unpacked[piece.start] = block
        return block

    def get_j(self, dm: Any) -> Array:
        pairs = self._pair_of.ravel()
        folded = [np.bincount(pairs, d).astype(self.packed.dtype) for d in np.reshape(dm, (-1, len(pairs)))]

        def task(piece: slice) -> Array:
            block = self.packed[piece]
            return np.array([(block @ d) @ block for d in folded], float)

        pieces = bounded_slices(len(self.packed), _BLOCK_BYTES // self.packed[0].nbytes, self._threads.count)
        return np.sum(self._threads.map(task, pieces), axis=0)[:, self._pair_of].reshape(np.shape(dm))

    def get_k(self, dm: Any) -> Array | None:
        """None unless the density is real and carries its orbitals."""
        nao = np.shape(dm)[-1]
        factors = density_factors(dm, np.size(dm) // nao**2)
        if factors is None or nao != len(self._pair_of):
            return None
        transposed: list[Array] = [np.ascontiguousarray(factor.T, self.packed.dtype) for factor in factors]

        def task(_: int, pieces: Sequence[slice]) -> Array:
            matrices = np.zeros((len(factors), nao, nao))
            for piece in pieces:
                block = self._block(piece)
                for k, factor in zip(matrices, transposed, strict=True):
                    half = (factor @ block).reshape(-1, nao)  # (x and orbital, AO)
                    k += half.T @ half
            return matrices

        pieces = bounded_slices(len(self.packed), _BLOCK_BYTES // (self.packed.itemsize * nao**2), self._threads.count)
        return np.sum(self._threads.share(task, pieces), axis=0).reshape(np.shape(dm))


def is_stock(fitting: Any) -> bool:
    return type(fitting) is df.DF and "get_jk" not in vars(fitting) and "loop" not in vars(fitting)


class CachedFitting:
    """Stands in for a DF object, which still does all but exchange from integrals in memory."""

    def __init__(self, original: df.DF, threads: Threads, allowance: Allowance) -> None:
        self._original, self._threads, self._allowance = original, threads, allowance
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
                self._integrals = Factorised(fitting._cderi, self._threads, self._allowance)
            if self._integrals and (exchange := self._integrals.get_k(dm)) is not None:
                return self._integrals.get_j(dm), exchange
        return fitting.get_jk(dm, hermi, with_j, with_k, *args, **kwargs)
