"""A rough, cheap copy of a mean field, whose curvature is good to a few hundredths of a hartree."""

from typing import Any

import numpy as np
import scipy.linalg
from pyscf import dft

from ..parallel.threads import Threads, bounded_slices
from ..stiefel.algebra import Array
from .fast_exchange import Factorised
from .fock import FockBuilder

_CHOLESKY_TOLERANCE = 3e-3  # hartree
_WORTH_FACTORISING = 70  # basis functions


def _cholesky_vectors(mol: Any, eri: Array, threads: Threads) -> Array:
    """With pivots among the products of two functions on one atom, which nearly span the others."""
    atoms = np.repeat(np.arange(mol.natm), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel())
    first, second = np.tril_indices(mol.nao)
    starts = np.cumsum(np.arange(len(first)))  # of the rows of the triangle that `eri` packs
    candidates = np.flatnonzero(atoms[first] == atoms[second])
    lower = eri.take(starts[candidates, None] + candidates, mode="clip")
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(lower, _CHOLESKY_TOLERANCE, lower=1)
    pivots = candidates[order[:rank] - 1]
    inverse = scipy.linalg.lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=1)[0]

    def columns(piece: slice) -> Array:
        pairs = np.arange(piece.start, piece.stop)[:, None]
        return inverse @ eri.take(np.where(pairs < pivots, starts[pivots] + pairs, starts[pairs] + pivots)).T

    return np.hstack(threads.map(columns, bounded_slices(len(first), 256, threads.count)))


def _can_factorise(builder: FockBuilder) -> bool:
    mf, nao = builder.mf, builder.mf.mol.nao
    pairs = nao * (nao + 1) // 2
    stock = "get_jk" not in vars(mf) and mf.get_jk.__module__ in ("pyscf.scf.hf", "pyscf.scf.uhf")
    in_memory = isinstance(mf._eri, np.ndarray) and mf._eri.shape == (pairs * (pairs + 1) // 2,)
    has_exchange = not hasattr(mf, "xc") or mf._numint.libxc.is_hybrid_xc(mf.xc)
    return stock and in_memory and has_exchange and nao >= _WORTH_FACTORISING and builder.free_memory() > 64 * nao**3


def rough_copy(builder: FockBuilder) -> FockBuilder | None:
    """With a coarse grid and factorised integrals, or None where neither applies."""
    mf = builder.mf
    has_grid = "_numint" in builder.accelerators and type(mf.grids) is dft.Grids
    factorise = _can_factorise(builder)
    if not has_grid and not factorise:
        return None
    twin = mf.copy()
    twin.scf_summary = dict(mf.scf_summary)
    if has_grid:
        twin.grids = dft.Grids(mf.mol).set(level=0, verbose=0)
    if factorise:
        integrals = Factorised(_cholesky_vectors(mf.mol, mf._eri, builder.threads), builder.threads, np.inf, np.float32)

        def get_jk(
            mol: Any, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, omega: Any = None
        ) -> tuple:
            return (not omega and integrals.get_jk(dm)) or mf.get_jk(mol, dm, hermi, with_j, with_k, omega)

        twin.get_jk = get_jk
    rough = FockBuilder(twin, builder.threads, builder.h1e, builder.s1e)
    rough.accelerators |= {name: item for name, item in builder.accelerators.items() if name != "_numint"}
    return rough
