"""Builds Coulomb (J) and exchange (K) matrices from three-index integrals, as large matrix products."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import df, lib

from ...parallel.threads import Threads, bounded_slices
from ...stiefel.algebra import Array
from .cached_xc import density_factors
from .memory_budget import MemoryBudget

_BLOCK_BYTES = 1 << 21


class ThreeIndexIntegrals:
    """Holds L in (pq|rs) = sum_x L_xpq L_xrs, from density fitting or a Cholesky decomposition.

    `packed` has the pair pq as a triangle. Unpacked blocks are kept as far as the budget allows.
    """

    def __init__(self, packed: Array, threads: Threads, budget: MemoryBudget) -> None:
        self._packed = packed
        self._threads = threads
        self._budget = budget
        self._unpacked: dict[int, Array] = {}
        self._pair_index = lib.square_mat_in_trilu_indices(int(np.sqrt(2 * packed.shape[1])))

    def _block(self, rows: slice) -> Array:
        """Unpack some rows of L. Axes: (x, AO, AO)."""
        block = self._unpacked.get(rows.start)
        if block is None:
            block = self._packed[rows].take(self._pair_index, axis=1)
            if self._budget.reserve(block.nbytes):
                self._unpacked[rows.start] = block
        return block

    def _row_slices(self, row_bytes: int) -> Sequence[slice]:
        return bounded_slices(len(self._packed), _BLOCK_BYTES // row_bytes, self._threads.count)

    def get_j(self, dm: Any) -> Array:
        pairs = self._pair_index.ravel()
        packed_dms = [np.bincount(pairs, d).astype(self._packed.dtype) for d in np.reshape(dm, (-1, len(pairs)))]

        def contract(rows: slice) -> Array:
            block = self._packed[rows]
            return np.array([(block @ packed_dm) @ block for packed_dm in packed_dms], float)

        parts = self._threads.map(contract, self._row_slices(self._packed[0].nbytes))
        return np.sum(parts, axis=0)[:, self._pair_index].reshape(np.shape(dm))

    def get_k(self, dm: Any) -> Array | None:
        """Build K from the occupied orbitals. Return None unless the density is real and carries them as tags."""
        nao = np.shape(dm)[-1]
        factors = density_factors(dm, np.size(dm) // nao**2)
        if factors is None or nao != len(self._pair_index):
            return None
        transposed: list[Array] = [np.ascontiguousarray(factor.T, self._packed.dtype) for factor in factors]

        def contract(_: int, slices: Sequence[slice]) -> Array:
            matrices = np.zeros((len(factors), nao, nao))
            for rows in slices:
                block = self._block(rows)
                for exchange, factor in zip(matrices, transposed, strict=True):
                    half_transformed = (factor @ block).reshape(-1, nao)  # (x and orbital, AO)
                    exchange += half_transformed.T @ half_transformed
            return matrices

        parts = self._threads.share(contract, self._row_slices(self._packed.itemsize * nao**2))
        return np.sum(parts, axis=0).reshape(np.shape(dm))


def is_stock_fitting(fitting: Any) -> bool:
    """Tell whether the user has left PySCF's molecular density fitting as it is."""
    return type(fitting) is df.DF and "get_jk" not in vars(fitting) and "loop" not in vars(fitting)


class CachedFitting:
    """Wraps a DF object, and takes over the builds with full-range exchange while its integrals are in memory."""

    def __init__(self, original: df.DF, threads: Threads, budget: MemoryBudget) -> None:
        self._original = original
        self._threads = threads
        self._budget = budget
        self._integrals: ThreeIndexIntegrals | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def get_jk(
        self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *args: Any, **kwargs: Any
    ) -> tuple:
        fitting = self._original
        omega = args[1] if len(args) > 1 else kwargs.get("omega")
        if with_k and not omega:
            if fitting._cderi is None:
                fitting.build()
            if self._integrals is None and isinstance(fitting._cderi, np.ndarray):
                self._integrals = ThreeIndexIntegrals(fitting._cderi, self._threads, self._budget)
            if self._integrals and (exchange := self._integrals.get_k(dm)) is not None:
                return self._integrals.get_j(dm), exchange
        return fitting.get_jk(dm, hermi, with_j, with_k, *args, **kwargs)
