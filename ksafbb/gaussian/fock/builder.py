"""Builds exact Fock matrices through the mean field's own methods, so that every override and add-on takes part."""

from typing import Any

import numpy as np
from pyscf import lib

from ...parallel.threads import Threads
from ...stiefel.algebra import Array
from ..orbitals.channels import ChannelLayout
from .cached_jk import CachedFitting, is_stock_fitting
from .cached_xc import CachedNumInt, is_stock_integrator
from .line_integral import FockBuild, FockLineIntegral
from .memory_budget import MemoryBudget

_MOST_INCREMENTS = 8  # incremental builds between full ones, since screened differences add up their errors
_CACHE_SHARE = 0.8  # of the memory that PySCF leaves free


class FockBuilder:
    """Turns a density matrix into a FockBuild, and counts the builds."""

    def __init__(self, mf: Any, threads: Threads, h1e: Array, s1e: Array) -> None:
        self.mf = mf
        self.threads = threads
        self.h1e = h1e
        self.s1e = s1e
        self.count = 0  # with those of the stand-in
        self.exact_count = 0
        self.increments = 0  # incremental builds since the last full one
        self.was_given_integrals = mf._eri is not None
        self.line_integral = FockLineIntegral(ChannelLayout(mf))
        self.budget = MemoryBudget(_CACHE_SHARE * self._free_bytes())
        self.caches = self._make_caches()  # by the attribute of `mf` that each replaces while get_veff runs
        self._last: FockBuild | None = None

    def _free_bytes(self) -> float:
        """Estimate what is left of max_memory once PySCF has stored its integrals."""
        mf = self.mf
        nao = mf.mol.nao
        fitting: Any = getattr(mf, "with_df", None)
        free = float(mf.max_memory - lib.current_memory()[0]) * 1e6
        if fitting is None and mf._eri is None and nao**4 < 0.95 * free:
            return free - nao**4
        if is_stock_fitting(fitting) and fitting._cderi is None:
            return free - 5 * nao**2 * 4 * nao  # for about five auxiliary functions to an AO
        return free

    def _make_caches(self) -> dict[str, Any]:
        mf = self.mf
        caches: dict[str, Any] = {}
        if is_stock_fitting(getattr(mf, "with_df", None)):
            share = min(self.budget.free_bytes / 2, 5 * mf.mol.nao**3 * 8)
            self.budget.free_bytes -= share
            caches["with_df"] = CachedFitting(mf.with_df, self.threads, MemoryBudget(share))
        if is_stock_integrator(getattr(mf, "_numint", None)):
            caches["_numint"] = CachedNumInt(mf._numint, self.threads, self.budget)
        return caches

    def share_caches(self, other: "FockBuilder", same_grid: bool) -> None:
        """Use another builder's memory budget and integrals, and its AO values if the grid is the same."""
        self.budget = other.budget
        self.caches = dict(other.caches)
        if not same_grid:
            self.caches["_numint"] = CachedNumInt(self.mf._numint, self.threads, self.budget)

    def one_electron_energy(self, dm: Any) -> float:
        return float(np.sum(self.h1e * np.asarray(dm)).real)

    def request_full_build(self) -> None:
        """Make the next build a full one, and not an increment to the last."""
        self._last = None

    def __call__(self, dm: Any) -> FockBuild:
        mf = self.mf
        is_direct = mf._eri is None and mf.direct_scf and getattr(mf, "with_df", None) is None
        last = self._last if is_direct and self.increments < _MOST_INCREMENTS else None
        self.increments = self.increments + 1 if last else 0
        with lib.temporary_env(mf, **self.caches):
            vhf = mf.get_veff(mf.mol, dm, last.dm, last.vhf) if last else mf.get_veff(mf.mol, dm)
        self.count += 1
        self.exact_count += 1
        fock = mf.get_fock(self.h1e, self.s1e, vhf, dm)
        e_tot = float(mf.energy_tot(dm, self.h1e, vhf).real)
        self._last = self.line_integral.with_value(FockBuild(dm, vhf, fock, e_tot, e_tot))
        return self._last
